"""Loading a feeder without running it."""

import os
from contextlib import closing
from typing import Any

from cosim.core._circuit import Circuit
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario, master_file
from cosim.opendss.script._script import read_script
from cosim.opendss.simulator._build import build_simulator


def load_feeder(feeder: str | os.PathLike[str] | Scenario, **options: Any) -> Feeder:
    """Load a feeder without running it.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    **options
        Scenario keys, as for `run`.

    Returns
    -------
    Feeder
        The feeder that a run with these options would control, with any added plants and banks.

    Raises
    ------
    InputError
        If a file or a setting is wrong.
    """
    return load_circuit(load_scenario(feeder, **options)).feeder


def load_circuit(scenario: Scenario) -> Circuit:
    with closing(build_simulator(read_script(master_file(scenario)), scenario)) as simulator:
        return simulator.circuit
