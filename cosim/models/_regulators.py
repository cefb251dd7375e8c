"""What a regulator's relay measures and how its tap responds, as in OpenDSS's RegControl.

    reading = |V / ptratio - (R + jX) I / ctprim|

V is the voltage of the monitored phase, I the current out to the load, and R + jX the line-drop
compensator's setting. The tap moves when the reading is more than half of `band` from `vreg`, or
|V| / ptratio is above `vlimit`. Readings are in volts on the PT's secondary, about 120.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._circuit import Circuit
from cosim.core._regulators import tap_positions

_SHARE_OF_STEPS = 0.7
"""In static mode, OpenDSS makes this share of the steps that are needed, and then solves again."""
_MAX_ACTIONS = 100
_PHASES = 3


@dataclass(frozen=True, eq=False)
class RelayRule:
    """How each regulator acts while power flows as it does now.

    A vector of readings holds each relay's compensated volts, and then each one's volts before
    compensation. Positions are tap steps from neutral.
    """

    setpoint: Floats
    half_band: Floats
    voltage_limit: Floats
    volts_per_step: Floats
    most_steps: Floats
    delay: Floats
    to_neutral: Bools
    neutral: Floats
    """The position of the ratio 1."""
    regulates: Bools
    """Whether its tap holds its reading. A reversed one reads the source side, and cannot."""
    lowest: Floats
    highest: Floats

    def settle(self, readings: Floats, per_step: Floats, start: Floats) -> Floats:
        """Return where the taps settle from `start`, with the readings linear in them."""
        positions = start
        for _ in range(_MAX_ACTIONS):
            reached = self.reached(readings + per_step @ (positions - start), positions)
            if reached is positions or not (moving := reached != positions).any():
                return positions
            first = moving & (self.delay == self.delay[moving].min())
            positions = np.where(first, reached, positions)
        return start  # Controls that hunt are held where they were.

    def reached(self, readings: Floats, positions: Floats, leeway: Floats | float = 0) -> Floats:
        """Return where each tap's next action would take it, for one solution or a row for each.

        `leeway` is added to each half band.
        """
        count = len(self.setpoint)
        compensated, plain = readings[..., :count], readings[..., count:]
        over = plain > self.voltage_limit
        boost = np.where(over, self.voltage_limit - plain, self.setpoint - compensated)
        acts = over | (np.abs(boost) > self.half_band + leeway)
        if not (acts | self.to_neutral).any():
            return positions
        needed = acts * np.rint(boost / self.volts_per_step)
        wanted = np.where(self.to_neutral, self.neutral - positions, needed)
        size = np.maximum(np.floor(_SHARE_OF_STEPS * np.abs(wanted)), 1)
        reached = positions + np.sign(wanted) * np.minimum(size, self.most_steps)
        return np.asarray(np.minimum(np.maximum(reached, self.lowest), self.highest))

    def dead_band(self, positions: Floats, margin: float) -> tuple[Floats, Floats]:
        """Return the readings between which no tap leaves `positions`.

        `margin` is the share of each half band to keep clear of.
        """
        raises = self.volts_per_step > 0
        at_top, at_bottom = positions >= self.highest, positions <= self.lowest
        idle = self.to_neutral | (self.most_steps == 0)
        no_raise = idle | np.where(raises, at_top, at_bottom)
        no_lower = idle | np.where(raises, at_bottom, at_top)
        clear = margin * self.half_band
        low = np.where(no_raise, -np.inf, self.setpoint - self.half_band + clear)
        high = np.array([self.setpoint + self.half_band, self.voltage_limit]) - clear
        high[:, no_lower] = np.inf
        return np.concatenate([low, np.full(len(low), -np.inf)]), high.ravel()


class Relays:
    """The relays of a circuit whose regulators act. Voltages are given at `nodes` alone."""

    def __init__(self, circuit: Circuit, unforeseen: Bools) -> None:
        """The regulators that are `unforeseen` are taken to stay where they are."""
        self._circuit, relays, self.unforeseen = circuit, circuit.relays, unforeseen
        self._elements = [circuit.elements[part.element] for part in circuit.tapped]
        ends = [nodes for relay in relays for nodes in (relay.plus, relay.minus)]
        self.nodes = np.unique(np.concatenate([*ends, *(e.nodes for e in self._elements)]))
        self._plus, self._minus = (
            np.searchsorted(self.nodes, [np.resize(getattr(r, end), _PHASES) for r in relays])
            for end in ("plus", "minus")
        )
        self._pt_ratio = np.array([[relay.pt_ratio] for relay in relays])
        self._is_remote = np.array([relay.is_remote for relay in relays])
        self._own_pt = np.searchsorted(self.nodes, [relay.first_house[:2] for relay in relays]).T
        self._own_ratio = np.array([relay.first_house[2] for relay in relays])
        self._ct_amps = np.array([np.inf if r.is_remote else r.ct_amps for r in relays])
        self._preference = np.array([{"max": 1, "min": -1}.get(str(r.phase), 0) for r in relays])
        self._phase = np.array([r.phase if isinstance(r.phase, int) else 0 for r in relays])
        self._reversal_kw = np.array(
            [np.inf if r.on_reversal == "nothing" else r.reversal_kw for r in relays]
        )
        self._reverses = np.array([relay.on_reversal == "reverse" for relay in relays])
        self._at_winding = np.zeros((len(relays), _PHASES + 1), dtype=np.int64)
        for row, relay, element in zip(self._at_winding, relays, self._elements, strict=True):
            nodes = element.nodes[relay.conductors][: _PHASES + 1]
            row[: len(nodes)] = np.searchsorted(self.nodes, nodes)
        self._amps_per_volt = lru_cache(256)(self._assemble)
        self._rule = lru_cache(16)(self._make_rule)

    def directions(self, volts: Complexes, taps: Floats, before: Bools) -> Bools:
        """Return which relays see reverse flow. Between its thresholds each stays as it was."""
        if not np.isfinite(self._reversal_kw).any():
            return before
        amps = self._amps_per_volt(taps.tobytes()) @ volts
        forward_kw = -(volts[self._at_winding] * amps.conj()).real.sum(axis=1) / 1e3
        return np.where(np.abs(forward_kw) > self._reversal_kw, forward_kw < 0, before)

    def inputs(self, volts: Complexes, taps: Floats) -> tuple[Complexes, Complexes]:
        """Return each PT's volts, and the current into its winding over its CT's rating."""
        each = np.arange(len(taps))
        across = (volts[self._plus] - volts[self._minus]) / self._pt_ratio
        extreme = (np.abs(across) * self._preference[:, None]).argmax(axis=1)
        phase = np.where(self._preference == 0, self._phase, extreme)
        amps = (self._amps_per_volt(taps.tobytes()) @ volts)[each, phase]
        return across[each, phase], amps / self._ct_amps

    def read(self, volts: Complexes, taps: Floats, backward: Bools) -> Floats:
        """Return the readings, in the order that `RelayRule` takes them."""
        sensed, load = self.inputs(volts, taps)
        _, compensation, z = self._rule(backward.tobytes())
        by_magnitudes = np.abs(sensed) - z * np.abs(load)
        reading = np.where(z == 0, np.abs(sensed + compensation * load), by_magnitudes)
        reading = np.where(backward & self._reverses, reading / taps, reading)
        own = (volts[self._own_pt[0]] - volts[self._own_pt[1]]) / self._own_ratio
        return np.concatenate([reading, np.abs(np.where(self._is_remote, own, sensed))])

    def rule(self, backward: Bools) -> RelayRule:
        return self._rule(backward.tobytes())[0]

    def _assemble(self, taps: bytes) -> Complexes:
        """Return what takes the voltages to the current into each monitored winding."""
        rows = np.zeros((len(self._elements), _PHASES + 1, len(self.nodes)), dtype=complex)
        changes = self._circuit.tap_changes(np.frombuffer(taps))
        for i, (relay, element) in enumerate(
            zip(self._circuit.relays, self._elements, strict=True)
        ):
            y = element.y + sum(part for index, part in changes if index == changes[i][0])
            conductors = relay.conductors[: _PHASES + 1]
            if element.name.startswith("autotrans."):
                # Its terminal carries the current of the series and the common winding together.
                y = (element.nodes[:, None] == element.nodes) @ y
            y = y[conductors]
            np.add.at(rows[i, : len(y)].T, np.searchsorted(self.nodes, element.nodes), y.T)
        return rows

    def _make_rule(self, key: bytes) -> tuple[RelayRule, Complexes, Floats]:
        backward, relays = np.frombuffer(key, dtype=bool), self._circuit.relays
        regulators = self._circuit.feeder.regulators
        settings = [
            r.reverse if back else r.forward for r, back in zip(relays, backward, strict=True)
        ]

        def of_each(name: str) -> Floats:
            return np.array([getattr(relay, name) for relay in relays], dtype=float)

        reversed_, most_steps = backward & self._reverses, of_each("most_steps") * ~self.unforeseen
        parks = np.array([relay.on_reversal == "neutral" for relay in relays])
        to_neutral = backward & parks & (most_steps > 0)
        rule = RelayRule(
            setpoint=np.array([setting.volts for setting in settings]),
            half_band=np.array([setting.band_volts / 2 for setting in settings]),
            voltage_limit=of_each("first_house_volts"),
            volts_per_step=of_each("volts_per_tap") * regulators.tap_step * (1 - 2 * reversed_),
            most_steps=most_steps,
            delay=of_each("delay_seconds"),
            to_neutral=to_neutral,
            neutral=tap_positions(regulators, np.ones(len(relays))).astype(float),
            regulates=~reversed_ & ~to_neutral & (most_steps > 0),
            lowest=regulators.lowest_positions.astype(float),
            highest=regulators.highest_positions.astype(float),
        )
        compensation = np.array([setting.compensation for setting in settings])
        return rule, compensation, np.array([setting.z_compensation for setting in settings])


def gangs(circuit: Circuit) -> Ints:
    """Return a number for each regulator, from 0. Controlled ones of one number move together.

    They are the ones in parallel: at different taps, current would circulate between them.
    """
    regulators = circuit.feeder.regulators
    if regulators.active:
        return np.arange(len(regulators.names))
    keys = [
        (frozenset(nodes.tolist()), frozenset(nodes[part.in_winding].tolist()), step)
        for part, step in zip(circuit.tapped, regulators.tap_step, strict=True)
        for nodes in [circuit.elements[part.element].nodes]
    ]
    distinct = list(dict.fromkeys(keys))
    return np.array([distinct.index(key) for key in keys], dtype=np.int64)
