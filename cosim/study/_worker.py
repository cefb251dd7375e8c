"""Doing one run so that its failure stays its own, here or in a worker process.

A worker is a new interpreter that reads pickled runs from a pipe. Unlike one from
`multiprocessing`, it does not import the caller's script, which so needs no `__main__` guard.
A controller whose class is defined in that script travels by cloudpickle.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle

from cosim.core._errors import CosimError, InputError, RunError
from cosim.running._inputs import Inputs
from cosim.running._own import Own, place_of
from cosim.running._run import run_inputs

Advance = Callable[[int], None]
"""Takes the number of slots done."""

# Ctrl-C reaches every process of the terminal. The parent alone answers it.
_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from cosim.study._worker import serve; serve()"
)
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_REPORT_SECONDS = 0.25
_EXIT_SECONDS = 5
_STOP_FILE = "stop"


def packed(inputs: Inputs) -> bytes:
    """Return a run as it travels. Only the process that does it needs the user's modules."""
    return bytes(cloudpickle.dumps(inputs))


def check_sendable(own: Own) -> None:
    try:
        cloudpickle.dumps(own)
    except Exception as error:  # A user's object may hold a socket or a lock, and fail in any way.
        raise InputError(
            f"{own.name} cannot be sent to another process ({error}). Give it as module:Class."
        ) from error


def attempt(run: Inputs | bytes, folder: Path, advance: Advance) -> str | None:
    """Do a run, from its checkpoint if it has one. Return why it failed, or None."""
    try:
        inputs = pickle.loads(run) if isinstance(run, bytes) else run
        run_inputs(inputs, folder, resume=True, progress=lambda done, total: advance(done))
    except Exception as error:
        return describe(error)
    return None


def describe(error: BaseException) -> str:
    if isinstance(error, CosimError):
        return str(error)
    return f"{type(error).__name__}: {error}{place_of(error)}"


def _ignore(slots_done: int) -> None:
    pass


class Worker:
    """A process that does one run after another, until it is closed or dies."""

    def __init__(self, scratch_in: str | None = None) -> None:
        # A killed process cannot remove its temporary files, so they go where this one can.
        self._scratch = tempfile.TemporaryDirectory(
            prefix="cosim-", dir=scratch_in, ignore_cleanup_errors=True
        )
        settings = {
            **dict.fromkeys(_THREAD_VARIABLES, "1"),
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "TMPDIR": self._scratch.name,
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | settings,
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def attempt(self, inputs: bytes, folder: Path, advance: Advance) -> str | None:
        """Do what `attempt` does, in the process, for `packed` inputs."""
        try:
            failure: str | None = self.call(attempt, inputs, folder, advance=advance)
        except RunError as error:
            return str(error)
        return failure

    def call(
        self, function: Callable[..., Any], *arguments: Any, advance: Advance = _ignore
    ) -> Any:
        """Return `function(*arguments, advance)` from the process. Any failure is a CosimError."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        try:
            _send(requests, (function, arguments))
            while isinstance(reply := pickle.load(replies), int):
                advance(reply)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
            self.kill()
            status = self._process.wait()
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            raise RunError(f"The process of this run {how}.") from None
        if isinstance(reply, CosimError):
            raise reply
        return reply[0]

    def ask_to_stop(self) -> None:
        """Have the run save its intervals and end. A file asks, as Windows has no signal."""
        with suppress(OSError):
            Path(self._scratch.name, _STOP_FILE).touch()

    def stop(self) -> None:
        """Ask, and kill the process if it is too busy to answer."""
        self.ask_to_stop()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)
        self.kill()

    def kill(self) -> None:
        """Stop the process, from any thread. Its run keeps its last checkpoint."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with suppress(OSError), self._process:
            pass  # Leaving the block closes the pipes.
        self._process.wait()
        self._scratch.cleanup()


def serve() -> None:
    """Be a worker. A closed pipe means that the parent has gone, and ends the process."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a solver prints must not be taken for a reply.
    reported, stop = 0.0, Path(os.environ["TMPDIR"], _STOP_FILE)

    def reply(message: int | tuple[Any] | CosimError) -> None:
        try:
            _send(replies, message)
        except OSError:
            raise SystemExit(1) from None

    def advance(slots_done: int) -> None:
        nonlocal reported
        if time.monotonic() - reported > _REPORT_SECONDS:
            reported = time.monotonic()
            if stop.exists():
                raise SystemExit(1)
            reply(int(slots_done))

    with suppress(EOFError, SystemExit):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                reply((function(*arguments, advance),))
            except Exception as error:
                reply(error if isinstance(error, CosimError) else RunError(describe(error)))
    os._exit(1)  # A tidy exit would try the closed pipe again, and print its failure.


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
