"""Searching for settings on some days. A linear program proposes, and OpenDSS confirms.

The regulators go first. Each bank and curve then tries a few other settings on a sample of the
slots, with the regulators taken to follow, and if any is kept the regulators go again.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._errors import RunError
from cosim.models._yardstick import allowed_steps
from cosim.opendss.circuit._dials import Dial
from cosim.study._pool import Each
from cosim.study.tuning._days import Days
from cosim.study.tuning._moves import FIRST_CENTRES_PU, curve_about, curve_moves, threshold_moves
from cosim.study.tuning._program import Limits, Program
from cosim.study.tuning._settings import CURVE_KINDS, Settings, values_of, with_values
from cosim.study.tuning._trial import LIGHTEST, NAMEPLATE, Request, Run


class _Caution(NamedTuple):
    """What is kept in hand for other days."""

    margin: float
    """Inside each limit, as the effect of so many thousandths of a pu."""
    steps: float
    """The share of the tap steps as written that may be made."""


# The first was chosen on synthetic load. The others are for when it fails on the judged days.
_USUAL, *_CAUTIOUS = _Caution(1.5, 0.7), _Caution(4.5, 0.5), _Caution(9, 0.45)
_PER_MARGIN = {"loading": 0.1, "unbalance": 1 / 3}
"""How many of their own tolerances these move for 0.001 pu."""
_SLACK = 1.2
"""A run may make so many times the tap steps that were aimed at."""
_REACH_VOLTS = (10, 3, 1.5, 1, 1, 1)
"""How far each round may move a set voltage."""
_NEARLY, _FOLLOWED_SHARE = 0.7, 0.004
_FAILURES = 3
"""A regulator whose zone has had the worst new violation so often is left as it was."""
_WORTH = {"energy": 1e-4, "losses": 2e-3, "deviation": 2e-3}
"""The least saving for a setting, as a share of the load's energy or else of the cost."""
_SAMPLE_SLOTS, _PIECES, _LEAST_PIECE = 96, 4, 288
_SAMPLED_RUNS, _SLOTS_A_BUILD = 20, 40
"""The samples may cost as much as so many runs. Loading a feeder costs about so many slots."""


