"""Reading the settings of the feeder's own controls that a technician could change."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cosim.core._circuit import Circuit
from cosim.opendss._elements import each, number, numbers, text
from cosim.opendss.circuit._regulators import controls_of
from cosim.opendss.circuit._switching import BankSwitch, TapChanger

CURVE_POINTS = ("V1", "V2", "V3", "V4", "Q1", "Q4")
NO_KVAR_BELOW = "%PminNoVars"
_BANK_UNITS = {"voltage": "V", "kvar": "kvar", "current": "A", "time": "h"}
_ROOT3 = 3**0.5


@dataclass(frozen=True, eq=False)
class Dial:
    """One control. A plant that has none stands for the volt-var control that it could have."""

    element: str
    """With its class: `regcontrol.creg1a`."""
    devices: tuple[str, ...]
    """What it moves, with their classes."""
    was: dict[str, float]
    """Those of its settings that may change. A curve has them only if it has IEEE 1547's form."""
    unit: str
    index: int = 0
    """Its place among the circuit's regulators or banks."""
    step: float = 0.0
    """What one step of its device does to what it measures. For a curve, kVA over `kvarMax`."""

    @property
    def kind(self) -> str:
        return self.element.partition(".")[0]


def read_dials(
    dss: Any,
    circuit: Circuit,
    changers: list[TapChanger],
    banks: list[BankSwitch],
    night_kvar: bool,
) -> list[Dial]:
    return [
        *_regulators(dss, circuit, changers),
        *_banks(dss, banks),
        *_curves(dss, circuit, night_kvar),
    ]


def _regulators(dss: Any, circuit: Circuit, changers: list[TapChanger]) -> Iterator[Dial]:
    names = controls_of(dss, changers) if circuit.relays else []
    for index, (name, relay) in enumerate(zip(names, circuit.relays, strict=True)):
        forward, element = relay.forward, f"regcontrol.{name}"
        was = {"vreg": forward.volts, "band": forward.band_volts}
        dss.Circuit.SetActiveElement(element)
        # OpenDSS compensates in reverse only while it does so forward, so R and X would change it.
        in_reverse = any(number(dss, key) for key in ("revr", "revx", "rev_z"))
        if not (
            relay.is_remote
            or forward.z_compensation
            or (in_reverse and relay.on_reversal != "nothing")
        ):
            was |= {"R": forward.compensation.real, "X": forward.compensation.imag}
        step = abs(relay.volts_per_tap) * circuit.feeder.regulators.tap_step[index]
        if relay.most_steps and forward.volts > 0:
            yield Dial(element, (changers[index].element,), was, "V", index, float(step))


def _banks(dss: Any, banks: list[BankSwitch]) -> Iterator[Dial]:
    acting = {f"capcontrol.{name}" for _, name in each(dss, "capcontrol")}
    for index, bank in enumerate(banks):
        dss.Capacitors.Idx(bank.index)
        kvar = max(numbers(dss, "kvar"))
        amps = kvar / number(dss, "kv") / (_ROOT3 if number(dss, "phases") > 1 else 1)
        for element in sorted(acting.intersection(bank.controls)):
            dss.Circuit.SetActiveElement(element)
            if unit := _BANK_UNITS.get(text(dss, "type")):
                was = {key: number(dss, key) for key in ("ONsetting", "OFFsetting")}
                step = {"kvar": kvar, "A": amps / number(dss, "ctratio")}.get(unit, 0.0)
                yield Dial(element, (f"capacitor.{bank.name}",), was, unit, index, step)


def _curves(dss: Any, circuit: Circuit, night_kvar: bool) -> Iterator[Dial]:
    """A plant under a control of any other kind is left to it."""
    inverters, rules = circuit.feeder.inverters, circuit.inverter_rules
    limits = zip(
        inverters.names, inverters.kva, rules.max_kvar, rules.max_absorbed_kvar, strict=True
    )
    ratios = {f"pvsystem.{name}": kva / max(*most) for name, kva, *most in limits if min(most) > 0}
    free, found = dict(ratios), []
    for kind in ("invcontrol", "expcontrol"):
        for _, name in each(dss, kind):
            listed = text(dss, "derlist").strip("[] ").replace(",", " ").split()
            free = {plant: ratio for plant, ratio in free.items() if plant not in listed}
            if kind == "invcontrol" and listed and ratios.keys() >= {*listed} and _is_plain(dss):
                of_kva = text(dss, "refreactivepower") == "varmax"
                found.append((name, listed, text(dss, "vvc_curve1"), of_kva))
    for name, listed, curve, of_kva in found:
        ratio = float(min(ratios[plant] for plant in listed))
        was = _points(dss, curve, ratio if of_kva else None)
        yield Dial(f"invcontrol.{name}", tuple(listed), was, "pu", step=ratio)
    for plant, ratio in free.items():
        dss.Circuit.SetActiveElement(plant)
        was = {} if night_kvar else {NO_KVAR_BELOW: number(dss, NO_KVAR_BELOW)}
        yield Dial(plant, (plant,), was, "pu", step=float(ratio))


def _is_plain(dss: Any) -> bool:
    """Return whether the active InvControl follows a volt-var curve of its rated voltage."""
    mode = text(dss, "combimode") or text(dss, "mode")
    return mode in ("voltvar", "vv_vw") and text(dss, "voltage_curvex_ref") == "rated"


def _points(dss: Any, curve: str, ratio: float | None) -> dict[str, float]:
    dss.XYCurves.Name(curve)
    v_pu, share = list(dss.XYCurves.XArray()), list(dss.XYCurves.YArray())
    if len(v_pu) == 6 and share[0] == share[1] and share[4] == share[5]:
        v_pu, share = v_pu[1:5], share[1:5]
    if len(v_pu) != 4 or share[1] or share[2]:
        return {}
    of_kva = [round(share[end] / ratio, 3) for end in (0, 3)] if ratio else []
    return dict(zip(CURVE_POINTS, map(float, v_pu + of_kva), strict=False))
