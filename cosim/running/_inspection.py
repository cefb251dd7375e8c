"""Loading a feeder without running it."""

import logging
import os
from contextlib import closing
from typing import Any

from cosim.core._circuit import Circuit
from cosim.core._errors import InputError
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario, master_file
from cosim.opendss.script._script import read_script
from cosim.opendss.simulator._build import build_simulator
from cosim.results._result import Result


def load_feeder(feeder: str | os.PathLike[str] | Scenario, **options: Any) -> Feeder:
    """Return the feeder that a run with these options would control."""
    return load_circuit(load_scenario(feeder, **options)).feeder


def load_circuit(scenario: Scenario) -> Circuit:
    with closing(build_simulator(read_script(master_file(scenario)), scenario)) as simulator:
        return simulator.circuit


def check_same_reference(earlier: Result, circuit: Circuit, refusal: str) -> None:
    """Refuse to go on from a result whose voltages are to ground, if today's are to neutral."""
    if circuit.four_wire and not earlier.summary.get("four_wire"):
        raise InputError(
            f"{refusal}: an earlier release took this four-wire feeder's voltages to ground, and "
            "they are now taken to neutral. Run it again, from the scenario.toml in that folder."
        )
    is_first_release = "four_wire" not in earlier.summary
    own_series = "own shapes" in earlier.summary["load_source"] + earlier.summary["pv_source"]
    shapes = circuit.shapes
    others = circuit.feeder.generators.names or shapes.sources or shapes.heating or shapes.cvr
    if is_first_release and (own_series or others):
        logging.getLogger("cosim").warning(
            f"{earlier.folder} is from a release that did not follow the feeder's shapes and "
            "dispatch as OpenDSS does. What is computed now may not match it."
        )
