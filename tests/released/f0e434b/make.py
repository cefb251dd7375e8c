"""Make stored.tar.xz and interface.json with the release. They are never made with later code.

git worktree add ../release f0e434b
PYTHONPATH=../release:tests/released python tests/released/f0e434b/make.py
"""

import shutil
from contextlib import suppress
from pathlib import Path

import cases
from making import make, stop_after, write_runs

import cosim
from cosim.results import _writer


def write_results():
    _writer._MAX_CHECKPOINT_SLOTS = cases.CHECKPOINT_SLOT
    write_runs(cases, cut_after=lambda slots: min(slots - 10, cases.CHECKPOINT_SLOT + 4))
    cosim.compare(cases.VILLAGE, out="study", **cases.STUDY)
    for name, study, options in (
        ("study", cosim.compare, cases.LONG_STUDY),
        ("assessment", cosim.assess, cases.ASSESSMENT),
    ):
        study(cases.VILLAGE, out=f"unbroken-{name}", **options)
        # This leaves one run finished, one just past its checkpoint, and one not begun.
        stop = stop_after(options["slots"] + cases.CHECKPOINT_SLOT + 4)
        with suppress(KeyboardInterrupt):
            study(cases.VILLAGE, out=f"cut-{name}", progress=stop, **options)
    # The report is large, and can be drawn again.
    shutil.rmtree("unbroken-assessment/figures")
    Path("unbroken-assessment/report.html").unlink()


if __name__ == "__main__":
    make(Path(__file__).resolve().parent, cases, write_results)
