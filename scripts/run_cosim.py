"""Set up .venv if needed, then do `cosim run` with the arguments given.

Usage: python scripts/run_cosim.py ieee123 [options of cosim run]
"""

import sys

# This file keeps to syntax that old Pythons can parse, so that they reach this message.
if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("cosim needs Python 3.11 or newer, but this is Python " + sys.version.split()[0])

from _environment import hand_over, plain_errors, prepare

if __name__ == "__main__":
    with plain_errors():
        # -P keeps the user's own files, such as a random.py, from shadowing modules.
        command = [str(prepare()), "-P", "-m", "cosim", "run"]
        hand_over(command + sys.argv[1:])
