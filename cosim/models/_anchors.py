"""Admittances that stand in for devices whose current has no other way back.

A floating star point, or a wye device on an ungrounded system, makes the network's matrix singular
in effect. Such a device goes into the matrix, and only its difference from that admittance is
injected. This moves the point that LinDistFlow is taken around, so no other device may get one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cosim.core._admittance import assemble, factorise
from cosim.core._arrays import Complexes, Floats, Ints
from cosim.core._circuit import Circuit

# The voltage that rated currents, all in phase, drive back across a device through the network.
# It is under 1 pu on a weak feeder, and in the thousands where the device floats.
_FLOATING_PU = 10


def anchors(circuit: Circuit, y: Any, across_legs: Any, siemens_per_kva: Floats) -> Any:
    """Return the matrix to add to the network's `y`. It is empty on most feeders."""
    feeder, solve = circuit.feeder, factorise(y)
    others = [np.hypot(each.kw, each.kvar) for each in (feeder.loads, feeder.generators)]
    kva = np.concatenate([*others, feeder.inverters.kva])
    siemens = np.maximum(kva[circuit.legs.device], 1e-3) * siemens_per_kva
    rated_volts = circuit.legs.rated_volts
    echo_volts = np.abs(across_legs @ solve(across_legs.T @ (siemens * rated_volts)))
    legs = sparse.diags_array(np.where(echo_volts > _FLOATING_PU * rated_volts, siemens, 0))
    banks = [(bank.nodes, bank.y_by_steps[-1]) for bank in circuit.banks]
    floating = [bank for bank in banks if _is_floating(solve, *bank, circuit.ground)]
    return across_legs.T @ legs @ across_legs + assemble(floating, circuit.ground)


def _is_floating(
    solve: Callable[[Complexes], Complexes], nodes: Ints, y: Complexes, ground: int
) -> bool:
    own = np.setdiff1d(nodes, [ground])
    joins = nodes[:, None] == own
    amps = np.zeros((ground + 1, len(own)), dtype=complex, order="F")
    amps[own] = joins.T @ y @ joins
    return bool(np.abs(np.linalg.eigvals(solve(amps)[own])).max(initial=0) > _FLOATING_PU)
