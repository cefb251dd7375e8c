"""Which of a file's series drive devices: the named ones, or else those clearly right."""

import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from cosim.core._errors import InputError, suggestion
from cosim.profiles.files._odd_ones import odd_ones
from cosim.profiles.files._quantities import CLASS, IRRADIANCE, POWER, REACTIVE, UNKNOWN, family
from cosim.profiles.files._recording import Channel, Recording
from cosim.profiles.files._request import Request, listed, quoted
from cosim.profiles.files._series import Finding, Use

Test: TypeAlias = Callable[[Channel], bool]

_WRONG_WAY = {"load": ("generation", "export", "storage"), "pv": ("use", "import", "storage")}


@dataclass(frozen=True, eq=False)
class Choice:
    drivers: list[Channel]
    kvar: dict[Channel, Channel]
    """The reactive series that goes with a driver."""
    findings: tuple[Finding, ...]


def choose(recording: Recording, is_total: Test, request: Request) -> Choice:
    channels = recording.channels
    if request.columns:
        pool = [c for name in request.columns for c in _named(name, recording, is_total, request)]
        powers = [channel for channel in pool if channel.measure.quantity != REACTIVE]
        kvar = _pair(powers, pool, request)
        drivers = [channel for channel in pool if channel not in kvar.values()]
    elif channels:
        drivers = _clearly_right(channels, is_total, request)
        kvar = _pair(drivers, channels, request)
    else:
        raise request.error("it has no column of values.")
    unused: Use = "not named" if request.columns else "passed over"
    uses: dict[Channel, Use] = dict.fromkeys(drivers, "values")
    uses.update(dict.fromkeys(kvar.values(), "kvar"))
    findings = [
        Finding(c.meter or c.name, c.label, str(c.measure), uses.get(c, unused)) for c in channels
    ]
    left_out = [f"{found.label}, {found.seems}" for found in findings if found.use == unused]
    left_out += [f"{other.label}, text" for other in recording.others if other.holds == "text"]
    kinds = listed(list(dict.fromkeys(str(channel.measure) for channel in drivers)), 3)
    request.note(
        f"values from column {listed([channel.label for channel in drivers])}: {kinds}."
        + (f" Left out: {listed(left_out, 6, '; ')}." if left_out else "")
    )
    if kvar:
        request.note(
            f"kvar from column {listed([channel.label for channel in kvar.values()])}, in place "
            "of the loads' own power factor."
        )
    return Choice(drivers, kvar, tuple(findings))


def _named(wanted: str, recording: Recording, is_total: Test, request: Request) -> list[Channel]:
    option, channels = request.option("columns"), recording.channels
    key = " ".join(wanted.lower().split())
    found = [channel for channel in channels if key and channel.name.lower() == key]
    if len(found) > 1:
        labels = listed([channel.label for channel in found])
        raise request.error(f"columns {labels} share a name. Give {option} a position.")
    others = [other for other in recording.others if key and other.name.lower() == key]
    if not found and not others:
        found = [channel for channel in channels if key and key in map(str.lower, channel.aliases)]
        others = [other for other in recording.others if str(other.position) == key]
    if len({(channel.measure.quantity, channel.measure.flow) for channel in found}) > 1:
        # A meter has several series, and naming it does not make its volts a load.
        right = _clearly_right(found, is_total, request)
        return right + list(_pair(right, found, request).values())
    if found:
        return found
    usable = (
        f"The columns of numbers, counted from 1, are {listed([c.label for c in channels], 12)}."
    )
    if others:
        raise request.error(
            f"column {others[0].label} holds {others[0].holds}, so {option} cannot take it. "
            + usable
        )
    nearest = suggestion(wanted, [channel.name.lower() for channel in channels])
    raise request.error(f"it has no column {quoted(wanted)} for {option}.{nearest} {usable}")


def _clearly_right(channels: list[Channel], is_total: Test, request: Request) -> list[Channel]:
    plausible = [channel for channel in channels if _is_plausible(channel, request)]
    if request.kind == "pv" and any(channel.measure.flow == "use" for channel in channels):
        # An inverter's grid power is its output, but a household's is not.
        plausible = [c for c in plausible if c.measure.flow not in ("grid", "net")]
    if not plausible:
        raise _unclear("no column seems to be", channels, channels, {}, request)
    pool = _of_one_quantity(plausible, channels, request)
    for is_lesser in _LESSER:
        lesser = is_lesser(pool, request)
        pool = [channel for channel in pool if not lesser(channel)] or pool
    odd = {}
    if len(pool) > 1 and not _one_family(pool):
        pool = [channel for channel in pool if not is_total(channel)] or pool
        odd = odd_ones(pool, request.kind)
    if odd or len({channel.register for channel in pool}) > 1:
        likely = [channel for channel in pool if channel not in odd]
        raise _unclear("it is not clear which column is", channels, likely or pool, odd, request)
    return pool


def _is_plausible(channel: Channel, request: Request) -> bool:
    measure = channel.measure
    if measure.quantity == IRRADIANCE:
        partial = measure.traits & {"component", "statistic"}
        return request.kind == "pv" and not partial
    return measure.quantity in (POWER, UNKNOWN) and measure.flow not in _WRONG_WAY[request.kind]


