"""Running candidate settings on the searched days, or on a sample of them, within a budget."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from cosim.core._errors import RunError
from cosim.opendss.circuit._dials import Dial
from cosim.study._pool import Each
from cosim.study.tuning._days import Days
from cosim.study.tuning._settings import Settings
from cosim.study.tuning._trial import Candidate, TrialRequest

_SAMPLE_SLOTS, _PIECES, _LEAST_PIECE = 96, 4, 288
_SAMPLED_RUNS, _SLOTS_A_BUILD = 20, 40
"""The samples may cost as much as so many runs. Loading a feeder costs about so many slots."""


class Runner:
    """A candidate's answer is None if too few of its slots have a solution."""

    def __init__(
        self, days: Days, dials: Sequence[Dial], each: Each, advance: Callable[[float], None]
    ) -> None:
        """`advance` takes the share of the search that is done."""
        self._days, self._dials, self._each, self._advance = days, dials, each, advance
        count = min(max(days.slots // _LEAST_PIECE, 1), _PIECES)
        ends = np.linspace(0, days.slots, count + 1).astype(int)
        self._pieces = [range(*pair) for pair in pairwise(ends)]
        # An odd stride meets another time of day on each day.
        self._sample = range(0, days.slots, days.slots // _SAMPLE_SLOTS | 1)
        probes = len(days.typical) * (len(days.circuit.relays) + 4) + 2 * _SLOTS_A_BUILD
        run_slots, sample_slots = days.slots + _SLOTS_A_BUILD, len(self._sample) + probes
        self._samples_left = max(_SAMPLED_RUNS * run_slots // sample_slots, 12) + 2
        others = sum(dial.kind != "regcontrol" for dial in dials)
        samples = min(self._samples_left, 4 * others + 6) if others else 0
        self._done, self._expected = 0, (10 if others else 6) * run_slots + samples * sample_slots
        self._patience = days.slots
        if not (written := self.whole({})):
            raise RunError("The feeder as written has a solution in too few slots to be tuned.")
        self.written, self._patience = written, int(written.solved.unsettled.sum())

    def whole(self, settings: Settings) -> Candidate | None:
        return self._runs([settings], self._pieces)[0]

    def sampled(self, candidates: Sequence[Settings]) -> list[Candidate | None]:
        """Return the runs of as many as the budget still allows."""
        candidates = candidates[: self._samples_left]
        self._samples_left -= len(candidates)
        return self._runs(candidates, [self._sample])

    def _runs(
        self, candidates: Sequence[Settings], pieces: Sequence[range]
    ) -> list[Candidate | None]:
        """The pieces are run apart, so that they can be run at once."""
        days, requests, count = self._days, [], len(pieces) + 1
        extremes = [*days.stretched, days.nameplate]
        for settings in candidates:
            lines = [line for line, _ in days.commands(self._dials, settings)]
            patience = self._patience if settings else days.slots
            requests += [TrialRequest(lines, piece, patience=patience) for piece in pieces]
            requests.append(TrialRequest(lines, extremes=extremes, typical=days.typical))
        answers = {}
        for at, answer in self._each(requests):
            answers[at] = answer
            self._done += len(requests[at].slots) + _SLOTS_A_BUILD
            self._advance(1 - math.exp(-2 * self._done / self._expected))
        runs: list[Candidate | None] = []
        for at, settings in enumerate(candidates):
            *in_order, probed = own = [answers[at * count + part] for part in range(count)]
            parts = [answer.solved for answer in own if answer.solved]
            is_solved = probed.gradients and any(answer.solved for answer in in_order)
            runs.append(Candidate(settings, reduce(add, parts), *probed[1:]) if is_solved else None)
        return runs
