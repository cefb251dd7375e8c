"""Loading a feeder without running it."""

import os
from contextlib import closing
from typing import Any

from cosim._scenario_file import load_scenario, master_file
from cosim.feeder import Feeder
from cosim.opendss._build import build_plant
from cosim.opendss._script import read_script
from cosim.scenario import Scenario


def load_feeder(feeder: str | os.PathLike[str] | Scenario, **options: Any) -> Feeder:
    """Return the feeder that a run with these options would control."""
    scenario = load_scenario(feeder, **options)
    with closing(build_plant(read_script(master_file(scenario)), scenario)) as plant:
        return plant.feeder
