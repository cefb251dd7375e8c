"""Reading the loads, generators, storage and PV systems out of a solved circuit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core._arrays import Bools, Floats
from cosim.core._circuit import InverterRules, Legs, on_curve
from cosim.core._feeder import Generators, Inverters, Loads
from cosim.core._scenario import Scenario
from cosim.opendss._elements import buses_of, each, node_numbers, number, numbers, text
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.circuit._buses import ROOT3
from cosim.opendss.circuit._shapes import curve
from cosim.opendss.circuit._time import TimeReader

# The load model that behaves as each generator model does; the others hold constant power.
_GENERATOR_AS_LOAD = {2: 2, 4: 6, 5: 7}
_VOLTAGE_HOLDING_GENERATOR = 3


class DeviceReader:
    """Reads the devices in the order that `Legs.device` counts them, gathering their legs."""

    def __init__(
        self, dss: Any, node_base_volts: Floats, live: Bools, time: TimeReader, warnings: Warnings
    ) -> None:
        self._dss = dss
        self._node_base_volts = node_base_volts
        self._live = live
        self._warnings = warnings
        self._time = time
        self._legs: list[dict[str, Any]] = []
        self._count = 0
        self.indices: dict[str, list[int]] = {}
        """The engine's index of each device that was read, by class."""
        self.elements: list[str] = []
        """Their names, with their classes."""
        self.voltage_holders: list[str] = []

    def loads(self, power_factor: float | None) -> Loads:
        dss, rows = self._dss, []
        for index, name in self._connected("load"):
            dss.Loads.Idx(index)
            model, kw, kvar = int(dss.Loads.Model()), dss.Loads.kW(), dss.Loads.kvar()
            if power_factor is not None:
                kvar = kw * np.tan(np.arccos(power_factor))
            self._add_legs(
                model,
                v_low_pu=number(dss, "vlowpu"),
                cvr=(dss.Loads.CVRwatts(), dss.Loads.CVRvars()),
                zipv=numbers(dss, "zipv") if model == 8 else None,
            )
            fixed, bus = text(dss, "status") == "fixed", buses_of(dss)[0]
            self._time.add_load(name, model, kvar / kw if power_factor and kw else None)
            rows.append((name, bus, kw, kvar, fixed, fixed or model in (6, 7)))
        names, buses, kws, kvars, fixed_kw, fixed_kvar = _columns(rows, 6)
        flags = np.array(fixed_kw, dtype=bool), np.array(fixed_kvar, dtype=bool)
        return Loads(names, buses, _floats(kws), _floats(kvars), *flags)

    def generators(self) -> Generators:
        dss, rows = self._dss, []
        for kind in ("generator", "storage"):
            for _, name in self._connected(kind):
                model = int(number(dss, "model"))
                self._add_legs(_GENERATOR_AS_LOAD.get(model, 1))
                kw, kvar = number(dss, "kw"), number(dss, "kvar")
                if kind == "generator" and model == _VOLTAGE_HOLDING_GENERATOR:
                    kvar = -dss.CktElement.TotalPowers()[1]
                    self.voltage_holders.append(f"generator.{name}")
                    self._warnings.name(
                        Gravity.APPROXIMATE,
                        "These hold their own voltage, and controllers do not foresee how their "
                        "kvar answers a move: {}.",
                        [f"generator.{name}"],
                    )
                self._time.add_generator(f"{kind}.{name}", model, kvar)
                rows.append((name, kw, kvar))
        names, kws, kvars = _columns(rows, 3)
        return Generators(names, _floats(kws), _floats(kvars))

    def inverters(self, scenario: Scenario, own: set[str]) -> tuple[Inverters, InverterRules]:
        dss, rows, rules, efficiency = self._dss, [], [], []
        priority = max(map(abs, scenario.voltvar.q_share)) * (scenario.inverters == "voltvar")
        for _, name in self._connected("pvsystem"):
            self._add_legs(2 if number(dss, "model") == 2 else 1)
            kw, kva, bus = number(dss, "pmpp"), number(dss, "kva"), buses_of(dss)[0]
            limit = scenario.reactive_limit or ("instantaneous" if name in own else "fixed")
            rules.append(
                {
                    "cut_in_kw": number(dss, "%cutin") * kva / 100,
                    "cut_out_kw": number(dss, "%cutout") * kva / 100,
                    "max_kw": min(number(dss, "%pmpp") * kw / 100, kva),
                    "max_kvar": number(dss, "kvarmax"),
                    "max_absorbed_kvar": number(dss, "kvarmaxabs"),
                    "vars_follow_inverter": text(dss, "varfollowinverter") == "yes",
                    "no_vars_below_kw": number(dss, "%pminnovars") * kw / 100,
                    "full_vars_from_kw": number(dss, "%pminkvarmax") * kw / 100,
                    "fixed_limit": limit == "fixed",
                    "priority_kvar": priority * kva,
                    "derating": 1.0,
                }
            )
            temperature = np.array(number(dss, "temperature"))
            curves = text(dss, "p-tcurve"), text(dss, "effcurve")
            if derating := curve(dss, curves[0]):
                rules[-1]["derating"] = float(on_curve(derating, temperature))
            efficiency.append(curve(dss, curves[1]))
            if derating and rules[-1]["derating"]:
                derating = derating[0], derating[1] / rules[-1]["derating"]
            self._time.add_plant(name, name in own, derating)
            rows.append((name, bus, kw, kva))
        names, buses, kws, kvas = _columns(rows, 4)
        arrays: dict[str, Any] = {
            key: np.array([rule[key] for rule in rules], dtype=bool if kind is Bools else float)
            for key, kind in InverterRules.__annotations__.items()
            if key != "efficiency"
        }
        inverters = Inverters(names, buses, _floats(kws), _floats(kvas))
        return inverters, InverterRules(efficiency=tuple(efficiency), **arrays)

    def legs(self) -> Legs:
        """Return the legs of every device read so far."""
        arrays: dict[str, Any] = {
            key: np.array([leg[key] for leg in self._legs]) for key in Legs.__annotations__
        }
        for key in ("device", "plus", "minus", "model"):
            arrays[key] = arrays[key].astype(np.int64)
        arrays["cvr"], arrays["zipv"] = arrays["cvr"].reshape(-1, 2), arrays["zipv"].reshape(-1, 7)
        return Legs(**arrays)

    def _connected(self, kind: str) -> Iterator[tuple[int, str]]:
        indices = self.indices.setdefault(kind, [])
        for index, name in each(self._dss, kind):
            element = self._dss.CktElement
            is_open = all(element.IsOpen(1, k + 1) for k in range(element.NumPhases()))
            if is_open or not self._live[node_numbers(self._dss, len(self._live) - 1)].any():
                self._warnings.name(
                    Gravity.SUSPECT, "Not energised, and left out: {}.", [f"{kind}.{name}"]
                )
            else:
                indices.append(index)
                self.elements.append(f"{kind}.{name}")
                yield index, name

    def _add_legs(
        self,
        model: int,
        v_low_pu: float = 0.0,
        cvr: tuple[float, float] = (0.0, 0.0),
        zipv: list[float] | None = None,
    ) -> None:
        """Add the active device's legs: phase to neutral for a wye, phase to next for a delta."""
        dss = self._dss
        nodes, phases = node_numbers(dss, len(self._live) - 1), dss.CktElement.NumPhases()
        delta = text(dss, "conn") == "delta"
        rated_volts = number(dss, "kv") * 1e3 / (ROOT3 if phases in (2, 3) and not delta else 1)
        common = {
            "device": self._count,
            "share": 1 / phases,
            "rated_volts": rated_volts,
            "model": model,
            "v_low_pu": v_low_pu,
            "v_min_pu": number(dss, "vminpu"),
            "v_max_pu": number(dss, "vmaxpu"),
            "cvr": cvr,
            "zipv": zipv or [0.0] * 7,
        }
        ends = [(nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(phases)]
        self._legs += [{**common, "plus": plus, "minus": minus} for plus, minus in ends]
        self._count += 1
        plus, minus = ends[0]
        to_neutral = self._live[plus] and not self._live[minus]
        if to_neutral and not 0.85 < self._node_base_volts[plus] / rated_volts < 1.15:
            self._warnings.name(
                Gravity.SUSPECT,
                "Rated kV is over 15% from the bus's base, so OpenDSS does not give the "
                "nameplate power: {}.",
                [dss.CktElement.Name().lower()],
            )


def _columns(rows: list[Any], width: int) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True)) if rows else [()] * width


def _floats(values: tuple[Any, ...]) -> Floats:
    return np.array(values, dtype=np.float64)
