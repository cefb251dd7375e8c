"""The volt-var curve of IEEE 1547-2018, and the steady state of inverters that follow it."""

from collections.abc import Callable

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._scenario import VoltVarSettings
from cosim.models._fixed_point import fixed_point


def q_share(curve: VoltVarSettings, v_pu: Floats) -> Floats:
    """Return the reactive power at each terminal voltage, as a share of rated kVA."""
    return np.asarray(np.interp(v_pu, curve.v_pu, curve.q_share))


def steady_state(
    curve: VoltVarSettings,
    response: Callable[[Floats], Floats],
    swing_pu: Floats,
    start: Floats,
    tolerance: float,
) -> Floats:
    """Solve q = response(q) by damped steps from `start`. All are in shares of rated kVA.

    `swing_pu` is how far each terminal's voltage moves when every inverter moves by its whole kVA.
    With the curve's steepest gradient s, a step of 1 / (1 + s * swing) cannot overshoot.
    """
    steepest = np.abs(np.diff(curve.q_share) / np.diff(curve.v_pu)).max()
    damping = 1 / (1 + steepest * swing_pu)
    least = tolerance * damping.min()
    return fixed_point(lambda q: q + damping * (response(q) - q), start, least)[0]
