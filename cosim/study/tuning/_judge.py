"""Setting a run of the search beside the feeder as written, on the same slots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.models._yardstick import allowed_steps
from cosim.study.tuning._days import Days
from cosim.study.tuning._program import Limits
from cosim.study.tuning._trial import LIGHTEST, NAMEPLATE, Candidate


class Caution(NamedTuple):
    """What is kept in hand for other days."""

    margin: float
    """Inside each limit, as the effect of so many thousandths of a pu."""
    steps: float
    """The share of the tap steps as written that may be made."""


# The first was chosen on synthetic load. The others are for when it fails on the judged days.
USUAL, *CAUTIOUS = Caution(1.5, 0.7), Caution(4.5, 0.5), Caution(9, 0.45)
_PER_MARGIN = {"loading": 0.1, "unbalance": 1 / 3}
"""How many of their own tolerances these move for 0.001 pu."""
SLACK = 1.2
"""A run may make so many times the tap steps that were aimed at."""
_WORTH = {"energy": 1e-4, "losses": 2e-3, "deviation": 2e-3}
"""The least saving for a setting, as a share of the load's energy or else of the cost."""


class Judge:
    def __init__(self, days: Days, written: Candidate) -> None:
        self._days, self.written, scenario = days, written, days.inputs.scenario
        load_kwh = written.total("load_kw") * scenario.slot_minutes / 60
        scale = load_kwh if scenario.objective == "energy" else written.total("cost")
        self.worth = max(_WORTH[scenario.objective] * abs(scale), 1e-12)
        allowed = np.full(written.solved.worst.shape, np.inf)
        for levels in (slice(NAMEPLATE), slice(LIGHTEST, None)):
            allowed[levels] = days.criteria.allowed(written.solved.worst[levels].max(axis=0))
        self.allowed = np.where(allowed > 1, allowed, 0)
        """The most excess. What is inside its limit keeps its tolerance for the other days."""

    def limits(self, caution: Caution) -> Limits:
        """At each level of load, keep the margin, or else be no worse than as written."""
        worst, kinds = self.written.solved.worst, self._days.criteria.kinds
        margins = np.full((len(worst), 1), caution.margin, dtype=float)
        margins[NAMEPLATE:] -= USUAL.margin  # The extremes are already past the data.
        per_margin = np.select([kinds == kind for kind in _PER_MARGIN], [*_PER_MARGIN.values()], 1)
        wanted = np.maximum(worst + 0.5, -margins * per_margin)
        # Compensation that is fitted to light load must not raise the voltage too far at heavy.
        wanted[NAMEPLATE, kinds != "overvoltage"] = np.inf
        was = self.written.total("tap_steps")
        steps = max(caution.steps * was, min(was, len(self._days.circuit.relays)))
        return Limits(wanted, np.maximum(self.allowed - 0.5, wanted), steps, self.worth)

    def gain(self, run: Candidate) -> float:
        return self.written.total("cost") - run.total("cost")

    def best(self, runs: Sequence[Candidate]) -> Candidate:
        harmless = [self.written, *filter(self.is_harmless, runs)]
        return min(harmless, key=lambda run: run.total("cost") + self.worth * len(run.settings))

    def is_harmless(self, run: Candidate) -> bool:
        was, regulators = self.written.total("tap_steps"), len(self._days.circuit.relays)
        few = min(was + regulators, allowed_steps(0, regulators, self._days.minutes) / 2)
        return (
            not (run.solved.worst > self.allowed).any()
            and run.total("nodes_outside") <= self.written.total("nodes_outside")
            and run.total("tap_steps") <= max(SLACK * USUAL.steps * was, few)
            and self.spares_banks(run)
        )

    def spares_banks(self, run: Candidate) -> bool:
        banks, was = len(self._days.circuit.moving_banks), self.written.total("bank_operations")
        allowed = allowed_steps(int(was), banks, self._days.minutes)
        return self.is_as_settled(run) and run.total("bank_operations") <= allowed

    def is_as_settled(self, run: Candidate) -> bool:
        """Return whether the same slots are solved, and the controls hunt in no more of them."""
        ours, theirs = run.solved, self.written.solved
        has_same_slots = np.array_equal(ours.index, theirs.index)
        return has_same_slots and bool(ours.unsettled.sum() <= theirs.unsettled.sum())
