"""A smaller local model, in which plants that move the voltages alike act as one."""

from dataclasses import replace

import numpy as np

from cosim.core._arrays import Floats
from cosim.models._local import MOST_POOLS, LocalModel, Slopes


def pooled(
    local: LocalModel, lower: Floats, upper: Floats, with_nodes: bool
) -> tuple[LocalModel, Floats, Floats]:
    """Return the model and its bounds with a control for each pool, from -1 to 1, and no shedding.

    Every plant of a pool is then at the same place between its limits. Without its nodes, which
    are most of the work, the model still has its cost and its relays.
    """
    slopes, controls = local.slopes, local.slopes.controls
    smaller, slow = controls.with_plants(MOST_POOLS), slice(controls.banks.start, None)
    plants = np.arange(controls.kvar.stop)
    basis = np.zeros((controls.count, smaller.count))
    basis[plants, slopes.plant_groups] = (upper - lower)[plants] / 2
    basis[slow, MOST_POOLS:] = np.eye(smaller.count - MOST_POOLS)
    centre = local.x.copy()
    centre[plants] = (upper + lower)[plants] / 2
    nodes = slice(None if with_nodes else 0)
    per_control = slopes.v_squared[nodes]
    per_pool = per_control[:, controls.kvar] @ basis[plants, :MOST_POOLS]
    model = replace(
        local,
        slopes=Slopes(
            smaller,
            np.hstack([per_pool, per_control[:, slow]]),
            basis.T @ slopes.hessian @ basis,
            slopes.readings @ basis,
            slopes.terminals @ basis,
            slopes,
        ),
        x=np.append(np.zeros(MOST_POOLS), centre[slow]),
        v_squared=local.v_squared[nodes] + per_control @ (centre - local.x),
        cost=local.cost_at(centre),
        gradient=local.gradient_at(centre) @ basis,
        readings=local.readings_at(centre),
    )
    has_room = basis[:, :MOST_POOLS].any(axis=0).astype(float)
    return model, np.append(-has_room, lower[slow]), np.append(has_room, upper[slow])