class Search:
    def __init__(
        self, days: Days, dials: Sequence[Dial], each: Each, advance: Callable[[float], None]
    ) -> None:
        """`advance` takes the share of the search that is done."""
        self._days, self._dials, self._each, self._advance = days, dials, each, advance
        self._regulators = [dial for dial in dials if dial.kind == "regcontrol"]
        self._others = [dial for dial in dials if dial.kind != "regcontrol"]
        every = range(days.slots)
        count = min(max(days.slots // _LEAST_PIECE, 1), _PIECES)
        ends = np.linspace(0, days.slots, count + 1).astype(int)
        self._pieces = [every[ends[at] : ends[at + 1]] for at in range(count)]
        # An odd stride meets another time of day on each day.
        self._sample = every[:: days.slots // _SAMPLE_SLOTS | 1]
        probes = len(days.typical) * (len(days.circuit.relays) + 4) + 2 * _SLOTS_A_BUILD
        run_slots, sample_slots = days.slots + _SLOTS_A_BUILD, len(self._sample) + probes
        self._samples_left = max(_SAMPLED_RUNS * run_slots // sample_slots, 12)
        samples = min(self._samples_left, 4 * len(self._others) + 6) if self._others else 0
        runs = (2 if self._others else 1) * 4 + 2
        self._done, self._expected = 0, runs * run_slots + samples * sample_slots

    def ladder(self) -> list[Settings]:
        """Return the best settings that do no harm on these days, and then more cautious ones."""
        self._written = self._run({})
        runs = [*self._refined(self._written, _USUAL, _REACH_VOLTS)]
        best, gain = self._best(runs), partial(_gain, self._written)
        if gain(best) < _NEARLY * max(map(gain, runs), default=math.inf):
            # Set voltages alone hardly change how the taps move, and so may be all that is safe.
            plain = [_with_vreg_alone(dial) for dial in self._regulators]
            runs = [*self._refined(self._written, _USUAL, _REACH_VOLTS[:3], plain)]
            best = self._best([best, *runs])
        if self._others and (moved := self._with_others(best.settings)) != best.settings:
            first = self._run(moved)
            best = self._best([best, first, *self._refined(first, _USUAL, _REACH_VOLTS[1:4])])
        if best is self._written:
            return []
        ladder = [best]
        for caution in _CAUTIOUS:
            run = self._best([*self._refined(ladder[-1], caution, _REACH_VOLTS[1:3])])
            if run is not self._written:
                # More cautious settings that also save more leave no place for the last ones.
                ladder = [best, *(other for other in ladder[1:] if gain(other) > gain(run)), run]
        return [run.settings for run in ladder]

    def _refined(
        self, run: Run, caution: _Caution, reaches: Sequence[float], dials: Sequence[Dial] = ()
    ) -> Iterator[Run]:
        """Yield runs, each with the regulators' settings that are proposed from the one before."""
        limits, tried = self._limits(self._written, caution), [run.settings]
        earlier, blamed = None, Counter[int]()
        for reach in reaches if self._regulators else ():
            program = Program(dials or self._regulators, self._days.circuit, run, limits)
            over = run.solved.worst - self._allowed(self._written)
            if over.max() > 0:
                blamed[program.zone_of(*divmod(int(over.argmax()), over.shape[1]))] += 1
            # A zone that only just keeps its limits as written may do so with no other settings.
            if put_back := [zone for zone, count in blamed.items() if count >= _FAILURES]:
                program = Program(
                    dials or self._regulators, self._days.circuit, run, limits, put_back
                )
            elif earlier:
                program.remember(earlier)
            earlier, (settings, cost) = program, program.propose(reach)
            settings = self._with_banks_following(settings, program, run)
            has_ended = len(tried) > 1 and cost > run.total("cost") - 3 * limits.worth
            spares_taps = run.total("tap_steps") <= _SLACK * limits.tap_steps + 1
            if settings in tried or (has_ended and spares_taps and self._is_harmless(run)):
                return
            tried.append(settings)
            # A run in which the controls hunt is no guide, so the next reach is from the same one.
            found = self._runs([settings], self._pieces)[0]
            if found and _is_as_settled(found, self._written):
                yield (run := found)

    def _with_banks_following(self, settings: Settings, program: Program, run: Run) -> Settings:
        """Move thresholds of voltage with the voltage, so that the banks switch as they did."""
        feeder = self._days.circuit.feeder
        bus_of = np.array([name.rpartition(".")[0] for name in feeder.nodes.names])
        for dial in (dial for dial in self._others if dial.unit == "V"):
            bus, now = (
                (feeder.banks.buses + feeder.other_banks.buses)[dial.index],
                values_of(settings, dial),
            )
            if len(nodes := np.flatnonzero(bus_of == bus)):
                volts = program.rise_pu(settings, len(bus_of) + nodes) * now["ONsetting"]
                for moved in threshold_moves(dial, now, run.bank_rise_pu[dial.index], volts):
                    if abs(volts) > _FOLLOWED_SHARE * now["ONsetting"]:
                        settings = with_values(settings, dial, moved)
        return settings

    def _with_others(self, settings: Settings) -> Settings:
        """Return the settings with each move of a bank or a curve that is worth making."""
        written, run = self._runs([{}, settings], [self._sample])
        if not (written and run):
            return settings
        limits = self._limits(written, _USUAL)._replace(tap_steps=1e9)

        def score(run: Run | None) -> float:
            if not run or not self._wears_as_allowed(run, written):
                return math.inf
            return self._score(run, limits) + limits.worth * len(run.settings)

        def best_of(candidates: list[Settings]) -> tuple[float, Settings]:
            new = [each for each in candidates if each != settings][: self._samples_left]
            self._samples_left -= len(new)
            scores = zip(map(score, self._runs(new, [self._sample])), new, strict=True)
            return min([(least, settings), *scores], key=lambda pair: pair[0])

        least = score(run)
        if curves := [dial for dial in self._others if dial.kind in CURVE_KINDS]:
            alike = [settings] * len(FIRST_CENTRES_PU)
            for dial in curves:
                pairs = zip(alike, FIRST_CENTRES_PU, strict=True)
                alike = [with_values(own, dial, curve_about(dial, centre)) for own, centre in pairs]
            least, settings = best_of(alike)
        for dial in self._others:
            now = values_of(settings, dial)
            if dial.kind in CURVE_KINDS:
                moves = [dial.was, *curve_moves(dial, now)]
            else:
                moves = [dial.was, *threshold_moves(dial, now, run.bank_rise_pu[dial.index])]
            least, settings = best_of([with_values(settings, dial, move) for move in moves])
        return settings

    def _score(self, run: Run, limits: Limits) -> float:
        """Return a run's cost once the regulators have followed, with a charge for any excess."""
        if self._regulators:
            program = Program(self._regulators, self._days.circuit, run, limits)
            return program.least_cost(_REACH_VOLTS[1])
        is_inside = (run.solved.worst <= limits.wanted + 0.5).all()
        return run.total("cost") if is_inside else math.inf

    def _limits(self, written: Run, caution: _Caution) -> Limits:
        """At each level of load, keep the margin, or else be no worse than as written."""
        scenario = self._days.inputs.scenario
        load_kwh = written.total("load_kw") * scenario.slot_minutes / 60
        scale = load_kwh if scenario.objective == "energy" else written.total("cost")
        margins = np.full((len(written.solved.worst), 1), caution.margin, dtype=float)
        margins[NAMEPLATE:] -= _USUAL.margin  # The extremes are already past the data.
        kinds = self._days.criteria.kinds
        per_margin = np.select([kinds == kind for kind in _PER_MARGIN], [*_PER_MARGIN.values()], 1)
        wanted = np.maximum(written.solved.worst + 0.5, -margins * per_margin)
        # Compensation that is fitted to light load must not raise the voltage too far at heavy.
        wanted[NAMEPLATE, kinds != "overvoltage"] = np.inf
        steps = written.total("tap_steps")
        return Limits(
            wanted=wanted,
            allowed=np.maximum(self._allowed(written) - 0.5, wanted),
            tap_steps=max(caution.steps * steps, min(steps, len(self._regulators))),
            worth=max(_WORTH[scenario.objective] * abs(scale), 1e-12),
        )

    def _allowed(self, written: Run) -> Floats:
        """Return the most excess of each criterion, for the data and for the extremes."""
        allowed = np.full(written.solved.worst.shape, np.inf)
        for levels in (slice(NAMEPLATE), slice(LIGHTEST, None)):
            allowed[levels] = self._days.criteria.allowed(written.solved.worst[levels].max(axis=0))
        # What is inside its limit as written must stay so. The tolerance is for the other days.
        return np.where(allowed > 1, allowed, 0)

    def _best(self, runs: Sequence[Run]) -> Run:
        worth = self._limits(self._written, _USUAL).worth
        harmless = [self._written, *filter(self._is_harmless, runs)]
        return min(harmless, key=lambda run: run.total("cost") + worth * len(run.settings))

    def _is_harmless(self, run: Run) -> bool:
        written, days = self._written, self._days
        if (run.solved.worst > self._allowed(written)).any():
            return False
        was, regulators = written.total("tap_steps"), len(days.circuit.relays)
        few = min(was + regulators, allowed_steps(0, regulators, days.minutes) / 2)
        steps = max(_SLACK * _USUAL.steps * was, few)
        keeps_band = run.total("nodes_outside") <= written.total("nodes_outside")
        return (
            keeps_band and run.total("tap_steps") <= steps and self._wears_as_allowed(run, written)
        )

    def _wears_as_allowed(self, run: Run, written: Run) -> bool:
        """Return whether the same slots are solved, and no control hunts or overworks a bank."""
        banks, minutes = len(self._days.circuit.moving_banks), self._days.minutes
        allowed = allowed_steps(int(written.total("bank_operations")), banks, minutes)
        return _is_as_settled(run, written) and run.total("bank_operations") <= allowed

    def _run(self, settings: Settings) -> Run:
        if run := self._runs([settings], self._pieces)[0]:
            return run
        if settings:
            return self._written
        raise RunError(
            "The power flow of the feeder as written converges in too few slots to tune."
        )

    def _runs(self, candidates: Sequence[Settings], pieces: Sequence[range]) -> list[Run | None]:
        """Run each candidate. The pieces are run apart, so that they can be run at once."""
        days, requests = self._days, []
        patience = self._written.solved.unsettled.sum() if any(candidates) else days.slots
        for settings in candidates:
            lines = [line for line, _ in days.commands(self._dials, settings)]
            requests += [Request(lines, piece, patience=patience) for piece in pieces]
            requests.append(
                Request(lines, extremes=[*days.stretched, days.nameplate], typical=days.typical)
            )
        answers = {}
        for at, answers[at] in self._each(requests):
            self._done += len(requests[at].slots) + _SLOTS_A_BUILD
            self._advance(1 - math.exp(-2 * self._done / self._expected))
        runs: list[Run | None] = []
        for first, settings in zip(
            range(0, len(requests), len(pieces) + 1), candidates, strict=True
        ):
            own = [answers[first + at] for at in range(len(pieces) + 1)]
            parts = [answer.solved for answer in own if answer.solved]
            is_solved = own[-1].gradients and any(answer.solved for answer in own[:-1])
            runs.append(Run(settings, reduce(add, parts), *own[-1][1:]) if is_solved else None)
        return runs


def _gain(written: Run, run: Run) -> float:
    return written.total("cost") - run.total("cost")


def _with_vreg_alone(dial: Dial) -> Dial:
    """A band that is narrower than a step must still be widened."""
    keys = ["vreg"] if dial.was["band"] > dial.step else ["vreg", "band"]
    return replace(dial, was={key: dial.was[key] for key in keys})


def _is_as_settled(run: Run, written: Run) -> bool:
    has_same_slots = np.array_equal(run.solved.index, written.solved.index)
    return has_same_slots and run.solved.unsettled.sum() <= written.solved.unsettled.sum()