def _of_one_quantity(
    pool: list[Channel], channels: list[Channel], request: Request
) -> list[Channel]:
    """Prefer power to irradiance, and both to numbers that nothing explains."""
    unknown = [channel for channel in pool if channel.measure.quantity == UNKNOWN]
    stated = [channel for channel in pool if channel.measure.quantity == POWER]
    if not stated and any(channel.measure.quantity == IRRADIANCE for channel in pool):
        stated = [channel for channel in unknown if channel.measure.flow == "generation"]
        stated = stated or [channel for channel in pool if channel not in unknown]
    if not stated:
        return unknown
    families = {family(channel.name) for channel in stated} - {None}
    devices = any(CLASS.match(channel.name) for channel in pool)
    alike = {*stated, *(c for c in unknown if devices or not c.name or family(c.name) in families)}
    strangers = [channel for channel in unknown if channel not in alike]
    numbered = Counter(family(channel.name) for channel in strangers)
    numbered.pop(None, None)
    if max(numbered.values(), default=0) > len(stated) or any(not c.name for c in unknown):
        raise _unclear("it is not clear which column is", channels, stated, {}, request)
    if strangers:
        request.warn(
            f"column {listed([channel.label for channel in strangers])} is left out, as nothing "
            f"says what it is. To use it, name the columns with {request.option('columns')}."
        )
    return [channel for channel in pool if channel in alike]


def _one_family(pool: list[Channel]) -> bool:
    families = {channel.aliases[-1] if channel.meter else family(channel.name) for channel in pool}
    return len(families) == 1 and None not in families


def _indirect(pool: list[Channel], request: Request) -> Test:
    """What crosses the meter is second to what is used or made behind it."""
    flows = {channel.measure.flow for channel in pool}
    second = {"net"}
    if request.kind == "pv":
        second |= {"grid", "export"} if flows & {"generation", ""} else {"grid"}
    elif "use" in flows:
        second |= {"grid", "import"}
    return lambda channel: channel.measure.flow in second


def _derived(pool: list[Channel], request: Request) -> Test:
    """A maximum, a sub-meter or the DC side is second to the power itself."""
    second = {"statistic", "part"} | ({"dc"} if request.kind == "pv" else set())
    return lambda channel: bool(channel.measure.traits & second)


def _energy_beside_power(pool: list[Channel], request: Request) -> Test:
    powers = {c.measure.subject for c in pool if c.measure.unit and not c.measure.is_energy}
    sun = pool[0].measure.quantity == IRRADIANCE and powers
    return lambda channel: (
        channel.measure.is_energy and (bool(sun) or channel.measure.subject in powers)
    )


def _counted_twice(pool: list[Channel], request: Request) -> Test:
    """Phases are second to their sum, but a sum is second to the homes that make it up."""
    sums = [channel for channel in pool if "phase" not in channel.measure.traits]
    if len(sums) == 1 and len(pool) > 2:
        return lambda channel: channel not in sums
    parts = sum("sum" not in channel.measure.traits for channel in pool)
    return lambda channel: (
        parts > 1 and "sum" in channel.measure.traits and not channel.measure.subject
    )


def _further_from_panels(pool: list[Channel], request: Request) -> Test:
    best = next((t for t in ("tilted", "global") if any(t in c.measure.traits for c in pool)), None)
    return lambda channel: best is not None and best not in channel.measure.traits


_LESSER = (_indirect, _derived, _energy_beside_power, _counted_twice, _further_from_panels)
"""Each tells which of the pool to pass over, so long as any other is left."""


def _unclear(
    problem: str,
    channels: list[Channel],
    likely: list[Channel],
    remarks: dict[Channel, str],
    request: Request,
) -> InputError:
    what = "the load" if request.kind == "load" else "PV power or irradiance"
    lines = [f"{channel.label}: {remarks.get(channel, channel.measure)}" for channel in channels]
    first = likely[0]
    name = first.register or (first.name if first.name and "," not in first.name else "")
    example = shlex.quote(name or (first.aliases or ("1",))[-1]).replace("'", '"')
    return request.error(
        f"{problem} {what}. The columns seem to be:\n  "
        + listed(lines, 40, "\n  ")
        + f"\nName those to use, as in {request.option('columns')} {example}"
    )


def _pair(drivers: list[Channel], pool: list[Channel], request: Request) -> dict[Channel, Channel]:
    """Give each load's series the reactive one that has the same subject, or the only one."""
    reactive = [
        channel
        for channel in pool
        if channel.measure.quantity == REACTIVE and request.kind == "load"
        if channel.measure.flow != "export" and "statistic" not in channel.measure.traits
    ]
    if len(drivers) == len(reactive) == 1:
        return {drivers[0]: reactive[0]}
    by_subject: dict[str, list[Channel]] = {}
    for channel in reactive:
        by_subject.setdefault(channel.measure.subject, []).append(channel)
    if len(drivers) == 1 and "" in by_subject:
        by_subject.setdefault(drivers[0].measure.subject, by_subject[""])
    pairs = {}
    for driver in drivers:
        found = by_subject.get(driver.measure.subject, [])
        alike = [c for c in found if c.measure.is_energy == driver.measure.is_energy] or found
        if len(alike) == 1:
            pairs[driver] = alike[0]
    shared = Counter(pairs.values())
    pairs = {driver: channel for driver, channel in pairs.items() if shared[channel] == 1}
    # Columns that the user names one for one go together in that order.
    in_order = request.columns and not pairs and len(drivers) == len(reactive)
    return dict(zip(drivers, reactive, strict=True)) if in_order else pairs
