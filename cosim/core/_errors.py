"""The errors that cosim raises on purpose."""

import difflib
from collections.abc import Iterable


class CosimError(Exception):
    """Base of every error that cosim raises on purpose. Its message is meant for the user."""


class InputError(CosimError, ValueError):
    """A file, name or setting is wrong, and nothing was run. Exit status 2."""


class RunError(CosimError, RuntimeError):
    """A run stopped early. Its folder holds what was saved. Exit status 1."""


class SolverError(CosimError, ArithmeticError):
    """A controller found no setpoints for a slot. The run marks the slot and goes on."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `name`, or "" if none is near."""
    nearest = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""
