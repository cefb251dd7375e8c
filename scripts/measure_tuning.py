"""Halve and double each tuning constant of the optimiser and the controllers, on synthetic load.

For each, it prints the largest rise and fall of `cost_total` over the cases that use it, and the
largest change in the number of tap steps and bank operations. NAMES limits it to some constants.
"""

import tempfile
from collections import defaultdict
from types import ModuleType
from typing import Any

import click

import cosim
from cosim.cli._screen import show_table
from cosim.control import _tuning as control
from cosim.optimisation import _tuning as optimisation

MIDDAY = {"feeder": "ieee123", "start_slot": 600, "slots": 240, "capacitors": "smoothed"}
DAYS = {"feeder": "sce47", "slots": 576, "slot_minutes": 5, "interval_slots": 1}
CONTROLLED = MIDDAY | {"regulators": "controlled", "inverters": "corrected"}
ENERGY = CONTROLLED | {"objective": "energy", "slot_minutes": 5, "start_slot": 0}
FIELD = {"inverters": "feedback", "delay_slots": 2, "load_error": 0.2, "sensors": 0.1}
CASES: dict[str, dict[str, Any]] = {
    "native taps": MIDDAY | {"regulators": "native"},
    "many plants": MIDDAY | {"regulators": "native", "add_pv": 40, "slots": 120},
    "controlled taps": CONTROLLED,
    "energy": ENERGY,
    "energy, uncertain": ENERGY | FIELD,
    "curtailment": MIDDAY | {"capacitors": "fixed", "curtail": True, "v_max_pu": 1.01},
    "dqn, daily limit": DAYS | {"max_daily_operations": 2},
    "smoothed, priced": DAYS
    | {"capacitors": "smoothed", "inverters": "corrected", "switch_cost": 1e-3},
    "oracle": CONTROLLED | {"capacitors": "oracle", "slots": 60},
}
# These define the prices and the band's penalty, and so the cost itself.
DEFINITIONS = ("TAP_STEP", "KW_PER_PU", "PRICED_MINUTES", "BAND_TOLERANCE")


def outcome(case: str) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        summary = cosim.run(out=folder, force=True, voltages_every=10**6, **CASES[case]).summary
    return summary["cost_total"], summary["tap_operations"] + summary["switches"]


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    users: dict[str, set[str]] = defaultdict(set)
    usual: dict[str, tuple[float, int]] = {}

    class Watched(ModuleType):
        def __getattribute__(self, name: str) -> Any:
            users[name].add(case)
            return super().__getattribute__(name)

    for case in CASES:
        control.__class__ = optimisation.__class__ = Watched
        usual[case] = outcome(case)
    control.__class__ = optimisation.__class__ = ModuleType

    rows = []
    for module in (optimisation, control):
        for name, value in list(vars(module).items()):
            is_wanted = name in names if names else not any(part in name for part in DEFINITIONS)
            if not (is_wanted and isinstance(value, int | float) and users[name]):
                continue
            costs, steps = [0.0], [0]
            for factor in (0.5, 2):
                setattr(module, name, type(value)(factor * value))
                for used_by in users[name]:
                    cost, moves = outcome(used_by)
                    costs.append(cost / usual[used_by][0] - 1)
                    steps.append(moves - usual[used_by][1])
            setattr(module, name, value)
            rows.append(
                (
                    name,
                    f"{value:g}",
                    f"{max(costs):+.2%}",
                    f"{min(costs):+.2%}",
                    f"{max(steps, key=abs):+}",
                )
            )
    show_table(["Constant", "Value", "Cost rises", "Cost falls", "Steps"], rows)


if __name__ == "__main__":
    main()
