"""A pool of OpenDSS contexts. The library never frees one, so each is cleaned and used again."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import opendssdirect

# These options survive Clear, and most can be set only while a circuit exists.
_DEFAULTS = (
    "Set DefaultBaseFrequency=60 SeasonRating=No EventLogDefault=No ShowReports=Yes Parallel=No"
)

# Appending and popping are atomic. A lock could deadlock with a finalizer that returns a context.
_idle: list[Any] = []
_creating = threading.Lock()


@contextmanager
def borrow_context() -> Iterator[tuple[Any, Path]]:
    """Lend an empty context, and the scratch folder in which it reads and writes."""
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as scratch:
        _restrict_engine()
        dss = _take()
        try:
            dss.Basic.DataPath(scratch)
            yield dss, Path(scratch)
        finally:
            _reset(dss)
            _idle.append(dss)


def _restrict_engine() -> None:
    """Set the flags that all contexts share, since other code may have changed them."""
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowDOScmd(False)
    opendssdirect.Basic.AllowForms(False)
    opendssdirect.Error.UseExceptions(True)


def _take() -> Any:
    try:
        return _idle.pop()
    except IndexError:
        with _creating:
            return opendssdirect.NewContext()


def _reset(dss: Any) -> None:
    dss.Error.Number()  # Reading a pending error clears it.
    dss.Settings.IterateDisabled(0)
    if not dss.Basic.NumCircuits():
        dss.Text.Command("New Circuit.blank")
    dss.Text.Command(_DEFAULTS)
    dss.Text.Command("Clear")
