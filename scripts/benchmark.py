"""Measure cosim against OpenDSS itself, side by side, as medians. Run it on an idle machine.

PARTS are any of: loops, socp, jobs, scale, plants, profiles, startup, steps, year, hosting. The
default is the first four.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import click
from _hosting_speed import hosting_speed
from _profile_speed import profile_speed
from _reference_loops import ReferenceLoops
from _startup import startup

import cosim
from cosim.cli._screen import say, show_table
from cosim.core._threads import one_thread
from cosim.running._assembly import assemble
from cosim.running._inputs import read_inputs

PARTS = (
    "loops",
    "socp",
    "jobs",
    "scale",
    "plants",
    "profiles",
    "startup",
    "steps",
    "year",
    "hosting",
)
LARGE = {"add_pv": 100, "regulators": "locked", "capacitors": "fixed"}
# The reference loops take the circuit and the loads of the first case.
CASES: dict[str, dict[str, Any]] = {
    "lindistflow, fixed": {"capacitors": "fixed"},
    "corrected, fixed": {"inverters": "corrected", "capacitors": "fixed"},
    "defaults (dqn)": {},
    "dqn-paper": {"capacitors": "dqn-paper"},
}
LARGE_CASES: dict[str, dict[str, Any]] = {
    "fixed, taps locked": LARGE,
    "defaults, regulators acting": {"add_pv": 100},
    "corrected, taps controlled": {
        "add_pv": 100,
        "inverters": "corrected",
        "regulators": "controlled",
    },
}
PLANT_CASES: dict[str, dict[str, Any]] = {
    "fixed, regulators acting": {"capacitors": "fixed", "regulators": "native"},
    "dqn, regulators acting": {"regulators": "native"},
    "dqn, taps locked": {"regulators": "locked"},
    "energy, taps controlled": {
        "objective": "energy",
        "inverters": "corrected",
        "capacitors": "smoothed",
        "regulators": "controlled",
    },
}


@click.command(help=__doc__)
@click.argument(
    "parts",
    nargs=-1,
    type=click.Choice(PARTS),
)
@click.option(
    "--large-feeder", metavar="FILE", help="A master file, such as the 8500-node feeder's."
)
@click.option("--repeats", default=5, help="Rounds to take the median of (5).")
@click.option("--slots", default=2880, help="Slots in a round on ieee123 (2880).")
def main(parts: tuple[str, ...], large_feeder: str | None, repeats: int, slots: int) -> None:
    say(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    parts = parts or ("loops", "socp", "jobs", "scale")
    with tempfile.TemporaryDirectory() as scratch, one_thread():
        out = Path(scratch, "out")
        if "loops" in parts:
            loops("ieee123", CASES, slots, repeats, out)
            if large_feeder:
                loops(large_feeder, LARGE_CASES, slots // 10, repeats, out)
        if "socp" in parts:
            socp(slots // 20, repeats)
        if "jobs" in parts:
            jobs(repeats, Path(scratch, "study"))
        if "scale" in parts:
            scale(large_feeder, repeats, out)
        if "plants" in parts:
            plants(large_feeder or "ieee123", repeats, out)
        if "profiles" in parts:
            profile_speed(repeats, Path(scratch))
        if "startup" in parts:
            startup(repeats, Path(scratch))
        if "steps" in parts:
            steps(slots, repeats, out)
        if "hosting" in parts:
            hosting_speed("ieee123", "primary", Path(scratch, "hosting"))
            if large_feeder:
                hosting_speed(large_feeder, "three-phase", Path(scratch, "hosting"))
        if "year" in parts:
            seconds, megabytes = command(
                "run", "ieee123", "--slots", 525_600, "--out", out, "--force"
            )
            say(f"A year of minutes on ieee123: {seconds:.0f} s, {megabytes:.0f} MB")


def loops(
    feeder: str, cases: dict[str, dict[str, Any]], slots: int, repeats: int, out: Path
) -> None:
    def ours(options: dict[str, Any]) -> float:
        result = cosim.run(feeder, slots=slots, out=out, force=True, **options)
        return float(result.summary["loop_seconds"]) / slots

    ours(next(iter(cases.values())))
    reference = ReferenceLoops(cosim.load_result(out), slots)
    contenders: dict[str, Callable[[], float]] = {
        "Plain loop": reference.plain,
        "Engine limit": reference.engine_limit,
        "Textbook loop": partial(reference.textbook, max(slots // 100, 1)),
    }
    for name, options in cases.items():
        contenders[f"cosim, {name}"] = partial(ours, options)
    times = defaultdict(list)
    for _ in range(repeats):
        for key, measure in contenders.items():
            times[key].append(measure())
    plain = median(times["Plain loop"])
    rows = [
        (name, f"{median(found) * 1e6:,.0f}", f"{median(found) / plain:.2f}")
        for name, found in times.items()
    ]
    show_table([feeder, "µs a slot", "Plain loops"], rows)


def steps(slots: int, repeats: int, out: Path) -> None:
    """Time a step of a `Simulation` against a slot of a run, in pairs."""

    def ratio(feeder: str, options: dict[str, Any]) -> float:
        run = cosim.run(feeder, slots=slots, out=out, force=True, **options)
        simulation, start = cosim.Simulation(feeder, slots=slots, **options), time.perf_counter()
        while not simulation.done:
            simulation.step()
        return float((time.perf_counter() - start) / run.summary["loop_seconds"])

    cases = {"off, fixed": {"inverters": "off", "capacitors": "fixed"}} | CASES
    feeders = ("sce47", "ieee123")
    rows = [
        (name, *(f"{median(ratio(f, case) for _ in range(repeats)):.2f}" for f in feeders))
        for name, case in cases.items()
    ]
    show_table(["A step over a slot", *feeders], rows)


def socp(slots: int, repeats: int) -> None:
    """Time slots across a day in processor time, with the building of the program."""

    def seconds(feeder: str, inverters: str) -> float:
        options: dict[str, Any] = {"slot_minutes": 10, "interval_slots": 1, "slots": slots}
        inputs = read_inputs(
            cosim.load_scenario(feeder, inverters=inverters, capacitors="random", **options)
        )
        start = time.process_time()
        with assemble(inputs) as parts:
            while not parts.loop.finished:
                parts.loop.run_interval()
        return (time.process_time() - start) / slots

    names = ("corrected", "socp", "socp-relaxed")
    rows = []
    for feeder in ("sce47", "ieee123"):
        rounds = [[seconds(feeder, name) for name in names] for _ in range(repeats)]
        rows.append((feeder, *(f"{median(each) * 1e3:.1f}" for each in zip(*rounds, strict=True))))
    show_table(["ms a slot", *names], rows)


def plants(feeder: str, repeats: int, out: Path) -> None:
    """Time 15 slots at noon with ever more plants, after an interval that includes the set-up."""

    def seconds(count: int, options: dict[str, Any]) -> float:
        times: list[float] = []
        options = options | {"add_pv": count, "start_slot": 720, "slots": 20, "force": True}
        cosim.run(feeder, out=out, progress=lambda *_: times.append(time.process_time()), **options)
        return (times[-1] - times[1]) / 15

    counts = (100, 1000, 2000)
    rows = [
        (name, *(f"{median(seconds(n, case) for _ in range(repeats)) * 1e3:,.0f}" for n in counts))
        for name, case in PLANT_CASES.items()
    ]
    show_table(["ms a slot, by plants", *(f"{count:,}" for count in counts)], rows)


def jobs(repeats: int, out: Path) -> None:
    study = ("compare", "ieee123", "--capacitors", "dqn,random", "--seeds", "0,1,2,3")
    rounds = [
        [command(*study, "--jobs", n, "--out", out, "--force")[0] for n in (1, 2)]
        for _ in range(repeats)
    ]
    one, two = map(median, zip(*rounds, strict=True))
    ratios = [serial / parallel for serial, parallel in rounds]
    say(
        f"A study: {one:.0f} s with --jobs 1, {two:.0f} s with 2: {one / two:.2f}, "
        f"and {min(ratios):.2f} to {max(ratios):.2f} by round"
    )


def scale(large_feeder: str | None, repeats: int, out: Path) -> None:
    say(f"cosim --help: {median(command('--help')[0] for _ in range(repeats)):.2f} s")
    for policy in ("fixed", "dqn"):
        found = []
        for slots in (10_080, 100_800):
            words = ("--capacitors", policy, "--slots", slots, "--out", out, "--force")
            seconds, megabytes = command("run", "ieee123", *words)
            in_loop = json.loads((out / "summary.json").read_text())["loop_seconds"]
            found.append((seconds, in_loop, megabytes))
        whole, loop, memory = (long / short for short, long in zip(*found, strict=True))
        say(
            f"Ten weeks over one, {policy}: time {whole:.1f}, in the loop {loop:.1f}, "
            f"memory {memory:.2f} from {found[0][2]:.0f} MB"
        )
    if large_feeder:
        options = [f"--{key.replace('_', '-')}={value}" for key, value in LARGE.items()]
        large = ("run", large_feeder, *options, "--out", out, "--force")
        say(
            f"{large_feeder}: start-up and one slot {command(*large, '--slots', 1)[0]:.1f} s, "
            f"a day in {command(*large)[1]:.0f} MB"
        )


# A child inherits its parent's peak memory, so a small process starts it and reports.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(*words: object) -> tuple[float, float]:
    """Run cosim, and return its seconds and its peak megabytes. This needs Linux or macOS."""
    line = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "cosim", *map(str, words)]
    seconds, peak = map(float, subprocess.check_output(line).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    main()
