"""An assessment folder: three cases on the same data, their scorecard, and the verdict."""

from __future__ import annotations

import io
import os
from functools import cached_property
from typing import TYPE_CHECKING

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
    format_version=1,
    keys=frozenset({"status", "feeder", "cases", "verdict"}),
)
SCORECARD_COLUMNS = {"case": "%s"} | {
    name: "%d" if score.how == "count" else "%.10g" for name, score in SCORES.items()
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

    @property
    def verdict(self) -> str:
        """What `optimised` saved against `as-written`, what that cost, and what got worse."""
        return " ".join(self.summary["verdict"])

    @cached_property
    def scorecard(self) -> pd.DataFrame:
        """The table scorecard.csv, with a row for each case. Only a complete case has figures."""
        import pandas as pd

        try:
            return pd.read_csv(
                io.BytesIO(self._table),
                usecols=list(SCORECARD_COLUMNS),
                dtype=dict.fromkeys(SCORES, float),
            )
        except ValueError:
            raise self._damaged() from None

    def complete_results(self) -> dict[str, Result]:
        """Return the `Result` of each complete case, by its name."""
        cases = self.summary["cases"]
        return {case: self.result(case) for case in cases if cases[case]["status"] == "complete"}

    def scorecard_rows(self) -> list[list[str]]:
        """Return a row of text for each figure: its label, the cases, and optimised's change."""
        cases, rows = self.scorecard.set_index("case"), []
        for name, score in SCORES.items():
            values = cases[name]
            change = score.number(values[OPTIMISED] - values[AS_WRITTEN], sign="+")
            shown = [score.number(values[case]) for case in CASES]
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
