"""A hosting folder: each bus's capacity in each case, or the screen of one plant."""

from __future__ import annotations

import io
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cosim.core._text import read_bytes
from cosim.models._yardstick import VIOLATION_KINDS
from cosim.results._assessment import VIOLATION_COLUMNS, VIOLATIONS
from cosim.results._csv import cell_name
from cosim.results._disk import latest
from cosim.results._result import Result
from cosim.results._study import Study, StudyKind

if TYPE_CHECKING:
    import pandas as pd

SCREEN = "screen.csv"
HOSTING = StudyKind(
    noun="hosting",
    command="host",
    table_file="hosting.csv",
    format_version=1,
    keys=frozenset({"status", "feeder", "cases", "verdict"}),
    other_files=(SCREEN, VIOLATIONS, "nodes.csv", "buses.csv", "branches.csv"),
)
HOSTING_COLUMNS = {
    "bus": "%s",
    "case": "%s",
    "kw": "%.10g",
    "limit": "%s",
    "element": "%s",
    "time": "%s",
}
SCREEN_COLUMNS = {
    **{"case": "%s", "criterion": "%s", "worst": "%.7f", "limit": "%.7f"},
    **{"element": "%s", "time": "%s", "passes": "%s"},
}
SCREEN_HEADINGS = ("Case", "Criterion", "Where", "When", "Worst", "Limit", "Margin", "")
NODE_COLUMNS = {"node": "%s", "distance_km": "%.6g"}
LIMITS = {
    **{"overvoltage": "overvoltage", "undervoltage": "undervoltage", "loading": "loading"},
    **{"unbalance": "unbalance", "voltage_change": "voltage change"},
    **{"no_solution": "no solution", "max_kw": "the largest size tried"},
}
"""What can stop a plant, and its name in words."""
_FORMS = {kind: own.form for kind, own in VIOLATION_KINDS.items()}
_FORMS |= {"voltage_change": "{:.4f} pu", "no_solution": "{:,.0f} slots"}


def shown_value(criterion: str, value: float) -> str:
    return _FORMS[criterion].format(value)


def margin(row: dict[Any, Any]) -> float:
    """Return how far a row of screen.csv is inside its limit. It is negative for one that fails."""
    return float(abs(row["limit"] - row["worst"]) * (1 if row["passes"] else -1))


class Hosting(Study):
    """The folder of a hosting study, as `host` and `load_hosting` return it.

    Attributes
    ----------
    folder : Path
    summary : dict
        The content of hosting.json.
    """

    kind = HOSTING

    @property
    def verdict(self) -> str:
        """The capacities in brief or, for a screen, whether the plant passes."""
        return " ".join(self.summary["verdict"])

    @cached_property
    def capacities(self) -> pd.DataFrame:
        """The table hosting.csv, with a row for each finished bus and each case."""
        return self._read(self.kind.table_file, HOSTING_COLUMNS, self._table)

    @cached_property
    def screen(self) -> pd.DataFrame:
        """The table screen.csv. It has no rows unless a plant was screened."""
        return self._read(SCREEN, SCREEN_COLUMNS)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The table violations.csv, of the feeder as written with no new plant."""
        return self._read(VIOLATIONS, VIOLATION_COLUMNS)

    def layout(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the tables nodes.csv, buses.csv and branches.csv, from which a map is drawn."""
        return (
            self._read("nodes.csv", NODE_COLUMNS),
            self._read("buses.csv", {"bus": "%s", "x": "%g", "y": "%g"}),
            self._read("branches.csv", {"from_bus": "%s", "to_bus": "%s"}),
        )

    def capacity_rows(self, most: int) -> tuple[list[str], list[list[tuple[str, str]]]]:
        """Return headings, and for the buses that take least each case's kW and its limit."""
        table, cases = self.capacities, self.summary["cases"]
        least = table[table["case"] == cases[0]].nsmallest(most, "kw")["bus"]
        rows = {bus: [(bus, "")] for bus in least}
        for row in table[table["bus"].isin(least)].to_dict("records"):
            where = f" at {row['element']}" if row["element"] else ""
            rows[row["bus"]].append((f"{row['kw']:,.10g} kW", f"({LIMITS[row['limit']]}{where})"))
        return ["Bus", *cases], [*rows.values()]

    def screen_rows(self) -> list[list[str]]:
        """Return text for each: case, criterion, element, time, worst, limit, margin and result."""
        return [
            [
                *(row["case"], LIMITS[row["criterion"]], row["element"], row["time"]),
                *(
                    shown_value(row["criterion"], x)
                    for x in (row["worst"], row["limit"], margin(row))
                ),
                "passes" if row["passes"] else "FAILS",
            ]
            for row in self.screen.to_dict("records")
        ]

    def complete_results(self) -> dict[str, Result]:
        """Return nothing: a hosting study has no result folders."""
        return {}

    def _read(
        self, name: str, columns: dict[str, str], content: bytes | None = None
    ) -> pd.DataFrame:
        import pandas as pd

        if content is None:
            content = read_bytes(latest(self.folder / name), "table")
        flags = {key: bool for key in columns if key in ("new", "passes")}
        texts = {
            key: cell_name for key, form in columns.items() if form == "%s" and key not in flags
        }
        numbers = {key: float for key, form in columns.items() if form != "%s"}
        try:
            return pd.read_csv(
                io.BytesIO(content),
                usecols=list(columns),
                dtype=numbers | flags,
                converters=texts,
                keep_default_na=False,
                na_values={key: [""] for key in numbers},
            )
        except ValueError:
            raise self._damaged(name) from None


def load_hosting(folder: str | os.PathLike[str]) -> Hosting:
    """Open the folder of a hosting study, finished or not.

    Parameters
    ----------
    folder : str or path
        A folder that `host` wrote.

    Returns
    -------
    Hosting

    Raises
    ------
    InputError
        If the folder holds no hosting study, or needs a newer cosim.
    """
    return Hosting(folder)
