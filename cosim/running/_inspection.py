"""Loading a feeder, or its model, without running it."""

import os
from contextlib import closing
from typing import Any

from cosim.core._circuit import Circuit
from cosim.core._feeder import Feeder
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import load_scenario
from cosim.models._lindistflow import LinearModels
from cosim.models._model import Model
from cosim.opendss.script._script import script_of
from cosim.opendss.simulator._build import build_simulator
from cosim.sensing._errors import believed_circuit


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


def load_model(feeder: str | os.PathLike[str] | Scenario, **options: Any) -> Model:
    """Load the model on which controllers decide, to solve or linearise any slot.

    Parameters
    ----------
    feeder : str, path or Scenario
        As for `run`.
    **options
        Scenario keys, as for `run`. With `impedance_error`, the model has those errors.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If a file or a setting is wrong.
    """
    scenario = load_scenario(feeder, **options)
    return Model(LinearModels(believed_circuit(load_circuit(scenario), scenario)))


def load_circuit(scenario: Scenario) -> Circuit:
    with closing(build_simulator(script_of(scenario), scenario)) as simulator:
        return simulator.circuit
