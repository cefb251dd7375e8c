"""Set up .venv if needed, then run cosim with the arguments given. The default command is `run`.

Usage: python scripts/run_cosim.py ieee123 [options of cosim run]
       python scripts/run_cosim.py assess FEEDER [options of cosim assess]
"""

import sys

# This file keeps to syntax that old Pythons can parse, so that they reach this message.
if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("cosim needs Python 3.11 or newer, but this is Python " + sys.version.split()[0])

from _environment import hand_over, plain_errors, prepare

COMMANDS = (
    "assess",
    "benchmark",
    "compare",
    "export-dss",
    "host",
    "init",
    "inspect",
    "report",
    "run",
    "tune",
    "validate",
)

if __name__ == "__main__":
    words = sys.argv[1:]
    if not words or words[0] not in COMMANDS:
        words.insert(0, "run")
    with plain_errors():
        # -P keeps the user's own files, such as a random.py, from shadowing modules.
        hand_over([str(prepare()), "-P", "-m", "cosim", *words])
