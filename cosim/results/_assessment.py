"""An assessment folder: three cases on the same data, their scorecard, and the verdict."""

from __future__ import annotations

import io
import os
from functools import cached_property
from typing import TYPE_CHECKING

from cosim.core._text import read_bytes
from cosim.results._disk import latest
from cosim.results._result import Result
from cosim.results._scorecard import SCORES
from cosim.results._study import Study, StudyKind

if TYPE_CHECKING:
    import pandas as pd

AS_WRITTEN, VOLTVAR, OPTIMISED = CASES = ("as-written", "voltvar", "optimised")
ASSESSMENT = StudyKind(
    noun="assessment",
    command="assess",
    table_file="scorecard.csv",
    format_version=2,
    other_files=("violations.csv",),
    keys=frozenset({"status", "feeder", "cases", "verdict"}),
)
SCORECARD_COLUMNS = {"case": "%s"} | {
    name: "%d" if score.how == "count" else "%.10g" for name, score in SCORES.items()
}
_IF_ANY = ("generator_kwh", "storage_kwh", "unserved_kwh")
(VIOLATIONS,) = ASSESSMENT.other_files
VIOLATION_COLUMNS = {
    **{"case": "%s", "kind": "%s", "element": "%s", "worst": "%.7f", "limit": "%.7g"},
    **{"time": "%s", "minutes": "%.10g", "new": "%s"},
}


class Assessment(Study):
    """The folder of an assessment, as `assess` and `load_assessment` return it.

    Its runs are named for the cases: "as-written", "voltvar" and "optimised".

    Attributes
    ----------
    folder : Path
    summary : dict
        The content of assessment.json.
    """

    kind = ASSESSMENT
    _cases, _judged = CASES, OPTIMISED

    @property
    def _is_first(self) -> bool:
        return self.kind is ASSESSMENT and self.summary["format_version"] == 1

    @property
    def verdict(self) -> str:
        """What `optimised` saved against `as-written`, what that cost, and what got worse."""
        return " ".join(self.summary["verdict"])

    @cached_property
    def scorecard(self) -> pd.DataFrame:
        """The table scorecard.csv, with a row for each case. Only a complete case has figures."""
        import pandas as pd

        try:
            table = pd.read_csv(io.BytesIO(self._table), dtype=dict.fromkeys(SCORES, float))
            # The first version ends with the bank operations.
            known = [*SCORECARD_COLUMNS]
            needed = known[: known.index("bank_operations") + 1] if self._is_first else known
            return table[list(dict.fromkeys([*needed, *table.columns.intersection(known)]))]
        except (ValueError, KeyError):
            raise self._damaged() from None

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The table violations.csv. It has no rows in an assessment of the first version."""
        import pandas as pd

        if self._is_first:
            return pd.DataFrame(columns=list(VIOLATION_COLUMNS))
        content = read_bytes(latest(self.folder / VIOLATIONS), "table of violations")
        try:
            return pd.read_csv(
                io.BytesIO(content),
                usecols=list(VIOLATION_COLUMNS),
                dtype={"element": str, "new": bool, "worst": float, "limit": float},
                keep_default_na=False,
            )
        except ValueError:
            raise self._damaged(VIOLATIONS) from None

    def complete_results(self) -> dict[str, Result]:
        """Return the `Result` of each complete case, by its name."""
        cases = self.summary["cases"]
        return {case: self.result(case) for case in cases if cases[case]["status"] == "complete"}

    def scorecard_rows(self) -> list[list[str]]:
        """Return a row of text for each figure: its label, the cases, and the change."""
        cases, rows = self.scorecard.set_index("case"), []
        for name, score in SCORES.items():
            if name not in cases or (name in _IF_ANY and not cases[name].abs().max() > 0):
                continue
            values = cases[name]
            change = score.number(values[self._judged] - values[AS_WRITTEN], sign="+")
            shown = [score.number(values[case]) for case in self._cases]
            rows.append([score.label, *shown, change if change.strip("+0.") else "0"])
        return rows


def load_assessment(folder: str | os.PathLike[str]) -> Assessment:
    """Open the folder of an assessment, finished or not.

    Parameters
    ----------
    folder : str or path
        A folder that `assess` wrote.

    Returns
    -------
    Assessment

    Raises
    ------
    InputError
        If the folder holds no assessment, or needs a newer cosim.
    """
    return Assessment(folder)
