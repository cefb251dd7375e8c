"""Time the profile reader against pandas, on a year of minutes in 100 columns."""

import subprocess
import sys
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from cosim.cli._screen import say, show_table

_DAY_MINUTES = 1440
_READERS = {
    "pandas.read_csv": "import pandas; pandas.read_csv(path, index_col=0, parse_dates=True)",
    "cosim": "import cosim; from cosim.profiles._table import read_table; "
    "read_table(cosim.load_scenario('sce47', load_profile=path), 'load')",
}
# A child inherits its parent's peak memory, so a small process starts it and reports.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def profile_speed(repeats: int, folder: Path) -> None:
    """Show CPU time and peak memory, imports included. This needs Linux or macOS."""
    path = folder / "year.csv"
    write_year(path)
    say(f"A year of minutes in 100 columns: {path.stat().st_size / 1e6:.0f} MB")
    rounds = [[_measure(code, path) for code in _READERS.values()] for _ in range(repeats)]
    theirs, ours = (
        list(map(median, zip(*found, strict=True))) for found in zip(*rounds, strict=True)
    )
    rows = [
        (name, f"{s:.1f}", f"{mb:,.0f}")
        for name, (s, mb) in zip(_READERS, (theirs, ours), strict=True)
    ]
    rows.append(("Ratio", f"{ours[0] / theirs[0]:.2f}", f"{ours[1] / theirs[1]:.2f}"))
    show_table(["Reader", "CPU, s", "Peak, MB"], rows)
    path.unlink()


def write_year(path: Path, columns: int = 100) -> None:
    generator = np.random.default_rng(0)
    week = generator.gamma(2, 0.6, (7 * _DAY_MINUTES, columns)).round(3)
    lines = [",".join(f"{value:.3f}" for value in row) for row in week]
    times = pd.date_range("2023-01-01", periods=365 * _DAY_MINUTES, freq="min").astype(str)
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(["time", *(f"home{at + 1}" for at in range(columns))]) + "\n")
        file.writelines(f"{time},{lines[at % len(lines)]}\n" for at, time in enumerate(times))


def _measure(code: str, path: Path) -> tuple[float, float]:
    child = [sys.executable, "-c", f"import sys; path = sys.argv[1]; {code}", str(path)]
    seconds, peak = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *child]).split()
    return float(seconds), float(peak) / (1e6 if sys.platform == "darwin" else 1e3)
