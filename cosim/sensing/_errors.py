"""The errors in what controllers know: of the loads, the network model and the sensors' places.

The error model is our own. Each random draw depends only on the seed, its purpose and the time. So
every controller in a comparison meets the same errors, and a resumed run needs no generator state.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._chance import generator
from cosim.core._circuit import Circuit, Element
from cosim.core._errors import InputError, suggestion
from cosim.core._feeder import Banks, Nodes
from cosim.core._scenario import Scenario
from cosim.sensing._tuning import LOAD_DRIFT_HOURS


def _factors(normal: Floats, deviation: float) -> Floats:
    """Turn standard normal numbers z into log-normal factors, which are always positive.

    factor = exp(s z - s^2 / 2), with s^2 = ln(1 + deviation^2), has a mean of 1 and a standard
    deviation of `deviation`.
    """
    variance = math.log1p(deviation**2)
    return np.exp(math.sqrt(variance) * normal - variance / 2)


class LoadErrors:
    """The ratio of each load's estimated power to its true power, which drifts over time.

    Each load has an independent standard normal z_k every `LOAD_DRIFT_HOURS`. At a share u of the
    way from one to the next,

        z = cos(u pi / 2) z_k + sin(u pi / 2) z_(k+1).

    The squares of the weights add up to 1, so the error is as large between draws as at them. The
    ratio is the log-normal factor of z, with the standard deviation `scenario.load_error`.
    """

    def __init__(self, scenario: Scenario, loads: int) -> None:
        self._deviation = scenario.load_error
        self._draw = lru_cache(2)(
            lambda k: generator(scenario.seed, "sensing load", k).standard_normal(loads)
        )

    def at(self, hour: float) -> Floats:
        """Return each load's ratio at `hour`, which counts from the first day's midnight."""
        draw, part = divmod(hour / LOAD_DRIFT_HOURS, 1)
        weights = math.cos(part * math.pi / 2), math.sin(part * math.pi / 2)
        normal = weights[0] * self._draw(int(draw)) + weights[1] * self._draw(int(draw) + 1)
        return _factors(normal, self._deviation)


def believed_circuit(circuit: Circuit, scenario: Scenario) -> Circuit:
    """Return the circuit as the controllers believe it to be.

    Each line's series impedance and each bank's size is multiplied by its own log-normal factor,
    which is drawn once, with the standard deviation `scenario.impedance_error`.
    """
    if not scenario.impedance_error:
        return circuit

    def draw(purpose: str, count: int) -> Floats:
        normal = generator(scenario.seed, f"sensing {purpose}").standard_normal(count)
        return _factors(normal, scenario.impedance_error)

    lines, sizes = draw("lines", len(circuit.elements)), draw("banks", len(circuit.banks))
    feeder, split = circuit.feeder, len(circuit.feeder.banks.names)
    return replace(
        circuit,
        elements=tuple(map(_with_impedance_times, circuit.elements, lines)),
        banks=tuple(
            replace(bank, y_by_steps=bank.y_by_steps * size)
            for bank, size in zip(circuit.banks, sizes, strict=True)
        ),
        feeder=replace(
            feeder,
            banks=_with_size_times(feeder.banks, sizes[:split]),
            other_banks=_with_size_times(feeder.other_banks, sizes[split:]),
        ),
    )


def _with_impedance_times(element: Element, factor: float) -> Element:
    if not element.is_line:
        return element
    half = len(element.nodes) // 2
    # The off-diagonal block of y is the series admittance, so the line's charging is unchanged.
    change = (1 - 1 / factor) * element.y[:half, half:]
    return replace(element, y=element.y + np.kron([[1, -1], [-1, 1]], change))


def _with_size_times(banks: Banks, factors: Floats) -> Banks:
    return replace(banks, kvar=banks.kvar * factors)


def sensor_nodes(nodes: Nodes, scenario: Scenario) -> Ints:
    """Return the indices of the monitored nodes that have a voltage sensor.

    A share of the nodes is taken from one seeded order, so a larger share includes a smaller one.
    """
    wanted, count = scenario.sensors, len(nodes.names)
    if isinstance(wanted, float):
        order = generator(scenario.seed, "sensing places").permutation(count)
        return order[: max(round(wanted * count), wanted > 0)]
    by_name: dict[str, list[int]] = {}
    for index, node in enumerate(nodes.names):
        for name in (node, node.rpartition(".")[0]):
            by_name.setdefault(name.lower(), []).append(index)
    for name in wanted:
        if name.lower() not in by_name:
            raise InputError(
                f"--sensors has '{name}', which is neither a share from 0 to 1 nor a monitored bus "
                f"or node.{suggestion(name, by_name)}"
            )
    return np.unique(np.concatenate([by_name[name.lower()] for name in wanted]))
