"""Make stored.tar.xz and interface.json with the release. They are never made with later code.

git worktree add ../release a964a8f
PYTHONPATH=../release:tests/released python tests/released/a964a8f/make.py
"""

from contextlib import suppress
from pathlib import Path

import cases
from making import make, stop_after, write_runs

import cosim


def write_results():
    write_runs(cases, cut_after=lambda slots: slots - 30)
    cosim.compare(cases.VILLAGE, out="study", **cases.STUDY)
    cosim.compare(cases.VILLAGE, out="unbroken-study", **cases.LONG_STUDY)
    with suppress(KeyboardInterrupt):
        # This leaves one run finished, one at its checkpoint, and one not begun.
        stop = stop_after(cases.LONG["slots"] + cases.CHECKPOINT_SLOT + 10)
        cosim.compare(cases.VILLAGE, out="cut-study", progress=stop, **cases.LONG_STUDY)


if __name__ == "__main__":
    make(Path(__file__).resolve().parent, cases, write_results)
