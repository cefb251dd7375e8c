"""Set-up shared by the scripts. It runs before anything is installed: standard library only."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"

_STAMP = VENV / "cosim-installed.txt"
_REDRAW_SECONDS = 0.5
_WINDOWS = os.name == "nt"
_PROBE = "import sys; sys.exit(sys.version_info < (3, 11) or sys.prefix == sys.base_prefix)"

Command = Sequence[str | Path]


class ScriptError(Exception):
    """A failure that its message explains, so that no traceback is needed."""


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line and an exit status on a failure or on Ctrl-C."""
    try:
        yield
    except (ScriptError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        say("Interrupted.")
        sys.exit(130)


def say(message: str) -> None:
    """Report progress on standard error, leaving standard output to the job itself."""
    print(message, file=sys.stderr, flush=True)


def executable(environment: Path, name: str = "python") -> Path:
    """Where a virtual environment keeps a command on this platform."""
    return environment / "Scripts" / f"{name}.exe" if _WINDOWS else environment / "bin" / name


def require(command: Command, failure: str, cwd: Path = ROOT) -> None:
    """Run a step that must succeed, with all its output on standard error."""
    if subprocess.call(command, cwd=cwd, stdout=sys.stderr):
        raise ScriptError(failure)


def run_all(steps: Mapping[str, tuple[Command, Path]]) -> int:
    """Run each named command in its folder, even after one fails. Return 1 if any failed."""
    failed = []
    for name, (command, cwd) in steps.items():
        say(f"==> {name}")
        status, interrupted = _wait(command, cwd)
        if interrupted:
            raise KeyboardInterrupt
        if status:
            failed.append(name)
    say("Failed: " + ", ".join(failed) if failed else "All checks passed.")
    return 1 if failed else 0


def hand_over(command: Command) -> NoReturn:
    """Become `command`, so that signals reach it and its exit status is ours."""
    if not _WINDOWS:
        os.execv(command[0], tuple(command))
    # Windows has no true exec: the shell would return to its prompt while the job still ran.
    status, _ = _wait(command, Path.cwd())
    sys.exit(status)


def create(environment: Path) -> Path:
    """Make an empty virtual environment, replacing any that is there. Return its Python."""
    say(f"Creating {environment}")
    require(
        [sys.executable, "-m", "venv", "--clear", environment],
        f"could not create {environment}. On Debian and Ubuntu, install python3-venv first.",
    )
    return executable(environment)


def pip(
    python: Path, action: str, *arguments: str | Path, pins: str | Path = "constraints.txt"
) -> None:
    """Run `pip install` or `pip wheel` in the checkout, against a file of pinned versions.

    Its output is shown only if it fails.
    """
    options = ["--disable-pip-version-check", "--constraint", pins]
    shown = shlex.join(map(str, [action, *arguments]))
    status, output = _behind_progress([python, "-m", "pip", action, *options, *arguments])
    if status:
        say(output.rstrip())
        raise ScriptError(
            f"pip {shown} failed. Its output above gives the reason; correct that and run this "
            "again."
        )


def prepare(*extras: str) -> Path:
    """Bring `.venv` up to date with the project and these extras. Return its Python."""
    python = executable(VENV)
    if not _succeeds([python, "-c", _PROBE]):
        create(VENV)

    fingerprint = _fingerprint()
    stamp = _STAMP.read_text("utf-8", errors="replace").split() if _STAMP.is_file() else []
    installed = set(stamp[1:]) if stamp[:1] == [fingerprint] else None
    if installed is not None and installed.issuperset(extras):
        return python

    _ensure_pip(python)
    wanted = sorted({*extras, *(installed or ())})
    say(f"Installing cosim into {VENV}. The first time, this takes several minutes.")
    # An install that stops half way must not be taken for the last complete one.
    _STAMP.unlink(missing_ok=True)
    pip(python, "install", "--editable", f".[{','.join(wanted)}]" if wanted else ".")
    _STAMP.write_text("\n".join([fingerprint, *wanted, ""]), "utf-8")
    return python


def _behind_progress(command: Command) -> tuple[int, str]:
    """Return a command's status and output. A terminal shows its time and its latest line."""
    start, live = time.monotonic(), sys.stderr.isatty()
    width = shutil.get_terminal_size().columns - 1
    output = b""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        log = Path(folder, "output")
        with (
            log.open("wb") as written,
            log.open("rb") as read,
            subprocess.Popen(command, cwd=ROOT, stdout=written, stderr=written) as process,
        ):
            status = None
            while status is None:
                with suppress(subprocess.TimeoutExpired):
                    status = process.wait(_REDRAW_SECONDS)
                output += read.read()
                if live:
                    latest = output.rstrip().rpartition(b"\n")[2].decode("ascii", "ignore")
                    line = f"{time.monotonic() - start:4.0f} s  {' '.join(latest.split())}"
                    text = line[:width] if status is None else ""
                    print(f"\r{text:<{width}}\r", end="", file=sys.stderr, flush=True)
    return status, output.decode(errors="replace")


def _fingerprint() -> str:
    # An editable install points at its folder, so a moved or copied checkout needs a new one.
    digest = hashlib.sha256(os.fsencode(ROOT))
    for name in ("pyproject.toml", "constraints.txt"):
        digest.update((ROOT / name).read_bytes())
    return digest.hexdigest()


def _ensure_pip(python: Path) -> None:
    """Add pip where it is missing, keeping what the environment holds if that is possible."""
    probe: Command = [python, "-m", "pip", "--version"]
    if not _succeeds(probe) and not (_succeeds([python, "-m", "ensurepip"]) and _succeeds(probe)):
        create(VENV)


def _succeeds(command: Command) -> bool:
    try:
        return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0
    except OSError:
        return False


def _wait(command: Command, cwd: Path) -> tuple[int, bool]:
    """Run a command to its end. Return its exit status and whether Ctrl-C was pressed."""
    interrupted = False
    with subprocess.Popen(command, cwd=cwd) as process:
        while True:
            try:
                return process.wait(), interrupted
            except KeyboardInterrupt:
                # The terminal interrupts the child too, which needs time to finish its files.
                interrupted = True
