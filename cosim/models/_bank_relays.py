"""What a bank's control measures and when it switches, as in OpenDSS's CapControl."""

from dataclasses import dataclass

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class BankRelay:
    """It closes a step while its signal is above `on`, and opens one while that is below `off`.

    For a control by voltage, all three have their signs changed. An override comes first.
    """

    bank: int
    most_steps: int
    kind: str
    """"voltage", "current" or "kvar"."""
    nodes: Ints
    y: Complexes
    """Takes the voltages at the monitored element's `nodes` to the currents into its terminal."""
    terminal: Ints
    """That terminal's nodes, of which so many are `phases`."""
    phases: int
    pt_phase: str
    ct_phase: str
    """A number, "avg", "max" or "min"."""
    is_delta: bool
    pt_ratio: float
    ct_ratio: float
    on: float
    off: float
    override_volts: tuple[float, float]
    delays_seconds: tuple[float, float]
    """Before it closes, and before it opens."""

    def signals(self, volts: Complexes) -> Floats:
        """Return its signal and its PT's volts in one solution."""
        at_terminal, amps = volts[self.terminal], self.y @ volts[self.nodes]
        sensed = at_terminal[: self.phases]
        if self.is_delta and self.pt_phase.isdigit():
            sensed = at_terminal - np.roll(sensed, -1)[np.arange(len(at_terminal)) % self.phases]
        pt_volts = _of_phase(sensed, self.pt_phase) / self.pt_ratio
        signal = {
            "voltage": -pt_volts,
            "current": _of_phase(amps[: self.phases], self.ct_phase) / self.ct_ratio,
            "kvar": (at_terminal @ amps.conj()).imag / 1e3,
        }
        return np.array([signal[self.kind], pt_volts])

    def move(self, signals: Floats, steps: Floats, leeway: Floats) -> Floats:
        """Return 1, 0 or -1 for each row of signals. `leeway` moves every threshold outwards."""
        (signal, volts), (more, more_volts), (low, high) = signals.T, leeway.T, self.override_volts
        closes, opens = signal > self.on + more, signal < self.off - more
        forced_on = (steps == 0) & (volts < low - more_volts)
        forced_off = (steps > 0) & (volts > high + more_volts)
        opens = forced_off | (opens & (steps > 0))
        return np.asarray(np.where(opens, -1.0, forced_on | (closes & (steps < self.most_steps))))


def _of_phase(phasors: Complexes, phase: str) -> float:
    sizes = np.abs(phasors)
    if phase.isdigit():
        return float(sizes[min(int(phase), len(sizes)) - 1])
    return float({"avg": sizes.mean(), "max": sizes.max(), "min": sizes.min()}[phase])
