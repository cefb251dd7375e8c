"""How the power of loads, generators and inverters follows their voltage, as in OpenDSS."""

from copy import copy
from typing import Self

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._circuit import Legs

# Exponents of voltage for (kW, kvar) inside the band, by load model. Models 4 and 8 have their own.
_EXPONENTS = np.array([[0, 0], [0, 0], [2, 2], [0, 2], [0, 0], [1, 1], [0, 0], [0, 2], [0, 0]])
_ZIP = 8


class VoltageResponse:
    """The admittance of each leg as a multiple of its admittance at rated voltage.

    With u the leg's voltage over its rating, the multiple is u**(e - 2) inside the band from
    `v_min_pu` to `v_max_pu`, and a constant above it. Below the band the current runs in a
    straight line down to `v_low_pu`, and under that the multiple is 1.
    """

    def __init__(self, legs: Legs) -> None:
        self._legs = legs
        self._exponents = np.where(legs.model == 4, legs.cvr.T, _EXPONENTS[legs.model].T) - 2.0
        self._zip = np.flatnonzero(legs.model == _ZIP)

        # Outside the band every model is a mix of constant impedance, current and power.
        mix = np.zeros((3, 2, len(legs.model)))
        fixed_kvar = np.isin(legs.model, (6, 7))
        mix[0] = legs.model == 2
        mix[0, 1, fixed_kvar] = 1
        mix[1] = legs.model == 5
        mix[2] = 1 - mix[0] - mix[1]
        mix[:, :, self._zip] = legs.zipv[self._zip, :6].reshape(-1, 2, 3).T
        self._mix = mix
        v_low, v_min = legs.v_low_pu, np.maximum(legs.v_min_pu, 1e-9)
        v_max = np.where(legs.v_max_pu > 0, legs.v_max_pu, 1.0)
        self._above = mix[0] + mix[1] / v_max + mix[2] / v_max**2
        amps_at_low = mix.sum(axis=0) * v_low
        amps_at_min = mix[0] * v_min + mix[1] + mix[2] / v_min
        self._slope = (amps_at_min - amps_at_low) / np.maximum(v_min - v_low, 1e-9)
        self._intercept = amps_at_low - self._slope * v_low
        self._slope[0, fixed_kvar] = 1 / v_min[fixed_kvar] ** 2
        self._intercept[0, fixed_kvar] = 0
        self._floor = np.maximum(v_low, v_min)
        self._is_uniform = bool(np.isin(legs.model, (1, 2, 5)).all() and (legs.v_max_pu > 0).all())

    def with_cvr(self, by_load: Floats) -> Self:
        """Return the response with other exponents for the loads of model 4, a row a load."""
        legs = np.flatnonzero(self._legs.model == 4)
        other = copy(self)
        other._exponents = self._exponents.copy()
        other._exponents[:, legs] = by_load[self._legs.device[legs]].T - 2.0
        return other

    def common(self, u: Floats) -> Floats | None:
        """Return quickly the one multiple of conductance and susceptance, in the usual case.

        That is where every leg is a constant power, current or impedance, and none is too low.
        """
        if not self._is_uniform or np.count_nonzero(u <= self._floor):
            return None
        return np.asarray(np.minimum(u, self._legs.v_max_pu) ** self._exponents[0])

    def __call__(self, u: Floats) -> Floats:
        """Return the multiples of conductance and of susceptance, as two rows."""
        legs, zips = self._legs, self._zip
        u = np.maximum(u, 1e-6)
        multiple: Floats = np.exp(np.log(u) * self._exponents)
        if len(zips):
            impedance, current, power = self._mix[:, :, zips]
            multiple[:, zips] = impedance + (current + power / u[zips]) / u[zips]
        if np.count_nonzero(high := u > legs.v_max_pu):
            multiple = np.where(high, self._above, multiple)
        if any_low := np.count_nonzero(low := u <= self._floor):
            multiple = np.where(low, self._slope + self._intercept / u, multiple)
        if len(zips):
            cutoff = legs.zipv[zips, 6]
            multiple[:, zips] *= np.where(
                cutoff > 0, (1 + np.tanh(500 * (u[zips] - cutoff))) / 2, 1
            )
        if any_low:
            multiple[:, u <= legs.v_low_pu] = 1
        return multiple
