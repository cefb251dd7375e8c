"""Set up .venv if needed, then check style, types, import layers and the tests.

Usage: python scripts/check.py [arguments for pytest]
"""

import sys

# This file keeps to syntax that old Pythons can parse, so that they reach this message.
if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("cosim needs Python 3.11 or newer, but this is Python " + sys.version.split()[0])

from os.path import lexists
from pathlib import Path

from _environment import ROOT, plain_errors, prepare, run_all

# The lint-imports launcher holds an absolute path, which breaks when the checkout is moved.
LINT_IMPORTS = "from importlinter.cli import lint_imports_command; lint_imports_command()"

if __name__ == "__main__":
    with plain_errors():
        python = str(prepare("dev"))

        # pytest runs in the caller's folder so that relative paths keep their meaning. From
        # there it has to be told where the tests are, unless an argument already says so.
        pytest = [python, "-P", "-m", "pytest", "-n", "2", "--dist", "worksteal"]
        pytest += ["-c", str(ROOT / "pyproject.toml")]
        named = [(Path.cwd() / argument.split("::")[0]) for argument in sys.argv[1:]]
        if not any(lexists(path) and path.resolve().is_relative_to(ROOT) for path in named):
            pytest.append(str(ROOT / "tests"))

        steps = {
            "ruff check": ([python, "-m", "ruff", "check", "."], ROOT),
            "ruff format": ([python, "-m", "ruff", "format", "--check", "."], ROOT),
            "mypy": ([python, "-m", "mypy"], ROOT),
            "lint-imports": ([python, "-c", LINT_IMPORTS], ROOT),
            "pytest": (pytest + sys.argv[1:], Path.cwd()),
        }
        sys.exit(run_all(steps))
