"""The names that a setting accepts, as text for `--help` and for `cosim init`."""

import re
from typing import get_args

from cosim.control.inverters._registry import CONTROLLERS
from cosim.control.switching._registry import POLICIES, SEES_THE_FUTURE
from cosim.core._scenario import Scenario
from cosim.results._wording import OBJECTIVES

# A name with no note here is listed all the same.
_NOTES = {
    "objective": {name: words.meaning for name, words in OBJECTIVES.items()},
    "capacitors": dict.fromkeys(SEES_THE_FUTURE, "sees the future"),
    "regulators": {
        "native": "the file's controls",
        "locked": "as settled at nameplate load",
        "controlled": "the policy moves the taps",
    },
}


def with_choices(text: str) -> str:
    """Replace each scenario key in braces, such as `{inverters}`, with the names that it takes."""
    return re.sub(r"\{(\w+)\}", lambda match: _listed(match[1]), text)


def _listed(key: str) -> str:
    registries = {"inverters": CONTROLLERS, "capacitors": POLICIES}
    names = registries.get(key) or _literals(Scenario.model_fields[key].annotation)
    notes = _NOTES.get(key, {})
    *others, last = (f"{name} ({notes[name]})" if name in notes else name for name in names)
    return f"{', '.join(others)} or {last}"


def _literals(annotation: object) -> list[str]:
    """Return the strings of a `Literal` type, which may be optional."""
    if isinstance(annotation, str):
        return [annotation]
    return [name for part in get_args(annotation) for name in _literals(part)]
