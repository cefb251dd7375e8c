"""Start-up on generated feeders, against plain OpenDSS's load and first solve."""

import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median

from _large_feeder import write_large_feeder

from cosim.cli._screen import say, show_table

_SIZES = (5_000, 48_000, 50_000)
_POLICIES = ("fixed", "dqn")

# Each runs in a new process. It prints its processor seconds after its imports and its first solve.
_PLAIN = """
import sys, time
from opendssdirect import dss
print(time.process_time())
dss(f'redirect "{sys.argv[1]}"')
dss("solve")
assert dss.Solution.Converged()
print(time.process_time())
"""
_OURS = """
import sys, time
from cosim import run
print(time.process_time())
master, policy, out = sys.argv[1:]
run(master, capacitors=policy, slots=1, out=out, force=True,
    progress=lambda done, total: done and print(time.process_time()))
"""


def startup(repeats: int, folder: Path) -> None:
    seconds = defaultdict(list)
    for nodes in _SIZES:
        master = write_large_feeder(folder / str(nodes), nodes)
        for _ in range(repeats):
            seconds[nodes, "plain"].append(_seconds(_PLAIN, master))
            for policy in _POLICIES:
                seconds[nodes, policy].append(_seconds(_OURS, master, policy, folder / "out"))
    times = {key: [*map(median, zip(*found, strict=True))] for key, found in seconds.items()}
    rows = [
        [f"{nodes:,}, {name}"]
        + [
            f"{figure:.2f}"
            for ours, plain in zip(found, times[nodes, "plain"], strict=True)
            for figure in (ours, ours / plain)
        ]
        for (nodes, name), found in times.items()
    ]
    show_table(["Start-up", "s", "Over plain", "With imports, s", "Over plain"], rows)
    for name in ("plain", *_POLICIES):
        small, large = times[_SIZES[0], name], times[_SIZES[-1], name]
        alone, whole = (b / a for a, b in zip(small, large, strict=True))
        say(f"Ten times the nodes, {name}: {alone:.1f} times as long, {whole:.1f} with imports")


def _seconds(program: str, *arguments: object) -> tuple[float, float]:
    """Return the seconds to the end of the first solve, without and with the imports."""
    line = [sys.executable, "-c", program, *map(str, arguments)]
    imported, solved = map(float, subprocess.check_output(line).split())
    return solved - imported, solved
