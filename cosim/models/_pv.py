"""What a PV system can deliver in a given sun."""

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._circuit import Circuit, on_curve


def capability(circuit: Circuit, irradiance: Floats) -> tuple[Floats, Floats, Floats]:
    """Return real power, and the lowest and highest reactive power, a row a slot.

    The reactive limit is sqrt(s^2 - p_rated^2) where it is fixed and sqrt(s^2 - p^2) where it is
    instantaneous, and never more than the plant's own settings allow. Inside these limits
    OpenDSS delivers the setpoint and curtails nothing, unless reactive power has priority.
    """
    inverters, rules = circuit.feeder.inverters, circuit.inverter_rules
    panel_kw, p_kw = _output(circuit, irradiance)
    # Between cut-in and cut-out the inverter may be on or off, so the limits suit both.
    committed_kw = np.where(panel_kw >= np.minimum(rules.cut_in_kw, rules.cut_out_kw), p_kw, 0)
    is_on = panel_kw >= np.maximum(rules.cut_in_kw, rules.cut_out_kw)
    p_kw = np.where(is_on, p_kw, 0)

    committed_kw = np.maximum(committed_kw, rules.fixed_limit * inverters.rated_kw)
    headroom = np.sqrt(np.maximum(inverters.kva**2 - committed_kw**2, 0))
    headroom = np.maximum(headroom, rules.priority_kvar)
    full_from = rules.full_vars_from_kw
    share = np.where(p_kw < full_from, p_kw / np.maximum(full_from, 1e-9), 1.0)
    share *= (p_kw >= rules.no_vars_below_kw) & (is_on | ~rules.vars_follow_inverter)
    absorbed = np.minimum(headroom, share * rules.max_absorbed_kvar)
    return p_kw, -absorbed, np.minimum(headroom, share * rules.max_kvar)


def output_if_on(circuit: Circuit, irradiance: Floats) -> Floats:
    """Return the real power of inverters that were on before, and so stay on down to cut-out."""
    panel_kw, p_kw = _output(circuit, irradiance)
    return np.where(panel_kw >= circuit.inverter_rules.cut_out_kw, p_kw, 0)


def _output(circuit: Circuit, irradiance: Floats) -> tuple[Floats, Floats]:
    """Return the panels' power, and what a running inverter makes of it."""
    inverters, rules = circuit.feeder.inverters, circuit.inverter_rules
    panel_kw = irradiance * inverters.rated_kw * rules.derating
    p_kw = panel_kw.copy()
    for i, curve in enumerate(rules.efficiency):
        if curve is not None:
            p_kw[:, i] *= on_curve(curve, panel_kw[:, i] / inverters.kva[i])
    return panel_kw, np.clip(p_kw, 0, rules.max_kw)
