"""New settings as OpenDSS commands and as a table, and the devices that may have them."""

import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from cosim.core._errors import InputError, suggestion
from cosim.opendss._elements import quoted
from cosim.opendss.circuit._dials import CURVE_POINTS, NO_KVAR_BELOW, Dial

Settings = Mapping[str, Mapping[str, float]]
"""The new values alone, by a dial's element and the name of the setting."""
CURVE_KINDS = ("invcontrol", "pvsystem")
_MEANINGS = {
    "vreg": "Set voltage",
    "band": "Bandwidth",
    "R": "Line-drop compensation R",
    "X": "Line-drop compensation X",
    "ONsetting": "Threshold for closing",
    "OFFsetting": "Threshold for opening",
}
_UNITS = {"Q1": "share of kVA", "Q4": "share of kVA", NO_KVAR_BELOW: "%"}


def free_dials(dials: Sequence[Dial], hold: Sequence[str], tune_inverters: bool) -> list[Dial]:
    """Return those to tune. `hold` has names of controls or of their devices, or patterns."""
    names = {
        dial: [form for name in (dial.element, *dial.devices) for form in (name, _bare(name))]
        for dial in dials
    }
    held = set()
    for pattern in map(str.lower, hold):
        found = [d for d in dials if any(n == pattern or fnmatchcase(n, pattern) for n in names[d])]
        if not found:
            known = [name for each in names.values() for name in each]
            raise InputError(
                f"--hold names '{pattern}', and the feeder has no such device with settings to "
                f"tune.{suggestion(pattern, known)}"
            )
        held.update(found)
    wanted = [dial for dial in dials if tune_inverters or dial.kind not in CURVE_KINDS]
    if free := [dial for dial in wanted if dial not in held]:
        return free
    if wanted:
        raise InputError("There is nothing to tune: --hold names every control.")
    plants = ", but --tune-inverters would give its plants volt-var curves" if dials else ""
    raise InputError(
        f"There is nothing to tune: no RegControl or CapControl with settings acts on this "
        f"feeder{plants}."
    )


def with_values(settings: Settings, dial: Dial, values: Mapping[str, float]) -> Settings:
    """Return the settings with a dial's replaced. A value that it already has is not kept."""
    new = {key: float(x) for key, x in values.items() if not _is_same(x, dial.was.get(key))}
    new = dict(values) if new and dial.kind in CURVE_KINDS else new
    others = {element: own for element, own in settings.items() if element != dial.element}
    return others | ({dial.element: new} if new else {})


def values_of(settings: Settings, dial: Dial) -> dict[str, float]:
    return dial.was | dict(settings.get(dial.element, {}))


def table_rows(dials: Sequence[Dial], settings: Settings) -> list[dict[str, Any]]:
    """Return the rows of settings.csv, which has only what changes."""
    return [
        {"device": dial.element, "setting": key, "was": dial.was.get(key), "now": now}
        | {"unit": _UNITS.get(key, dial.unit)}
        for dial in dials
        for key, now in settings.get(dial.element, {}).items()
        if not _is_same(now, dial.was.get(key))
    ]


def commands(dials: Sequence[Dial], settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each command with its comment."""
    for dial in dials:
        new = settings.get(dial.element, {})
        if new and dial.kind in CURVE_KINDS:
            yield from _curve_commands(dial, new)
            continue
        for key, now in new.items():
            was = f"{_MEANINGS[key]}, was {dial.was[key]:g} {dial.unit}"
            yield f"Edit {_name(dial.element)} {key}={now:.10g}", was


def _curve_commands(dial: Dial, points: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    *v_pu, most, least = (points[key] for key in CURVE_POINTS)
    most, least = (
        math.trunc(1e4 * share * dial.step + 1e-6 * share) / 1e4 for share in (most, least)
    )
    stem = re.sub(r"\W", "_", _bare(dial.element), flags=re.ASCII)
    if stem != _bare(dial.element):
        stem += f"_{zlib.crc32(dial.element.encode()):x}"  # Or two names could become one.
    # A later tuning may change this curve, and OpenDSS warns of a name that is defined twice.
    curve = f"tuned_{stem}_{'_'.join(f'{1e3 * v:.0f}' for v in v_pu)}"
    volts, shares = " ".join(f"{v:g}" for v in v_pu), f"{most} {most} 0 0 {least} {least}"
    yield (
        f"New XYCurve.{curve} npts=6 xarray=[0.5 {volts} 1.5] yarray=[{shares}]",
        "Volt-var curve, in pu and shares of kvarMax",
    )
    follows = f"vvc_curve1={curve} RefReactivePower=VARMAX"
    if dial.kind == "invcontrol":
        yield f"Edit {_name(dial.element)} {follows}", "Follow that curve in place of its own"
        return
    plant = _name(dial.element)
    yield (
        f"New InvControl.tuned_{stem} DERList=[{plant}] mode=VOLTVAR {follows} "
        "VarChangeTolerance=0.001",
        "Put the plant on that curve, in place of its fixed pf or kvar",
    )
    if NO_KVAR_BELOW in points:
        was = f"No kvar at night, was {dial.was[NO_KVAR_BELOW]:g}"
        yield f"Edit {plant} {NO_KVAR_BELOW}={points[NO_KVAR_BELOW]:g}", was


def _is_same(now: float, was: float | None) -> bool:
    return was is not None and math.isclose(now, was, abs_tol=1e-9)


def _bare(element: str) -> str:
    return element.partition(".")[2]


def _name(element: str) -> str:
    return element if re.fullmatch(r"[\w.-]+", element) else quoted(element)
