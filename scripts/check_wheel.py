"""Check that cosim works as users install it: in a new environment, away from the checkout."""

import sys

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("cosim needs Python 3.11 or newer, but this is Python " + sys.version.split()[0])

import argparse
import os
import tempfile
from pathlib import Path

from _environment import ROOT, ScriptError, create, executable, pip, plain_errors, require, say


def install(folder: Path, from_git: bool) -> Path:
    """Install cosim into a new environment under `folder`. Return its `cosim` command."""
    environment = folder / "environment"
    python = create(environment)
    if from_git:
        pip(python, "install", f"git+{ROOT.as_uri()}")
    else:
        pip(python, "wheel", "--no-deps", "--wheel-dir", folder, ".")
        pip(python, "install", *folder.glob("*.whl"))
    return executable(environment, "cosim")


def run_main_job(cosim: Path, folder: Path) -> None:
    """Run a built-in scenario with its report, which needs every data file in the package."""
    folder.mkdir()
    require([cosim, "run", "ieee123", "--report"], "the installed cosim failed.", cwd=folder)
    for name in ("slots.csv", "report.html"):
        if not any(path.stat().st_size for path in folder.rglob(name)):
            raise ScriptError(f"the installed cosim wrote no {name}.")
    assess: list[str | Path] = [cosim, "assess", "ieee123", "--slots", "30"]
    require(assess, "the installed cosim failed to assess.", cwd=folder)
    if not any(folder.rglob("scorecard.csv")):
        raise ScriptError("the installed cosim wrote no scorecard.csv.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--git", action="store_true", help="install the last commit by its git URL, not a wheel"
    )
    from_git = parser.parse_args().git

    # Either of these could let the checkout supply a file that the package lacks.
    os.environ.pop("PYTHONPATH", None)
    if Path(tempfile.gettempdir()).resolve().is_relative_to(ROOT):
        raise ScriptError("the temporary folder is inside the checkout. Set TMPDIR to another.")

    with tempfile.TemporaryDirectory(prefix="cosim-wheel-") as name:
        folder = Path(name)
        run_main_job(install(folder, from_git), folder / "work")
    say("The installed package ran and assessed ieee123, and wrote its reports.")


if __name__ == "__main__":
    with plain_errors():
        main()
