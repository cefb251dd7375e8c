"""State estimation from the controllers' network model and the voltage readings.

The readings differ from the model for two reasons, which waiting separates. Once a slot's own load
and sun have arrived, the remaining difference is a persistent error in the loads' estimates, the
lines or the banks, which `Estimator` tracks. The difference in later readings also holds the change
in load and sun since that slot, which `Forecast` tracks.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.core._admittance import assemble
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Record
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.models._powerflow import AcModel
from cosim.models._pv import capability
from cosim.sensing import _tuning as tuning
from cosim.sensing._errors import sensor_nodes
from cosim.sensing._forecast import Forecast
from cosim.sensing._patterns import Patterns


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated voltages, losses and source power of a finished slot."""

    v_pu: Floats
    losses_kw: float
    source_kw: float


class Estimator:
    """A Kalman filter [1]_ for the persistent errors of the model. The formulation is our own.

    In each slot, call `tell` before the controller decides, and `read` after the slot has ended.

    Notes
    -----
    The state x holds a relative error for each of the `Patterns`. With slots of length dt, each
    error decays with a time constant T, and has the standard deviation d that the scenario gives.
    A bank's error is constant::

        x' = f x + w,    f = exp(-dt / T),    var(w) = d^2 (1 - f^2)

    The sensors read squared voltages, in pu^2. They depart from the model's AC power flow by::

        H S x + n,    var(n) = R = (2 voltage_noise_pu)^2 + UNEXPLAINED_PU2^2

    H is the sensors' rows of `Patterns.effects`, and S = diag(s) scales each error to the slot.
    The update is in information form, so its size does not depend on the number of sensors. With
    J = H^T H / R, a slot's readings are kept as the evidence e = H^T r / R + J a0, where r is the
    innovation and a0 the patterns' amounts that were assumed for it. When the slot's load and sun
    arrive, with amounts a, the state and its covariance P become::

        P' = (I + P S J S)^-1 P,    x' = x + P' S (e - J (a + S x))

    References
    ----------
    .. [1] R. E. Kalman, "A New Approach to Linear Filtering and Prediction Problems", Journal of
       Basic Engineering 82(1), 35-45, 1960.
    """

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        self._models, self._ac = models, AcModel(models, tuning.POWER_FLOW_TOLERANCE_PU)
        self._delay = scenario.delay_slots
        self._patterns = patterns = Patterns(models)
        self._sensors = sensor_nodes(models.grid.feeder.nodes, scenario)
        self._sensed = patterns.effects[self._sensors]
        self._noise = (2 * scenario.voltage_noise_pu) ** 2 + tuning.UNEXPLAINED_PU2**2
        self._information = self._sensed.T @ self._sensed / self._noise
        self._forecast = Forecast(patterns, self._information, scenario.slot_minutes)
        circuit = models.grid.circuit
        sources = (circuit.elements[i] for i in circuit.sources)
        self._y_sources = assemble(((e.nodes, e.y) for e in sources), circuit.ground).tocsr()

        size = len(self._information)
        deviation, hours = np.zeros(size), np.full(size, np.inf)
        deviation[patterns.loads], hours[patterns.loads] = (
            scenario.load_error,
            tuning.LOAD_DRIFT_HOURS,
        )
        deviation[patterns.lines] = max(scenario.impedance_error, tuning.MIN_LINE_ERROR)
        hours[patterns.lines] = tuning.LINE_DRIFT_HOURS
        deviation[patterns.banks] = scenario.impedance_error
        self._decay = np.exp(-scenario.slot_minutes / 60 / hours)
        self._drift = np.diag(deviation**2 * (1 - self._decay**2))

        self._errors, self._covariance = np.zeros(size), np.diag(deviation**2)
        self._residuals = np.zeros(len(self._sensors))
        """The running mean of the part of each sensor's reading that no pattern explains."""
        self._waiting = np.zeros((0, 2 * size + 1))
        """A row for each slot whose load has not arrived yet: e, s, and 1 if it had readings."""

        self._level, self._change = 0.0, np.zeros(patterns.powers.stop)
        self._change_covariance = np.zeros((len(self._change),) * 2)

    def tell(self, told: Conditions) -> None:
        """Take in the load and sun that the controller is told, and estimate the present ones."""
        patterns, powers = self._patterns, self._patterns.powers
        amounts, loads = patterns.amounts(told), patterns.shares(told)[0]
        self._level = float(np.sqrt(loads @ loads / max(len(loads), 1)))
        self._change = np.zeros(len(amounts))
        if self._delay:
            if told.index == 0 or told.index > self._delay:
                self._forecast.tell(amounts)
            if told.index >= self._delay:
                self._learn(amounts)
            evidence, scales, read = self._parts(self._waiting[told.index < self._delay :])
            evidence = evidence[:, powers] - (scales * self._errors) @ self._information[:, powers]
            age = min(self._delay, told.index)
            now, self._change_covariance = self._forecast.now(age, evidence, read)
            self._change = now - amounts
        self._change += self._level * self._errors[powers]

    def conditions(self, told: Conditions) -> Conditions:
        """Return the slot with its load and sun as estimated."""
        kva, sun = self._patterns.spread(self._change)
        loads, generators = kva[: len(told.load_kw)], kva[len(told.load_kw) :]
        slot = replace(
            told,
            load_kw=told.load_kw + loads.real,
            load_kvar=told.load_kvar + loads.imag,
            generator_kw=told.generator_kw - generators.real,
            generator_kvar=told.generator_kvar - generators.imag,
        )
        if not sun.any():
            return slot
        sun = np.clip(told.irradiance + sun, 0, np.maximum(told.irradiance, 1))
        kw, q_min, q_max = capability(self._models.grid.circuit, np.array([sun, told.irradiance]))
        # Only the change is added, so that any curtailment in `told` is kept.
        pv_kw = np.maximum(told.pv_kw + (kw[0] - kw[1]), 0)
        return replace(slot, irradiance=sun, pv_kw=pv_kw, q_min_kvar=q_min[0], q_max_kvar=q_max[0])

    def offset(self, slot: Conditions) -> Floats:
        """Return the correction to the squared voltages for wrong lines and banks, in pu^2."""
        offset = self._patterns.effects @ self._model_errors(slot)
        offset[self._sensors] += self._residuals
        return offset

    def uncertainty_pu(self, slot: Conditions) -> Floats:
        """Return the uncertainty of each node's estimated voltage, as a margin in pu."""
        effects = self._patterns.effects
        variance = np.einsum("ij,ij->i", effects @ self._uncertainty(slot), effects)
        # Near 1 pu, a change in the squared voltage is twice the change in the voltage.
        deviation_pu = np.sqrt(variance + tuning.UNEXPLAINED_PU2**2) / 2
        return np.asarray(tuning.MARGIN_DEVIATIONS * deviation_pu)

    def read(self, reading: Record) -> Estimate | None:
        """Take in a finished slot's readings. Return its estimate, or None if it has none."""
        patterns, told = self._patterns, reading.slot
        scales, estimate = self._scales(told), None
        evidence = np.zeros(len(scales))
        if reading.v_read_pu is not None:
            slot = self.conditions(told)
            estimate = self._solve(slot, reading)
            assumed = self._model_errors(told)
            v_squared = estimate.v_pu**2 + patterns.effects @ assumed
            innovation = reading.v_read_pu[self._sensors] ** 2 - v_squared[self._sensors]
            weighted = innovation @ self._sensed / self._noise
            assumed[patterns.powers] = patterns.amounts(slot)
            evidence = weighted + self._information @ assumed

            uncertainty = self._uncertainty(told)
            shift = np.linalg.solve(
                np.eye(len(uncertainty)) + uncertainty @ self._information, uncertainty @ weighted
            )
            v_squared += patterns.effects @ shift
            unexplained = innovation - self._sensed @ shift - self._residuals
            trust = tuning.UNEXPLAINED_PU2**2 / self._noise
            v_squared[self._sensors] += self._residuals + trust * unexplained
            self._residuals = self._residuals + tuning.RESIDUAL_RATE * trust**0.5 * unexplained
            estimate = replace(estimate, v_pu=magnitudes(v_squared))
        row = np.concatenate([evidence, scales, [estimate is not None]])
        self._waiting = np.vstack([self._waiting, row])
        if not self._delay:
            self._learn(patterns.amounts(told))
        return estimate

    def _learn(self, amounts: Floats) -> None:
        """Run the Kalman step for the oldest waiting slot, given its amounts of load and sun."""
        evidence, scales, read = self._parts(self._waiting[0])
        self._waiting = self._waiting[1:]
        errors = self._decay * self._errors
        covariance = self._decay[:, None] * self._covariance * self._decay + self._drift
        if read:
            assumed = scales * errors
            assumed[self._patterns.powers] += amounts
            information = scales[:, None] * self._information * scales
            covariance = np.linalg.solve(np.eye(len(errors)) + covariance @ information, covariance)
            covariance = (covariance + covariance.T) / 2
            errors = errors + covariance @ (scales * (evidence - self._information @ assumed))
        self._errors, self._covariance = errors, covariance

    def _parts(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        size = len(self._errors)
        return rows[..., :size], rows[..., size:-1], rows[..., -1]

    def _scales(self, slot: Conditions) -> Floats:
        """Return s: the RMS load over nameplate, or for a bank the share of it that is closed."""
        scales = np.full(len(self._errors), self._level)
        scales[self._patterns.banks] = self._patterns.closed(slot.steps)
        return scales

    def _model_errors(self, slot: Conditions) -> Floats:
        amounts = self._scales(slot) * self._errors
        amounts[self._patterns.powers] = 0
        return amounts

    def _uncertainty(self, slot: Conditions) -> Floats:
        """Return the covariance of the patterns' amounts, from both filters together."""
        scales, powers = self._scales(slot), self._patterns.powers
        covariance = scales[:, None] * self._covariance * scales
        covariance[powers, powers] += self._change_covariance
        return covariance

    def _solve(self, slot: Conditions, reading: Record) -> Estimate:
        """Solve the model's AC power flow. If that fails, use LinDistFlow, with no losses."""
        if reading.curtailed_kw is not None:
            slot = slot.after(Action(curtailed_kw=np.minimum(reading.curtailed_kw, slot.pv_kw)))
        grid, q_kvar = self._models.grid, reading.q_kvar
        try:
            volts = self._ac.volts(slot, q_kvar)
        except SolverError:
            v_pu = magnitudes(self._models.at(slot.taps).v_squared(slot, q_kvar))
            drawn = source = slot.drawn_kva.sum()
        else:
            v_pu = np.abs(grid.monitored(volts))
            taken = self._models.at(slot.taps).y @ volts - grid.y_anchors @ volts
            driven = grid.circuit.source_amps_at(slot.source_scale)
            drawn = np.vdot(driven - taken, volts) / 1e3
            source = np.vdot(driven - self._y_sources @ volts, volts) / 1e3
        return Estimate(v_pu, float(source.real - drawn.real), float(source.real))

    def get_state(self) -> dict[str, Any]:
        return {
            "errors": self._errors,
            "covariance": self._covariance,
            "local": self._residuals,
            "waiting": self._waiting,
            "forecast": self._forecast.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._errors, self._covariance = state["errors"], state["covariance"]
        self._residuals, self._waiting = state["local"], state["waiting"]
        self._forecast.set_state(state["forecast"])
        self._ac.forget()
