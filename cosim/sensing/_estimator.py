"""The best estimate of the feeder's state, from the believed model and the voltage readings.

Two things part the model from the readings, and they are told apart by waiting. Once a slot's own
load and sun have been told, what is left of its readings is the lasting error: of the loads'
estimates, the lines and the banks. A Kalman filter tracks that. What is left of the later readings
is the change in load and sun since, which `Forecast` follows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.core._admittance import assemble
from cosim.core._arrays import Floats
from cosim.core._errors import SolverError
from cosim.core._scenario import Scenario
from cosim.core._step import Action, Conditions, Record
from cosim.models._ac import AcModel
from cosim.models._lindistflow import LinearModels, magnitudes
from cosim.models._pv import capability
from cosim.sensing._errors import DRIFT_HOURS, sensor_nodes
from cosim.sensing._forecast import Forecast
from cosim.sensing._patterns import Patterns

_UNEXPLAINED = 1e-3
"""How much of a squared per-unit voltage the patterns are taken to miss."""
_LEAST_LINE_ERROR = 0.01
"""No model is taken to be better than this, whatever the scenario says."""
_LINE_HOURS = 4.0
_LOCAL_RATE = 0.1
_DOUBT_DEVIATIONS = 3.0
"""Loads jump, and a band has many nodes, so the usual two would often be passed."""
_TOLERANCE_PU = 5e-5


@dataclass(frozen=True, eq=False)
class Estimate:
    """A finished slot, as it is thought to have been."""

    v_pu: Floats
    losses_kw: float
    source_kw: float


class Estimator:
    """In each slot, `tell` comes before the controller decides, and `read` after the slot ends."""

    def __init__(self, models: LinearModels, scenario: Scenario) -> None:
        self._models, self._ac = models, AcModel(models, _TOLERANCE_PU)
        self._delay = scenario.delay_slots
        self._patterns = patterns = Patterns(models)
        self._sensors = sensor_nodes(models.grid.feeder.nodes, scenario)
        self._sensed = patterns.effects[self._sensors]
        self._noise = (2 * scenario.voltage_noise_pu) ** 2 + _UNEXPLAINED**2
        self._information = self._sensed.T @ self._sensed / self._noise
        self._forecast = Forecast(patterns, self._information, scenario.slot_minutes)
        circuit = models.grid.circuit
        sources = (circuit.elements[i] for i in circuit.sources)
        self._y_sources = assemble(((e.nodes, e.y) for e in sources), circuit.ground).tocsr()

        size = len(self._information)
        deviation, hours = np.zeros(size), np.full(size, np.inf)
        deviation[patterns.loads], hours[patterns.loads] = scenario.load_error, DRIFT_HOURS
        deviation[patterns.lines] = max(scenario.impedance_error, _LEAST_LINE_ERROR)
        hours[patterns.lines] = _LINE_HOURS
        deviation[patterns.banks] = scenario.impedance_error
        self._fade = np.exp(-scenario.slot_minutes / 60 / hours)
        self._drift = np.diag(deviation**2 * (1 - self._fade**2))

        self._errors, self._covariance = np.zeros(size), np.diag(deviation**2)
        self._local = np.zeros(len(self._sensors))
        """What the patterns leave of each sensor's readings, as a running mean."""
        self._waiting = np.zeros((0, 2 * size + 1))
        """A row for each slot whose load is not yet told: evidence, scales, and 1 if read."""

        self._level, self._change = 0.0, np.zeros(patterns.powers.stop)
        self._change_covariance = np.zeros((len(self._change),) * 2)

    def tell(self, told: Conditions) -> None:
        """Take in the load and sun that the controller is told for a slot."""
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
        # Only the change is added, so that what a plant is told to shed stays shed.
        pv_kw = np.maximum(told.pv_kw + (kw[0] - kw[1]), 0)
        return replace(slot, irradiance=sun, pv_kw=pv_kw, q_min_kvar=q_min[0], q_max_kvar=q_max[0])

    def offset(self, slot: Conditions) -> Floats:
        """Return what to add to the model's squared voltages for its wrong lines and banks."""
        offset = self._patterns.effects @ self._model_errors(slot)
        offset[self._sensors] += self._local
        return offset

    def doubt_pu(self, slot: Conditions) -> Floats:
        """Return how far each node's estimated voltage may be off."""
        effects = self._patterns.effects
        variance = np.einsum("ij,ij->i", effects @ self._doubt(slot), effects)
        # A squared voltage moves twice as far as the voltage.
        return np.asarray(_DOUBT_DEVIATIONS * np.sqrt(variance + _UNEXPLAINED**2) / 2)

    def read(self, reading: Record) -> Estimate | None:
        """Take in a finished slot's readings, and return None if it has none."""
        patterns, told = self._patterns, reading.slot
        scales, estimate = self._scales(told), None
        evidence = np.zeros(len(scales))
        if reading.v_read_pu is not None:
            slot = self.conditions(told)
            estimate = self._solve(slot, reading)
            assumed = self._model_errors(told)
            v_squared = estimate.v_pu**2 + patterns.effects @ assumed
            miss = reading.v_read_pu[self._sensors] ** 2 - v_squared[self._sensors]
            surprise = miss @ self._sensed / self._noise
            assumed[patterns.powers] = patterns.amounts(slot)
            evidence = surprise + self._information @ assumed

            doubt = self._doubt(told)
            shift = np.linalg.solve(
                np.eye(len(doubt)) + doubt @ self._information, doubt @ surprise
            )
            v_squared += patterns.effects @ shift
            left = miss - self._sensed @ shift - self._local
            trust = _UNEXPLAINED**2 / self._noise
            v_squared[self._sensors] += self._local + trust * left
            self._local = self._local + _LOCAL_RATE * trust**0.5 * left
            estimate = replace(estimate, v_pu=magnitudes(v_squared))
        row = np.concatenate([evidence, scales, [estimate is not None]])
        self._waiting = np.vstack([self._waiting, row])
        if not self._delay:
            self._learn(patterns.amounts(told))
        return estimate

    def _learn(self, amounts: Floats) -> None:
        """Update the lasting errors from the oldest waiting slot, whose amounts these are."""
        evidence, scales, read = self._parts(self._waiting[0])
        self._waiting = self._waiting[1:]
        errors = self._fade * self._errors
        covariance = self._fade[:, None] * self._covariance * self._fade + self._drift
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
        """Return how much of each pattern a lasting error of 1 makes: an open bank's makes none."""
        scales = np.full(len(self._errors), self._level)
        scales[self._patterns.banks] = self._patterns.closed(slot.steps)
        return scales

    def _model_errors(self, slot: Conditions) -> Floats:
        amounts = self._scales(slot) * self._errors
        amounts[self._patterns.powers] = 0
        return amounts

    def _doubt(self, slot: Conditions) -> Floats:
        """Return the covariance of all the amounts."""
        scales, powers = self._scales(slot), self._patterns.powers
        covariance = scales[:, None] * self._covariance * scales
        covariance[powers, powers] += self._change_covariance
        return covariance

    def _solve(self, slot: Conditions, reading: Record) -> Estimate:
        """Return the believed model's solution: failing that, LinDistFlow's, with no losses."""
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
            "local": self._local,
            "waiting": self._waiting,
            "forecast": self._forecast.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._errors, self._covariance = state["errors"], state["covariance"]
        self._local, self._waiting = state["local"], state["waiting"]
        self._forecast.set_state(state["forecast"])
        self._ac.forget()
