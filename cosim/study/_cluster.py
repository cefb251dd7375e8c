"""Doing a study's runs on a Dask cluster.

A worker that sees the study's folder runs there, so its checkpoints last. Any other runs on its own
disk, and sends the files back.
"""

import json
import logging
import os
import pickle
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.core._errors import InputError, RunError
from cosim.results._disk import save_files, settle
from cosim.results._folder import SUMMARY, files_of, locked, read_summary, remove_result
from cosim.running._inputs import Inputs
from cosim.study._standing import Standing
from cosim.study._worker import Worker, describe, packed

_PACKAGE = "opendss-cosim"
# These waits are our own judgement. A wrong address should fail at once, but a running study should
# outlast a restart of its workers.
_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.1
_NO_WORKERS_SECONDS = 300
# For a stopped run to let go of its folder, or for a network disk to show what a worker wrote.
_FOLDER_SECONDS = 60


@dataclass(frozen=True)
class _Mark:
    """A file in the study's folder while it runs. Runs there stop when it goes or changes."""

    path: Path
    text: str

    def is_here(self) -> bool:
        try:
            return self.path.read_text() == self.text and os.access(self.path.parent, os.W_OK)
        except OSError:
            return False

    def is_gone(self) -> bool:
        """Unlike `not is_here()`, this is false for a network disk that fails for a moment."""
        try:
            return self.path.read_text() != self.text
        except OSError as error:
            return isinstance(error, FileNotFoundError)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a client of a scheduler that has workers with this version of cosim."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"--scheduler needs Dask. Install it with: pip install '{_PACKAGE}[cluster]'"
        ) from None
    if not isinstance(address, str) or not address.strip():
        raise InputError("--scheduler must be an address, as in tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many kinds for an address that it cannot use.
        raise InputError(
            f"No Dask scheduler answers at {address} ({str(error).rstrip('.')}). Give the address "
            "that 'dask scheduler' printed."
        ) from None
    try:
        _check_workers(client, address)
        yield client
    finally:
        # A client that has lost its scheduler logs a long traceback as it closes.
        log = logging.getLogger("distributed.client")
        disabled, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = disabled


def run_on_cluster(runs: dict[str, Inputs], standing: Standing, client: Any) -> None:
    """Do the runs, the first with the highest priority. Dask repeats those of a lost worker."""
    mark = _Mark(standing.folder / ".cosim.cluster", uuid.uuid4().hex)
    save_files(standing.folder, {mark.path.name: mark.text.encode()})
    try:
        _submit_and_collect(runs, standing, client, mark)
    finally:
        mark.path.unlink(missing_ok=True)


def _submit_and_collect(
    runs: dict[str, Inputs], standing: Standing, client: Any, mark: _Mark
) -> None:
    seen = client.run(_Mark.is_here, mark, on_error="return")
    sharing = [worker for worker, found in seen.items() if found is True]
    begun = {name for name in runs if (read_summary(standing.folder / name) or {}).get("slots")}
    if begun and not sharing:
        _say_not_shared(sorted(begun), standing.folder)
        begun.clear()
    # As bytes, the inputs pass through the scheduler without being searched or unpacked.
    futures = {
        name: client.submit(
            _run_remotely,
            name,
            pickle.dumps((packed(inputs), mark)),
            key=f"{name}-{uuid.uuid4()}",
            priority=-at,
            workers=sharing if name in begun else None,
            allow_other_workers=name in begun,
        )
        for at, (name, inputs) in enumerate(runs.items())
    }
    for name, future in finished(futures, client):
        standing.finish(name, _collect(future, standing.folder / name, name in begun))


def finished(futures: dict[Any, Any], client: Any) -> Iterator[tuple[Any, Any]]:
    """Take each future out as it ends, with its key. Raise RunError if the cluster is lost."""
    staffed = time.monotonic()
    while futures:
        for key in [key for key, future in futures.items() if future.done()]:
            yield key, futures.pop(key)
        if futures and _has_workers(client):
            staffed = time.monotonic()
        elif futures and time.monotonic() - staffed > _NO_WORKERS_SECONDS:
            raise _lost(f"has had no workers for {_NO_WORKERS_SECONDS} s")
        time.sleep(_POLL_SECONDS)


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"The Dask scheduler at {address} has no workers. Start one with: dask worker {address}"
        ) from None
    for worker, found in client.run(version, _PACKAGE, on_error="return").items():
        if isinstance(found, ImportError | str) and found != version(_PACKAGE):
            has = f"has cosim {found}" if isinstance(found, str) else "does not have cosim"
            raise InputError(
                f"The Dask worker at {worker} {has}. Install {_PACKAGE} {version(_PACKAGE)} there."
            )


def _has_workers(client: Any) -> bool:
    try:
        if client.status == "running":
            return bool(client.nthreads())
    except Exception as error:
        raise _lost("stopped answering") from error
    raise _lost("stopped answering")


def _lost(what: str) -> RunError:
    return RunError(
        f"The Dask scheduler {what}. The finished runs are kept, and --resume does the others."
    )


def _say_not_shared(names: list[str], folder: Path) -> None:
    logging.getLogger("cosim").warning(
        f"Starting again from slot 0, on Dask workers that cannot write {folder}: "
        f"{', '.join(names)}. To continue from a checkpoint, share that folder under the same "
        "path, or resume without --scheduler."
    )


def _run_remotely(name: str, task: bytes) -> tuple[str | None, dict[str, bytes] | None]:
    """Do a run on a Dask worker. Return why it failed, if it did, and its files if they are here.

    The run gets a process of its own. Dask's threads would share one interpreter lock and one
    set of BLAS thread limits, and a crash of the engine would take the other runs with it.
    """
    from distributed import get_worker

    inputs, mark = pickle.loads(task)
    home = get_worker().local_directory
    with tempfile.TemporaryDirectory(dir=home) as scratch, closing(Worker(home)) as worker:
        if mark.is_here():
            folder = mark.path.with_name(name)
            if folder.exists():
                with suppress(InputError), locked(folder, _FOLDER_SECONDS):
                    pass  # The run of a lost worker or of a stopped study is still ending.

            def watch(done: int) -> None:
                if mark.is_gone():
                    worker.ask_to_stop()

            return worker.attempt(inputs, folder, watch), None
        folder = Path(scratch, name)
        failure = worker.attempt(inputs, folder, lambda done: None)
        paths = [folder / file for file in files_of(read_summary(folder) or {})]
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
    return failure and failure.replace(str(folder), name), files


def _collect(future: Any, folder: Path, was_begun: bool) -> str | None:
    """Bring a run's files home, and return why it failed, if it did."""
    try:
        failure, files = future.result()
    except Exception as error:
        return f"Dask could not do this run. {describe(error)}"
    if files is None and failure is None:
        _await_completion(folder)
    elif files and SUMMARY in files:
        if was_begun:
            _say_not_shared([folder.name], folder.parent)
        _store(folder, files)
    return None if failure is None else str(failure)


def _await_completion(folder: Path) -> None:
    deadline = time.monotonic() + _FOLDER_SECONDS
    while (read_summary(folder) or {}).get("status") != "complete" and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _store(folder: Path, files: dict[str, bytes]) -> None:
    """Write a result so that, if this is cut short, it is ours and has yet to be run."""
    not_started = json.loads(files[SUMMARY]) | {"status": "incomplete", "slots": 0}
    with locked(folder, _FOLDER_SECONDS):
        remove_result(folder)
        save_files(folder, {SUMMARY: json.dumps(not_started, indent=2).encode()})
        save_files(folder, files)  # The summary is the last of them.
        settle(folder, files)
