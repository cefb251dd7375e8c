"""Searching for settings on some days. A linear program proposes, and OpenDSS confirms.

The regulators go first. Each bank and curve then tries a few other settings on a sample of the
slots, with the regulators taken to follow, and if any is kept the regulators go again.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.opendss.circuit._dials import Dial
from cosim.study._pool import Each
from cosim.study.tuning._days import Days
from cosim.study.tuning._judge import CAUTIOUS, SLACK, USUAL, Caution, Judge
from cosim.study.tuning._moves import FIRST_CENTRES_PU, curve_about, curve_moves, threshold_moves
from cosim.study.tuning._program import Limits, Program
from cosim.study.tuning._runner import Runner
from cosim.study.tuning._settings import CURVE_KINDS, Settings, values_of, with_values
from cosim.study.tuning._trial import Candidate

_REACH_VOLTS = (10, 3, 1.5, 1, 1, 1)
"""How far each round may move a set voltage."""
_NEARLY = 0.7
"""Set voltages are tried alone if what is safe saves less than this share of what is not."""
_FOLLOWED_SHARE = 0.004
"""A bank's thresholds stay where its voltage moves by less than this."""
_FAILURES = 3
"""A regulator whose zone has had the worst new violation so often is left as it was."""


class SettingsSearch:
    def __init__(
        self, days: Days, dials: Sequence[Dial], each: Each, advance: Callable[[float], None]
    ) -> None:
        """`advance` takes the share of the search that is done."""
        self._circuit, self._days = days.circuit, days
        self._runner = Runner(days, dials, each, advance)
        self._judge = Judge(days, self._runner.written)
        self._regulators = [dial for dial in dials if dial.kind == "regcontrol"]
        self._others = [dial for dial in dials if dial.kind != "regcontrol"]

    def ladder(self) -> list[Settings]:
        """Return the best settings that do no harm on these days, and then more cautious ones."""
        judge = self._judge
        runs = [*self._refined(judge.written, USUAL, _REACH_VOLTS)]
        best, gain = judge.best(runs), judge.gain
        if gain(best) < _NEARLY * max(map(gain, runs), default=math.inf):
            # Set voltages alone hardly change how the taps move, and so may be all that is safe.
            plain = [_with_vreg_alone(dial) for dial in self._regulators]
            runs = [*self._refined(judge.written, USUAL, _REACH_VOLTS[:3], plain)]
            best = judge.best([best, *runs])
        moved = self._with_others(best.settings) if self._others else best.settings
        if moved != best.settings and (first := self._runner.whole(moved)):
            best = judge.best([best, first, *self._refined(first, USUAL, _REACH_VOLTS[1:4])])
        if best is judge.written:
            return []
        ladder = [best]
        for caution in CAUTIOUS:
            run = judge.best([*self._refined(ladder[-1], caution, _REACH_VOLTS[1:3])])
            if run is not judge.written:
                # More cautious settings that also save more leave no place for the last ones.
                ladder = [best, *(other for other in ladder[1:] if gain(other) > gain(run)), run]
        return [run.settings for run in ladder]

    def _refined(
        self, run: Candidate, caution: Caution, reaches: Sequence[float], dials: Sequence[Dial] = ()
    ) -> Iterator[Candidate]:
        """Yield runs, each with the regulators' settings that are proposed from the one before."""
        limits, tried = self._judge.limits(caution), [run.settings]
        dials, earlier, blamed = dials or self._regulators, None, Counter[int]()
        for reach in reaches if self._regulators else ():
            program = Program(dials, self._circuit, run, limits)
            over = run.solved.worst - self._judge.allowed
            if over.max() > 0:
                blamed[program.zone_of(*divmod(int(over.argmax()), over.shape[1]))] += 1
            # A zone that only just keeps its limits as written may do so with no other settings.
            if put_back := [zone for zone, count in blamed.items() if count >= _FAILURES]:
                program = Program(dials, self._circuit, run, limits, put_back)
            elif earlier:
                program.remember(earlier)
            earlier, (settings, cost) = program, program.propose(reach)
            settings = self._with_banks_following(settings, program, run)
            has_ended = len(tried) > 1 and cost > run.total("cost") - 3 * limits.worth
            spares_taps = run.total("tap_steps") <= SLACK * limits.tap_steps + 1
            if settings in tried or (has_ended and spares_taps and self._judge.is_harmless(run)):
                return
            tried.append(settings)
            # A run in which the controls hunt is no guide, so the next reach is from the same one.
            found = self._runner.whole(settings)
            if found and self._judge.is_as_settled(found):
                yield (run := found)

    def _with_banks_following(
        self, settings: Settings, program: Program, run: Candidate
    ) -> Settings:
        """Move thresholds of voltage with the voltage, so that the banks switch as they did."""
        feeder = self._circuit.feeder
        bus_of = np.array([name.rpartition(".")[0] for name in feeder.nodes.names])
        for dial in (dial for dial in self._others if dial.unit == "V"):
            bus = (feeder.banks.buses + feeder.other_banks.buses)[dial.index]
            now = values_of(settings, dial)
            if len(nodes := np.flatnonzero(bus_of == bus)):
                volts = program.rise_pu(settings, len(bus_of) + nodes) * now["ONsetting"]
                for moved in threshold_moves(dial, now, run.bank_rise_pu[dial.index], volts):
                    if abs(volts) > _FOLLOWED_SHARE * now["ONsetting"]:
                        settings = with_values(settings, dial, moved)
        return settings

    def _with_others(self, settings: Settings) -> Settings:
        """Return the settings with each move of a bank or a curve that is worth making."""
        written, run = self._runner.sampled([{}, settings])
        if not (written and run):
            return settings
        judge = Judge(self._days, written)
        limits = judge.limits(USUAL)._replace(tap_steps=1e9)

        def score(run: Candidate | None) -> float:
            if not run or not judge.spares_banks(run):
                return math.inf
            return self._score(run, limits) + limits.worth * len(run.settings)

        def best_of(candidates: list[Settings]) -> tuple[float, Settings]:
            new = [each for each in candidates if each != settings]
            scores = zip(map(score, self._runner.sampled(new)), new, strict=False)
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

    def _score(self, run: Candidate, limits: Limits) -> float:
        """Return a run's cost once the regulators have followed, with a charge for any excess."""
        if self._regulators:
            program = Program(self._regulators, self._circuit, run, limits)
            return program.least_cost(_REACH_VOLTS[1])
        is_inside = (run.solved.worst <= limits.wanted + 0.5).all()
        return run.total("cost") if is_inside else math.inf


def _with_vreg_alone(dial: Dial) -> Dial:
    """A band that is narrower than a step must still be widened."""
    keys = ["vreg"] if dial.was["band"] > dial.step else ["vreg", "band"]
    return replace(dial, was={key: dial.was[key] for key in keys})
