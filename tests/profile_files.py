"""Writing small profile files, and reading them back."""

import pandas as pd

from cosim.profiles._table import read_table
from cosim.scenario import Scenario

SUN = [0] * 6 + [40, 150, 380, 600, 790, 900, 880, 800, 610, 370, 160, 30] + [0] * 6
"""A day's irradiance by the hour."""


class Read:
    def __init__(self, table):
        self.table = table
        self.rows = table.rows(0, table.series.slots)
        self.first = self.rows[:, 0].tolist()
        self.columns = self.rows.T.tolist()
        self.start = table.series.clock and table.series.clock.start
        self.names = table.series.names
        self.notes = "\n".join(table.notes)
        self.warnings = "\n".join(table.warnings)
        self.long_gaps = len(table.series.gaps.row)


def read_profile(path, content, kind="load", slot_minutes=1, max_gap_minutes=15, **settings):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    settings = {"profile": path, "values": "kw", **settings}
    settings = {f"{kind}_{key}": value for key, value in settings.items()}
    shared = {"slot_minutes": slot_minutes, "max_gap_minutes": max_gap_minutes}
    return Read(read_table(Scenario(feeder="any", **shared, **settings), kind))


def table(header, rows, minutes=60, start="2023-05-17"):
    """Return a CSV file whose first column is the time. A row is a cell, or a list of cells."""
    times = pd.date_range(start, periods=len(rows), freq=f"{minutes}min")
    cells = (row if isinstance(row, list | tuple) else [row] for row in rows)
    lines = (",".join(map(str, [time, *row])) for time, row in zip(times, cells, strict=True))
    return "\n".join([header, *lines, ""])
