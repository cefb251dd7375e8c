"""The time that a bus's hosting capacity takes, beside bisection over the same hours."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

import cosim
from cosim.cli._screen import say
from cosim.core._scenario import as_written
from cosim.profiles.files._series import NOMINAL_DATE
from cosim.running._inputs import read_inputs
from cosim.study._cases import NO_HARM
from cosim.study.hosting._baseline import high_and_low_days, run_as_written
from cosim.study.hosting._bench import Bench, SlotGroup
from cosim.study.hosting._capacity import PRECISION
from cosim.study.hosting._plant import NewPlant

_SAMPLED_BUSES, _MOST_KW = 8, 20_000


def hosting_speed(feeder: str, buses: str, out: Path) -> None:
    """Time the whole command on one core and on two, and bisection on some of its buses."""
    options = {"buses": buses, "cases": "as-written", "out": out, "force": True}
    start = time.perf_counter()
    found = cosim.host(feeder, jobs=2, **options)  # type: ignore[arg-type]
    seconds, names = time.perf_counter() - start, found.capacities["bus"].tolist()
    sample = names[:: max(len(names) // _SAMPLED_BUSES, 1)]
    times: list[float] = []
    options |= {"buses": sample, "progress": lambda *_: times.append(time.process_time())}
    request = cosim.host(feeder, **options).summary["request"]  # type: ignore[arg-type]
    # The first bus bears the set-up, which bisection is spared too.
    ours, theirs = np.diff(times[1:]).mean(), _bisection(feeder, request, sample[1:])
    say(
        f"{feeder}: {len(names):,} buses in {seconds:,.0f} s with --jobs 2. A bus takes "
        f"{ours:.3f} s of processor time, and bisection {theirs:.2f} s: "
        f"{theirs / ours:.0f} times as long"
    )


def _bisection(feeder: str, request: dict[str, object], buses: list[str]) -> float:
    """Return its seconds a bus. It stops at the first slot that fails, and tries that one first."""
    year = {key: request[key] for key in ("plants", "seasons", "slot_minutes", "default_days")}
    inputs = read_inputs(as_written(cosim.load_scenario(feeder, **NO_HARM, **year)))
    days = high_and_low_days(inputs.scenario, NOMINAL_DATE.date())
    followed = np.ones(len(cosim.load_feeder(inputs.scenario).inverters.names), dtype=bool)
    baseline, plant = (
        run_as_written(inputs, days, followed)[0],
        NewPlant(inputs.scenario, False, False),
    )
    with closing(Bench(baseline, 0.03)) as bench:
        slots = SlotGroup(bench, [start for start in baseline.starts if start.sun > 0]).slots
        start = time.process_time()
        for bus in buses:
            bench.connect(bus)
            per_unit, low, high = bench.sensitivities(slots[0]), 0.0, float(_MOST_KW)
            while high - low > max(PRECISION * high, 0.1):
                size = (low + high) / 2
                for at, slot in enumerate(slots):
                    if bench.outcome(slot, plant, size, per_unit).worst > 0:
                        slots.insert(0, slots.pop(at))
                        high = size
                        break
                else:
                    low = size
        return (time.process_time() - start) / len(buses)
