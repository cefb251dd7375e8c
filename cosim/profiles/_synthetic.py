"""Synthetic load and sun: seeded Markov chains on a daily shape, made a day of minutes at a time.

The models are our own. The chains and the daily shapes are fitted to the one-minute
autocorrelation, ramps and peak-to-mean ratio of homes and panels in the UMass Smart* data set
(Barker et al., SustKDD 2012). `docs/profiles.md` compares the generated and measured statistics.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from cosim.core._arrays import Bools, Floats, Ints
from cosim.profiles._resample import DAY, MINUTE, average, interpolate, slot_edges
from cosim.profiles._seasons import HOURS, Year, bump

_MINUTES = DAY // MINUTE
# Days of this many loads fit the processor's cache. Those of a large feeder take 150 MB, so a day
# is made and kept as a list of such blocks.
_BLOCK_ROWS = 64
_BLOCK_DRAWS = 2**16


@dataclass(frozen=True)
class _Chain:
    """A Markov chain that draws a new state each minute with chance 1 - exp(-1 / hold_minutes)."""

    stream: int
    """Keeps its random numbers apart from those of the other chains."""
    hold_minutes: float
    """The mean time between draws."""
    state: Callable[[Floats], Floats]
    """Turns uniform numbers into states."""

    def day(self, seed: int, day: int, copies: int) -> Floats:
        """Return a day of independent copies, a row a copy and a column a minute."""
        return next(self.blocks(seed, day, [copies]))

    def blocks(self, seed: int, day: int, counts: list[int]) -> Iterator[Floats]:
        """Yield the rows of `day`, so many at a time."""
        rng, copies = self._rng(seed, day), sum(counts)
        at_midnight = rng.random(copies)
        # A day ends in the state that opens the next, so days join up yet can be made in any order.
        at_end = self._rng(seed, day + 1).random(copies)
        draws = self._draws(rng, copies)
        for begin, end in pairwise(accumulate(counts, initial=0)):
            is_edge = np.unpackbits(draws[begin:end], count=(end - begin) * _MINUTES + 1).view(bool)
            is_edge[::_MINUTES] = True
            edges = is_edge.nonzero()[0]
            midnights = edges.searchsorted(np.arange(0, len(is_edge), _MINUTES))
            uniform = rng.random(len(edges) - 1)
            uniform[midnights[1:] - 1] = at_end[begin:end]
            uniform[midnights[:-1]] = at_midnight[begin:end]
            yield self.state(uniform).repeat(edges[1:] - edges[:-1]).reshape(-1, _MINUTES)

    def _draws(self, rng: np.random.Generator, copies: int) -> NDArray[np.uint8]:
        """Return a bit for each minute of each copy: whether it draws a new state."""
        size = copies * _MINUTES
        draws = np.zeros(size, dtype=np.bool_)
        # Scattering a Poisson number of draws costs far less than a coin toss in every minute.
        count = rng.poisson(size / self.hold_minutes)
        for done in range(0, count, _BLOCK_DRAWS):
            draws[rng.integers(size, size=min(count - done, _BLOCK_DRAWS))] = True
        return np.packbits(draws).reshape(copies, _MINUTES // 8)

    def _rng(self, seed: int, day: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(self.stream, day)))


def _between(low: float, high: float) -> Callable[[Floats], Floats]:
    return lambda uniform: low + (high - low) * uniform


def _appliance(duty: float, power: float) -> Callable[[Floats], Floats]:
    """Off, or for a share `duty` of the time on, at 0.5 to 1 times `power`."""
    return lambda uniform: np.where(uniform < duty, power * (0.5 + 0.5 * uniform / duty), 0.0)


_DAILY_LOAD = 1 - 0.25 * bump(3.5, 2.5) + 0.11 * bump(20.0, 2.0)
_STANDING = _Chain(101, 240, _between(0.17, 1.0))
_SMALL_APPLIANCES = _Chain(102, 7.5, _appliance(0.22, 1.05))
_LARGE_APPLIANCES = _Chain(103, 12.5, _appliance(0.055, 3.6))
_NEIGHBOURHOOD = _Chain(104, 4.3, _between(0.979, 1.021))

_APPLIANCES = (_STANDING, _SMALL_APPLIANCES, _LARGE_APPLIANCES)
_HOME_MEAN = sum(chain.state(np.linspace(0, 1, 10_001)).mean() for chain in _APPLIANCES)
# These three are our own judgement, and are not fitted.
_HOME_KW = 2.0
"""What one home adds to a feeder's peak, and so to nameplate load."""
_HOMES_DRAWN = 4
"""More homes would cost time, and would change only the swing's shape, not its variance."""
_HEADROOM = 1.1
"""With no room above the peak, every service would have to sit at its cap to reach it."""

