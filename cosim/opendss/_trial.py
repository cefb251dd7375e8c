"""Trying a risky script in another process, so that a crash of the engine does not end this one."""

import os
import subprocess
import sys
from pathlib import Path

from cosim.core._errors import InputError
from cosim.opendss._elements import listing
from cosim.opendss.script._script import Script

# Without numpy, which would take longer to import than most feeders take to load.
_PROGRAM = """
import os, sys
sys.path[:] = sys.argv[1:]
from dss_python_backend import lib
if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
lib.DSS_Set_AllowForms(0)
lib.DSS_Set_AllowEditor(0)
for line in sys.stdin.buffer.read().split(b"\\n"):
    os.write(1, b"\\0")
    lib.Text_Set_Command(line)
    if lib.Error_Get_Number() not in (0, 485):  # Controls that do not settle are only a warning.
        break
lib.Text_Set_Command(b"Clear")
os.write(1, b"done")
"""
_AS_A_RUN_DOES = ("MakeBusList", "Solve", "Set mode=daily number=2 controlmode=static", "Solve")
# With these, glibc stops at an overrun that would otherwise show only later.
_CHECKED_HEAP = {"LD_PRELOAD": "libc_malloc_debug.so.0", "MALLOC_CHECK_": "3"}

_survived: set[str] = set()


def try_apart(script: Script, data_folder: Path) -> None:
    """Raise an InputError if the script crashes the engine. Its other errors are left to show."""
    if not script.risks or script.sha256 in _survived or not sys.executable:
        return
    lines = [*(command.text for command in script.commands), *_AS_A_RUN_DOES]
    child = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _PROGRAM, *(str(Path(p).absolute()) for p in sys.path)],
        input="\n".join(lines).encode(),
        capture_output=True,
        cwd=data_folder,
        env=os.environ | (_CHECKED_HEAP if sys.platform == "linux" else {}),
        check=False,
    )
    started = child.stdout.count(b"\0")
    if not started or (child.stdout.endswith(b"done") and not child.returncode):
        _survived.add(script.sha256)
        return
    if started <= len(script.commands) and script.commands[started - 1] in script.risks:
        suspects = [script.commands[started - 1]]
    else:
        suspects = list(dict.fromkeys(script.risks))
    places = [f"{' '.join(c.text.split()[:2])} ({c.file.name}, line {c.line})" for c in suspects]
    raise InputError(
        f"{script.path} crashes the OpenDSS engine itself. Check {listing(places)}: look for an "
        "element that is not given or is disabled, or a count or terminal that is out of range."
    )
