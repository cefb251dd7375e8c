"""The errors in what controllers know.

Each draw depends on the seed, its purpose and the time alone. So every controller in a comparison
meets the same errors, and a resumed run needs no generator's state.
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

DRIFT_HOURS = 4.0
"""A load's error is drawn afresh this often, and moves smoothly between the draws."""


def _factors(normal: Floats, deviation: float) -> Floats:
    """Return log-normal factors, which stay positive, of mean 1 and this standard deviation."""
    variance = math.log1p(deviation**2)
    return np.exp(math.sqrt(variance) * normal - variance / 2)


class LoadErrors:
    """Each load's estimate over its true power."""

    def __init__(self, scenario: Scenario, loads: int) -> None:
        self._deviation = scenario.load_error
        self._draw = lru_cache(2)(
            lambda k: generator(scenario.seed, "sensing load", k).standard_normal(loads)
        )

    def at(self, hour: float) -> Floats:
        draw, part = divmod(hour / DRIFT_HOURS, 1)
        # The weights' squares add up to 1, so the error is as large between draws as at them.
        weights = math.cos(part * math.pi / 2), math.sin(part * math.pi / 2)
        normal = weights[0] * self._draw(int(draw)) + weights[1] * self._draw(int(draw) + 1)
        return _factors(normal, self._deviation)


def believed_circuit(circuit: Circuit, scenario: Scenario) -> Circuit:
    """Return the circuit with an error in each line's series impedance and each bank's size."""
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
    # The block between the two ends holds the series part alone, without the line's charging.
    change = (1 - 1 / factor) * element.y[:half, half:]
    return replace(element, y=element.y + np.kron([[1, -1], [-1, 1]], change))


def _with_size_times(banks: Banks, factors: Floats) -> Banks:
    return replace(banks, kvar=banks.kvar * factors)


def sensor_nodes(nodes: Nodes, scenario: Scenario) -> Ints:
    """Return the monitored nodes that have a sensor. A larger share adds to a smaller one's."""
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
