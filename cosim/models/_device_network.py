"""A small network as its devices see it: a dense impedance matrix between their nodes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints
from cosim.models._fixed_point import fixed_point
from cosim.models._grid import Grid
from cosim.models._retapping import Solve

_KEPT_STATES = 512


class DeviceNetwork:
    """The AC model's iteration at one set of taps, on the nodes that draw current.

    The passes are those on the whole network, and each is one small product.
    """

    def __init__(self, grid: Grid, solve: Solve) -> None:
        self._grid, legs, circuit = grid, grid.legs, grid.circuit
        at_shunts = [grid.y_anchors.nonzero()[1], *(bank.nodes for bank in circuit.banks)]
        self._shunts = np.setdiff1d(np.concatenate(at_shunts), [circuit.ground])
        others = np.setdiff1d([legs.plus, legs.minus], self._shunts)
        self._nodes = np.concatenate([self._shunts, others])
        position = np.zeros(circuit.ground + 1, dtype=np.int64)
        position[self._nodes] = np.arange(len(self._nodes))
        self._plus, self._minus = position[legs.plus], position[legs.minus]
        amps = np.hstack([grid.into_nodes.toarray(), -np.eye(len(position))[:, self._shunts]])
        self._to_all = np.ascontiguousarray(solve(amps))
        """From the currents that the legs and then the shunts draw, to the node voltages."""
        self._idle = solve(circuit.source_amps + circuit.other_amps)
        self._base = grid.node_scale_volts[self._nodes].astype(complex)
        self._to_own = self._to_all[self._nodes] / self._base[:, None]
        self._own_idle = self._idle[self._nodes] / self._base
        self._y_shunts = lru_cache(_KEPT_STATES)(self._assemble_shunts)

    def iterate(
        self,
        siemens: Callable[[Floats], Complexes],
        steps: Ints,
        start: Complexes,
        tolerance_pu: float,
    ) -> Complexes | None:
        """Return every node's voltage, or None if the passes do not converge."""
        y_shunts, legs = self._y_shunts(steps.tobytes()), len(self._plus)
        drawn = np.empty(legs + len(y_shunts), dtype=complex)
        by_legs, by_shunts = drawn[:legs], drawn[legs:]

        def step(x: Floats) -> Floats:
            volts = x.view(complex) * self._base
            across = volts[self._plus] - volts[self._minus]
            np.multiply(siemens(np.abs(across)), across, by_legs)
            y_shunts.dot(volts[: len(y_shunts)], by_shunts)
            return np.asarray(self._own_idle + self._to_own.dot(drawn)).view(float)

        _, miss = fixed_point(step, (start[self._nodes] / self._base).view(float), tolerance_pu)
        return self._idle + self._to_all.dot(drawn) if miss <= tolerance_pu else None

    def _assemble_shunts(self, steps: bytes) -> Complexes:
        y = self._grid.y_shunt(np.frombuffer(steps, np.int64))
        return np.asarray(y[self._shunts][:, self._shunts].toarray())
