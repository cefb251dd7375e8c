"""What a hosting study is asked for, checked before any work."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cosim.core._errors import InputError, suggestion
from cosim.opendss.circuit._additions import connection
from cosim.opendss.simulator._simulator import Simulator
from cosim.results._assessment import AS_WRITTEN, CASES, VOLTVAR
from cosim.study._lists import items_of

_GROUPS = ("primary", "three-phase", "all")
_PRIMARY_KV = 1.001


@dataclass(frozen=True)
class Question:
    buses: list[str]
    cases: list[str]
    kind: str
    max_kw: float
    max_change_pu: float
    at: str | None
    kw: float | None


def checked(
    buses: Any,
    cases: Any,
    kind: str,
    max_kw: float,
    max_change_pu: float,
    at: Any,
    kw: float | None,
) -> Question:
    if kind not in ("pv", "load"):
        raise InputError(f"--kind is {kind!r}, and must be pv or load.")
    for name, value in (
        ("max-kw", max_kw),
        ("max-change-pu", max_change_pu),
        ("kw", 1 if kw is None else kw),
    ):
        least = "0 or more" if name == "max-change-pu" else "above 0"
        is_number = isinstance(value, int | float) and math.isfinite(value)
        if not (is_number and (value > 0 or (value == 0 and least != "above 0"))):
            raise InputError(f"--{name} is {value!r}, and must be a number {least}.")
    if (at is None) != (kw is None):
        raise InputError("--at and --kw screen one plant, and each needs the other.")
    if at is not None and buses is not None:
        raise InputError("--at screens one bus, and --buses studies several. Give only one.")
    wanted = [str(case).lower() for case in items_of("cases", cases)] or [AS_WRITTEN, VOLTVAR]
    for case in (case for case in wanted if case not in CASES):
        raise InputError(
            f"--cases has '{case}', and takes {', '.join(CASES)}.{suggestion(case, CASES)}"
        )
    names = [str(bus).lower() for bus in items_of("buses", buses)]
    at = None if at is None else str(at).lower()
    cases = [case for case in CASES if case in wanted]
    return Question(
        [at] if at else names,
        cases,
        kind,
        float(max_kw),
        float(max_change_pu),
        at,
        kw and float(kw),
    )


def chosen_buses(simulator: Simulator, names: Sequence[str]) -> list[str]:
    """Return the buses of a group, or check those that are named. The default is the primary."""
    table, known = simulator.buses, simulator.circuit.buses.numbers
    if names and not (len(names) == 1 and names[0] in _GROUPS):
        for name in names:
            if name not in known:
                raise InputError(
                    f"The feeder has no bus '{name}'.{suggestion(name, [*known, *_GROUPS])}"
                )
            if name not in table:
                raise InputError(f"Bus '{name}' has no supply, so nothing can be connected to it.")
            if table[name].is_source:
                raise InputError(f"Bus '{name}' is the source's own. Choose a bus on the feeder.")
            connection("plant", name, table)
        return [*dict.fromkeys(names)]
    groups: dict[str, list[str]] = {group: [] for group in _GROUPS}
    for name, bus in table.items():
        kv = bus.base_volts / 1e3 * (1 if bus.line_to_line else math.sqrt(3))
        with suppress(InputError):
            connection("plant", name, table)
            for group, is_in in zip(
                _GROUPS, (kv > _PRIMARY_KV, len(bus.phases) >= 3, True), strict=True
            ):
                groups[group] += [name] * (is_in and not bus.is_source)
    if found := groups[names[0]] if names else groups["primary"] or groups["all"]:
        return found
    raise InputError(
        f"--buses is {[*names, 'all'][0]}, and the feeder has no such bus but the source's."
    )
