"""A smaller local model, in which plants that move the voltages alike act as one."""

from dataclasses import replace

import numpy as np

from cosim.core._arrays import Floats
from cosim.models._local import LocalModel, Slopes

MOST_POOLS = 20


def pooled(local: LocalModel, lower: Floats, upper: Floats) -> tuple[LocalModel, Floats, Floats]:
    """Return the model and its bounds with a control for each pool, from -1 to 1, and no shedding.

    Every plant of a pool is then at the same place between its limits.
    """
    slopes, controls = local.slopes, local.slopes.controls
    smaller, slow = controls.with_plants(MOST_POOLS), slice(controls.banks.start, None)
    plants = np.arange(controls.kvar.stop)
    basis = np.zeros((controls.count, smaller.count))
    basis[plants, slopes.plant_groups(MOST_POOLS)] = (upper - lower)[plants] / 2
    basis[slow, MOST_POOLS:] = np.eye(smaller.count - MOST_POOLS)
    centre = local.x.copy()
    centre[plants] = (upper + lower)[plants] / 2
    model = replace(
        local,
        slopes=Slopes(
            smaller,
            np.hstack(
                [
                    slopes.v_squared[:, controls.kvar] @ basis[plants, :MOST_POOLS],
                    slopes.v_squared[:, slow],
                ]
            ),
            basis.T @ slopes.hessian @ basis,
            slopes.readings @ basis,
            slopes.terminals @ basis,
            slopes,
        ),
        x=np.append(np.zeros(MOST_POOLS), centre[slow]),
        v_squared=local.v_squared_at(centre),
        cost=local.cost_at(centre),
        gradient=local.gradient_at(centre) @ basis,
        readings=local.readings_at(centre),
    )
    has_room = basis[:, :MOST_POOLS].any(axis=0).astype(float)
    return model, np.append(-has_room, lower[slow]), np.append(has_room, upper[slow])
