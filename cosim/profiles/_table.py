"""A profile file, read and ready to give its rows by slot."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._errors import InputError
from cosim.core._scenario import Scenario
from cosim.core._text import read_bytes
from cosim.profiles._resample import MINUTE, SECOND, interpolate, slot_edges
from cosim.profiles.files._request import ROLES, Kind, Request, duration
from cosim.profiles.files._series import Series

_LONGEST = 2**62


@dataclass(frozen=True, eq=False)
class Table:
    """One file on the slot grid. Its slot 0 begins at the file's earliest row."""

    kind: Kind
    path: Path
    sha256: str
    notes: tuple[str, ...]
    series: Series
    slot: int
    """A slot's length in microseconds."""

    def rows(self, start: int, stop: int) -> Floats:
        """Return slots `start` to `stop` - 1, a column for each column taken from the file."""
        # Coarse data is interpolated only here, as a year of it can be too large to hold by slot.
        at = slot_edges(start, stop - 1, self.slot)
        return interpolate(self.series.times, self.series.values, at)

    def check_gaps(self, columns: Ints, start: int, stop: int, start_slot: int) -> None:
        """Refuse a long gap in these columns and slots. `start` is the run's `start_slot`."""
        gaps = self.series.gaps
        inside = (gaps.begin // self.slot < stop) & (-(-gaps.end // self.slot) > start)
        hits = np.flatnonzero(inside & np.isin(gaps.column, columns))
        if not len(hits):
            return
        gap = hits[np.argmin(gaps.begin[hits])]
        begin, end = int(gaps.begin[gap]), int(gaps.end[gap])
        before, after = begin // self.slot - start, -(-end // self.slot) - start
        remedies = [f"--max-gap-minutes {math.ceil((end - begin) / MINUTE)} fills it"]
        if before > 0:
            remedies.append(f"--slots {before} stops before it")
        if start + after < self.series.slots:
            remedies.append(f"--start-slot {start_slot + after} starts after it")
        raise InputError(
            f"The {ROLES[self.kind]} {self.path}, row {gaps.row[gap]}: column "
            f"{self.series.labels[gaps.column[gap]]} has a gap of {duration(end - begin)}, "
            f"which is too long to fill unasked. {'; '.join(remedies)}."
        )


def slot_microseconds(scenario: Scenario) -> int:
    return round(scenario.slot_minutes * MINUTE)


def read_table(scenario: Scenario, kind: Kind) -> Table | None:
    """Read the scenario's load or PV file. Return None if it names none."""
    path = scenario.load_profile if kind == "load" else scenario.pv_profile
    if path is None:
        return None
    data = read_bytes(path, ROLES[kind])
    step_seconds = getattr(scenario, f"{kind}_step_seconds")
    request = Request(
        kind=kind,
        path=path,
        columns=getattr(scenario, f"{kind}_columns"),
        values=getattr(scenario, f"{kind}_values"),
        date_order=getattr(scenario, f"{kind}_date_order"),
        decimal=getattr(scenario, f"{kind}_decimal"),
        time_zone=getattr(scenario, f"{kind}_time_zone"),
        step=step_seconds and math.ceil(min(round(step_seconds * SECOND, 1), _LONGEST)),
        slot=slot_microseconds(scenario),
        max_gap=round(min(scenario.max_gap_minutes * MINUTE, _LONGEST)),
    )
    # The reader needs pandas, which a run without files should not wait for.
    from cosim.profiles.files._reader import read_series

    series = read_series(data, request)
    digest = hashlib.sha256(data).hexdigest()
    return Table(kind, path, digest, tuple(request.notes), series, request.slot)
