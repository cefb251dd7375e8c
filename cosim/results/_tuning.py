"""A tuning folder: new settings for a feeder's own controls, and what they do on other days."""

from __future__ import annotations

import io
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.core._text import read_bytes
from cosim.results._assessment import AS_WRITTEN, ASSESSMENT, OPTIMISED, VIOLATIONS, Assessment
from cosim.results._disk import latest
from cosim.results._wording import MISSING

if TYPE_CHECKING:
    import pandas as pd

TUNED, SETTINGS_DSS, SETTINGS_CSV = "tuned", "settings.dss", "settings.csv"
TUNING = replace(
    ASSESSMENT,
    noun="tuning",
    command="tune",
    format_version=1,
    other_files=(VIOLATIONS, SETTINGS_CSV, SETTINGS_DSS),
)
SETTINGS_COLUMNS = {"device": "%s", "setting": "%s", "was": "%.10g", "now": "%.10g", "unit": "%s"}


class Tuning(Assessment):
    """The folder of a tuning, as `tune` and `load_tuning` return it.

    It has all that an `Assessment` has, for the cases "as-written", "tuned" and "optimised". Its
    `verdict` is on "tuned", and its `summary` is the content of tuning.json.
    """

    kind = TUNING
    _cases, _judged = (AS_WRITTEN, TUNED, OPTIMISED), TUNED

    @property
    def settings_file(self) -> Path:
        """settings.dss, which any command takes as `settings`."""
        return latest(self.folder / SETTINGS_DSS)

    @cached_property
    def settings(self) -> pd.DataFrame:
        """The table settings.csv, with a row for each setting that changes."""
        import pandas as pd

        content = read_bytes(latest(self.folder / SETTINGS_CSV), "table of settings")
        try:
            kinds = {"was": float, "now": float}
            return pd.read_csv(io.BytesIO(content), usecols=list(SETTINGS_COLUMNS), dtype=kinds)
        except ValueError:
            raise self._damaged(SETTINGS_CSV) from None

    def settings_rows(self) -> list[list[str]]:
        """Return a row of text for each: the device, the setting, the unit, and its two values."""
        return [
            [device, setting, unit, f"{was:g}" if was == was else MISSING, f"{now:g}"]
            for device, setting, was, now, unit in self.settings.itertuples(index=False)
        ]


def load_tuning(folder: str | os.PathLike[str]) -> Tuning:
    """Open the folder of a tuning, finished or not.

    Parameters
    ----------
    folder : str or path
        A folder that `tune` wrote.

    Returns
    -------
    Tuning

    Raises
    ------
    InputError
        If the folder holds no tuning, or needs a newer cosim.
    """
    return Tuning(folder)