_DAYLIGHT_HOURS = 13
_WEATHER = _Chain(111, 180, _between(-0.7, 0.8))
_SHARED_CLOUD = _Chain(112, 5, _between(0, 1))
_LOCAL_CLOUD = _Chain(113, 5, _between(0, 1))
_UNDER_LOCAL_CLOUD = _Chain(114, 30, _between(0, 1))
_HAZE = _Chain(115, 5, _between(0.94, 1))
_LOCAL_SHARE = 0.15
_DIFFUSE_LIGHT = 0.15


class _Days:
    """A series that is made a day of minutes at a time, and read by slot."""

    def __init__(self, make_day: Callable[[int], list[Floats]], slot: int) -> None:
        self._make_day = make_day
        self._slot = slot
        self._recent: dict[int, list[Floats]] = {}

    def rows(self, start: int, stop: int) -> Floats:
        # Taking a day's worth at a time bounds the memory when slots are long.
        stride = DAY // self._slot
        parts = [self._part(at, min(at + stride, stop)) for at in range(start, stop, stride)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _part(self, start: int, stop: int) -> Floats:
        if self._slot == MINUTE:
            return self._minutes(start, stop)
        edges = slot_edges(start, stop, self._slot)
        first, last = int(edges[0] // MINUTE), int(edges[-1] // MINUTE) + 1
        times, values = slot_edges(first, last, MINUTE), self._minutes(first, last + 1)
        if self._slot < MINUTE:
            return interpolate(times, values, edges[:-1])
        return average(times, values, edges)

    def _minutes(self, start: int, stop: int) -> Floats:
        parts = []
        for day in range(start // _MINUTES, (stop - 1) // _MINUTES + 1):
            minutes = slice(max(start - day * _MINUTES, 0), stop - day * _MINUTES)
            parts.append(np.concatenate([block[:, minutes] for block in self._day(day)]))
        return np.ascontiguousarray(np.concatenate(parts, axis=1).T)

    def _day(self, day: int) -> list[Floats]:
        if day not in self._recent:
            self._recent = {
                near: rows for near, rows in self._recent.items() if abs(near - day) < 2
            }
            self._recent[day] = self._make_day(day)
        return self._recent[day]


class SyntheticLoad(_Days):
    """Multipliers of nameplate load, with a column for each load, which varies like one home.

    The multiplier of load i in minute t is::

        c D(t) N(t) h_i(t),    h_i = standing load + small appliances + large appliances

    D is the daily shape, N a ripple that all loads share, and each part of h_i an independent
    chain. The scale c is set for each day so that the total peaks at `peak` times nameplate.
    With a `year`, the day is then multiplied by that year's share of a peak day.
    """

    def __init__(
        self, seed: int, nameplate_kw: Floats, peak: float, slot: int, year: Year | None = None
    ) -> None:
        super().__init__(self._day_of_load, slot)
        self._seed, self._year = seed, year
        self._peak = peak
        self.ceiling = np.inf
        sizes = np.abs(nameplate_kw) if nameplate_kw.any() else np.ones(len(nameplate_kw))
        self._weights = sizes / sizes.sum()
        # Slots that do not tile the day and its minutes leave the peak to the single minutes.
        self._peak_minutes = slot // MINUTE if slot % MINUTE == DAY % slot == 0 else 1

    def _day_of_load(self, day: int) -> list[Floats]:
        shared = _DAILY_LOAD * _NEIGHBOURHOOD.day(self._seed, day, 1)
        blocks = [np.multiply(swings, shared, out=swings) for swings in self._swings(day)]
        scale, season = self._scale(blocks), self._year.load(day) if self._year else 1.0
        for block in blocks:
            block *= scale
            block.clip(0, self.ceiling, out=block)
            block *= season
        return blocks

    def _swings(self, day: int) -> Iterator[Floats]:
        return self._homes(day, np.ones(len(self._weights), dtype=np.bool_))

    def _homes(self, day: int, wanted: Bools, batch: int = 0) -> Iterator[Floats]:
        """Yield a home for each wanted row, by block. Homes and batches are independent."""
        counts = [int(wanted[rows].sum()) for rows in _blocks(len(wanted))]
        chains = (replace(c, stream=c.stream + 100 * batch) for c in _APPLIANCES)
        blocks = (chain.blocks(self._seed, day, counts) for chain in chains)
        for homes, *others in zip(*blocks, strict=True):
            for appliances in others:
                homes += appliances
            yield homes

    def _scale(self, blocks: list[Floats]) -> float:
        return float(self._peak / self._totals(blocks).max())

    def _totals(self, blocks: Iterable[Floats]) -> Floats:
        """Return the total in each slot. The blocks may have further axes before the rows."""
        # Not a BLAS product, whose last digit can depend on the number of threads.
        parts = [
            np.einsum("i,...ij->...j", self._weights[rows], block)
            for rows, block in zip(_blocks(len(self._weights)), blocks, strict=True)
        ]
        total = np.sum(parts, axis=0)
        return np.asarray(total.reshape(*total.shape[:-1], -1, self._peak_minutes).mean(axis=-1))


class SizedLoad(SyntheticLoad):
    """Multipliers of nameplate load, in which a larger service varies less, as many homes do.

    A service stands for n = max(kW / _HOME_KW, 1) homes, of which k = min(floor(n), _HOMES_DRAWN)
    are drawn. With m the mean of a home, `SyntheticLoad`'s h_i becomes::

        m + (h_1 + ... + h_k - k m) / sqrt(k n)

    which has the variance of the mean of n homes. The multiplier is then capped at
    max(1, _HEADROOM peak), because nameplate is what the feeder's author found that the service
    draws at peak. A swing far past it would show violations that the feeder does not have.
    """

    def __init__(
        self, seed: int, nameplate_kw: Floats, peak: float, slot: int, year: Year | None = None
    ) -> None:
        super().__init__(seed, nameplate_kw, peak, slot, year)
        self._sizes = np.maximum(np.abs(nameplate_kw) / _HOME_KW, 1)
        self.ceiling = max(1.0, _HEADROOM * peak)

    def _swings(self, day: int) -> Iterator[Floats]:
        """Average a few homes, and narrow their swing to that of all."""
        drawn = np.minimum(np.floor(self._sizes), _HOMES_DRAWN)
        narrowing = 1 / np.sqrt(drawn * self._sizes)
        rest = _HOME_MEAN * (1 - drawn * narrowing)
        batches = (self._homes(day, drawn > batch, batch) for batch in range(int(drawn.max())))
        for rows, loads, *others in zip(_blocks(len(drawn)), *batches, strict=True):
            for batch, homes in enumerate(others, start=1):
                loads[drawn[rows] > batch] += homes
            loads *= narrowing[rows, None]
            loads += rest[rows, None]
            yield loads

    def _scale(self, blocks: list[Floats]) -> float:
        """Scale up until the services under the ceiling make good what the others lose to it."""
        # A slot's total is concave in the scale, so Newton's steps never pass the peak, and one
        # that was taken earlier stays a lower bound on the scale at which that slot reaches it.
        bounds = self._peak / self._totals(blocks)
        while True:
            scale = float(bounds.min())
            _, (reach,) = self._newton(blocks, np.array([bounds.argmin()]), scale)
            near = np.flatnonzero(bounds <= max(reach, scale))
            shortfall, bounds[near] = self._newton(blocks, near, scale)
            if shortfall.min() < 1e-9 * self._peak:
                return scale

    def _newton(self, blocks: list[Floats], slots: Ints, scale: float) -> tuple[Floats, Floats]:
        """Return how far these slots are from the peak at this scale, and each one's next."""
        minutes = (slots[:, None] * self._peak_minutes + np.arange(self._peak_minutes)).ravel()
        ceiling = self.ceiling / scale

        def held_and_over(block: Floats) -> Floats:
            some = block if len(minutes) == _MINUTES else block.take(minutes, axis=1)
            both = np.empty((2, *some.shape))
            some.clip(0, ceiling, out=both[0])
            np.greater_equal(some, ceiling, out=both[1])
            return both

        total, over = scale * self._totals(map(held_and_over, blocks))
        free = total - ceiling * over
        shortfall = self._peak - total
        return shortfall, scale * (1 + shortfall / free)


def _blocks(rows: int) -> list[slice]:
    return [slice(first, first + _BLOCK_ROWS) for first in range(0, rows, _BLOCK_ROWS)]


class SyntheticSun(_Days):
    """Panel output as a share of its rating, with a column for each plant.

    At hour t, from 05:30 to 18:30, the output of plant i is::

        sin(pi (t - 5.5) / 13)^2.2 clip(1 - cloud_i - weather, _DIFFUSE_LIGHT, 1) haze_i

    Cloud, weather and haze are chains. All plants share the weather and one cloud, except that each
    is under a cloud of its own for `_LOCAL_SHARE` of the time. A `year` sets the day's length and
    the height of its noon.
    """

    def __init__(self, seed: int, plants: int, slot: int, year: Year | None = None) -> None:
        super().__init__(self._panels, slot)
        self._seed, self._year = seed, year
        self._plants = plants

    def _panels(self, day: int) -> list[Floats]:
        seed, count = self._seed, self._plants
        local = _UNDER_LOCAL_CLOUD.day(seed, day, count) < _LOCAL_SHARE
        cloud = np.where(local, _LOCAL_CLOUD.day(seed, day, count), _SHARED_CLOUD.day(seed, day, 1))
        light = np.clip(1 - cloud - _WEATHER.day(seed, day, 1), _DIFFUSE_LIGHT, 1)
        hours, noon = self._year.sun(day) if self._year else (_DAYLIGHT_HOURS, 1.0)
        return [noon * clear_sky(HOURS, hours) * light * _HAZE.day(seed, day, count)]


def clear_sky(hour: Floats | float, daylight_hours: float = _DAYLIGHT_HOURS) -> Floats:
    """Return a panel's output at these hours of a clear day, as a share of that at noon."""
    risen = np.clip((hour - (12 - daylight_hours / 2)) / daylight_hours, 0, 1)
    return np.asarray(np.sin(np.pi * risen).round(12) ** 2.2)
