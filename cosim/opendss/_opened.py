"""Keeping the loads that a script has opened out of the power flow.

The engine never works out an opened load's current. It goes on injecting the last one or, if there
was none, whatever was in that memory.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

from cosim.core._errors import InputError
from cosim.opendss._batches import ElementBatch
from cosim.opendss._elements import enabled, listing, quoted


def opened_loads(dss: Any) -> list[str]:
    """Return those that are enabled and open, with their class. Refuse one that is partly open."""
    names = enabled(dss, "load")
    batch = ElementBatch(dss, "load", list(names))
    if not any(touched := batch.has_open_conductor()):
        return []
    loads, wholly = [f"load.{name}" for name in names.values()], batch.is_open()
    if partly := list(compress(loads, ~wholly & touched)):
        raise InputError(
            f"OpenDSS gives arbitrary results for a load with one conductor open: "
            f"{listing(partly)}. Open a line that leads to it, or write it as one-phase loads."
        )
    return list(compress(loads, wholly))


@contextmanager
def without_opened_loads(dss: Any) -> Iterator[None]:
    loads = [*map(quoted, opened_loads(dss))]
    for load in loads:
        dss.Text.Command(f"disable {load}")
    try:
        yield
    finally:
        for load in loads:
            dss.Text.Command(f"enable {load}")
