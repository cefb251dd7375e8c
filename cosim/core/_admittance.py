"""Assembling and factorising a nodal admittance matrix. Ground is its last node, held at 0 V."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.core._errors import InputError

# Keeps the matrix regular where an island or an open phase has no path to ground. We chose it
# too small to matter: at 10 kV it draws a milliwatt.
_LEAK_SIEMENS = 1e-11


class Stack(NamedTuple):
    """The primitive matrices of one size, with their places among all, and their nodes."""

    positions: Ints
    nodes: Ints
    y: Complexes

    def only(self, wanted: Bools) -> "Stack":
        """`wanted` has an entry for each place."""
        rows = wanted[self.positions]
        return Stack(self.positions[rows], self.nodes[rows], self.y[rows])


def by_size(nodes: Sequence[Ints], matrices: Sequence[Complexes]) -> list[Stack]:
    sizes, stacks = np.array([*map(len, nodes)]), []
    for size in dict.fromkeys(sizes.tolist()):
        positions = np.flatnonzero(sizes == size)
        at = positions.tolist()
        stacks.append(
            Stack(positions, np.array([nodes[i] for i in at]), np.array([matrices[i] for i in at]))
        )
    return stacks


def assemble(blocks: Iterable[tuple[Ints, Complexes]], ground: int) -> Any:
    """Return the sparse sum of primitive matrices, each given with its nodes."""
    pairs = list(blocks)
    return assemble_stacks(by_size([nodes for nodes, _ in pairs], [y for _, y in pairs]), ground)


def assemble_stacks(stacks: Iterable[Stack], ground: int) -> Any:
    total = sparse.csc_array((ground + 1, ground + 1), dtype=complex)
    for _, nodes, y in stacks:
        size, values = nodes.shape[1], y.ravel()
        rows, columns = np.repeat(nodes, size, axis=1).ravel(), np.tile(nodes, size).ravel()
        keep = (rows != ground) & (columns != ground) & (values != 0)
        total += sparse.csc_array((values[keep], (rows[keep], columns[keep])), shape=total.shape)
    return total


def factorise(y: Any) -> Callable[[Complexes | Floats], Complexes]:
    """Return the function that turns injected currents into voltages, by sparse LU."""
    diagonal = np.where(y.diagonal() == 0, _LEAK_SIEMENS, _LEAK_SIEMENS / 100)
    # Round-off swallows a fixed leak beside the admittance of a switch.
    for share in (0, 1e-15, 1e-13):
        with suppress(RuntimeError):
            lu = splu(
                sparse.csc_array(y.T + sparse.diags_array(diagonal + share * y.diagonal())),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                panel_size=1,
            )
            # SuperLU's transposed solve is the faster one, so it factorises the transpose.
            return partial(lu.solve, trans="T")
    raise InputError("The network's admittance matrix is singular. Check its impedances.")


def incidence(plus: Ints, minus: Ints, ground: int) -> Any:
    """Return the sparse matrix that takes node voltages to `v[plus] - v[minus]`."""
    nodes = np.concatenate([plus, minus])
    rows = np.tile(np.arange(len(plus)), 2)
    signs = np.repeat([1.0, -1.0], len(plus))
    keep = nodes != ground
    return sparse.csr_array((signs[keep], (rows[keep], nodes[keep])), shape=(len(plus), ground + 1))
