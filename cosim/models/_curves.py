"""How inverters on a volt-var curve answer a move of the banks or taps."""

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._scenario import VoltVarSettings
from cosim.models._fixed_point import fixed_point
from cosim.models._local import LocalModel


def on_curves(local: LocalModel, x: Floats, curve: VoltVarSettings) -> Floats:
    """Return `x` with each inverter moved along its curve from where the model has it."""
    controls, slopes, x = local.slopes.controls, local.slopes.terminals, x.copy()
    kvar, kva = controls.kvar, controls.spans[controls.kvar]
    x[kvar] = local.x[kvar]
    unanswered, per_share = local.terminals + slopes @ (x - local.x), slopes[:, kvar] * kva
    steepest = np.abs(np.diff(curve.q_share) / np.diff(curve.v_pu)).max()
    damping = 1 / (1 + steepest * np.abs(per_share).sum(axis=1))
    before = np.interp(local.terminals, curve.v_pu, curve.q_share)

    def step(change: Floats) -> Floats:
        wanted = np.interp(unanswered + per_share @ change, curve.v_pu, curve.q_share) - before
        return np.asarray(change + damping * (wanted - change))

    x[kvar] += kva * fixed_point(step, np.zeros(len(kva)), 1e-6)[0]
    return x
