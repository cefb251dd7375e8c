"""The two-timescale loop: banks and taps every interval, inverters every slot, and OpenDSS."""

from dataclasses import dataclass, replace
from typing import Any

from cosim.control.inverters._guard import GuardedController
from cosim.control.switching._base import Policy
from cosim.control.switching._ledger import Ledger
from cosim.control.switching._protocol import Observation
from cosim.core._step import NO_ACTION, Action, Conditions, Decision, IntervalRecord, Record, View
from cosim.models._objective import Objective
from cosim.models._schedule import Schedule
from cosim.opendss.simulator._simulator import Simulator
from cosim.sensing._sensors import Sensors

__all__: list[str] = []

_MAX_FAILURES_IN_A_ROW = 10
_MAX_SETTLING_ROUNDS = 5


@dataclass(eq=False)
class Simulation:
    schedule: Schedule
    simulator: Simulator
    sensors: Sensors
    objective: Objective
    ledger: Ledger
    slow: Policy
    fast: GuardedController
    slot: int = 0
    _failures: int = 0

    def run_interval(self) -> IntervalRecord:
        records: list[Record] = []
        readings: list[Record] = []
        while not self.finished and len(records) < self.schedule.interval_slots:
            slot = self.schedule.slot(self.slot, self.simulator.steps, self.simulator.taps)
            slot = self.simulator.begin(slot)
            view = self.sensors.view(slot)
            switching, decision = self._decide(slot, view, starts_interval=not records)
            record = self._run_slot(
                slot.after(switching), view.after(switching), switching, decision
            )
            reading = self.sensors.read(record, view)
            self.fast.controller.observe(reading)
            records.append(record)
            readings.append(reading)
            self._failures = self._failures + 1 if record.truth is None else 0
            self.slot += 1
        interval = self.ledger.close(records)
        self.slow.observe(self.sensors.interval(interval, readings))
        return interval

    def _decide(
        self, slot: Conditions, view: View, starts_interval: bool
    ) -> tuple[Action, Decision]:
        slow, permit, switching = self.slow, self.ledger.permit, NO_ACTION
        if starts_interval:
            switching = permit(slow.decide(self.observation()), switching, slot.hour)
        if slow.acts_in_every_slot:
            wanted = slow.decide_slot(view.after(switching), self.observation())
            switching = permit(wanted, switching, slot.hour)
        decision = self.fast.decide(view.after(switching), slot.after(switching))
        if slow.mends:
            told = self.fast.known_centrally(decision)
            wanted = slow.mend(view.slot.after(switching), told, self.observation())
            if (mended := permit(wanted, switching, slot.hour)) is not switching:
                switching = mended
                decision = self.fast.decide(view.after(switching), slot.after(switching))
        self.ledger.book(switching)
        return switching, decision

    def _run_slot(
        self, slot: Conditions, view: View, switching: Action, decision: Decision, rounds: int = 1
    ) -> Record:
        is_local = self.fast.is_local(decision)
        sent = decision.action if is_local else self.sensors.deliver(decision.action, slot)
        action = switching | sent
        self.simulator.expect(decision.volts)
        truth = self.simulator.step(slot, action, self.ledger.left(slot.hour))
        if truth is None:
            q_kvar = 0 * slot.pv_kw if action.q_kvar is None else action.q_kvar
            return Record(slot, "not_converged", q_kvar, action.curtailed_kw)
        if truth.own_action is not NO_ACTION:
            action, sent = action | truth.own_action, sent | truth.own_action
        assert action.q_kvar is not None
        v_model_pu = decision.v_pu if sent is decision.action else None
        v_acted_pu = decision.v_acted_pu
        if truth.slot is not slot:
            # The feeder's own controls moved, so the prediction is made where they ended.
            self.ledger.follow(truth.slot)
            view, v_model_pu = replace(view, slot=self.sensors.ended(view, truth.slot)), None
            v_acted_pu = decision.v_pu if v_acted_pu is None else v_acted_pu
            if self.fast.controller.follows_voltage and rounds < _MAX_SETTLING_ROUNDS:
                again = self.fast.decide(view, truth.slot)
                return self._run_slot(truth.slot, view, NO_ACTION, again, rounds + 1)
        if v_model_pu is None:
            curtailed = (truth.slot if is_local else view.slot).after(sent)
            v_model_pu = self.fast.predict(curtailed, action.q_kvar, decision.status)
        return Record(
            slot=truth.slot,
            status=decision.status if truth.status == "ok" else truth.status,
            q_kvar=action.q_kvar,
            curtailed_kw=action.curtailed_kw,
            v_pu=truth.v_pu,
            v_model_pu=v_model_pu,
            v_acted_pu=v_acted_pu,
            cost=self.objective.cost(truth),
            band_cost=self.objective.band_cost(truth.v_pu),
            relaxation_gap=decision.relaxation_gap,
            truth=truth,
        )

    def observation(self) -> Observation:
        return self.ledger.observation(self.slot, self.schedule.hour(self.slot))

    @property
    def stalled(self) -> bool:
        return self._failures >= _MAX_FAILURES_IN_A_ROW

    @property
    def finished(self) -> bool:
        return self.slot >= self.schedule.slots or self.stalled

    def get_state(self) -> dict[str, Any]:
        """Return the state of all but the controller and the policy, which may be a user's."""
        return {
            "slot": self.slot,
            "failures": self._failures,
            "plant": self.simulator.state(),
            "ledger": self.ledger.get_state(),
            "sensors": self.sensors.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Take up a state. Every warm start is dropped, so what follows depends on it alone."""
        self.slot, self._failures = state["slot"], state["failures"]
        self.simulator.restore(state["plant"], self.schedule.slot)
        self.ledger.set_state(state["ledger"], self.simulator.taps)
        self.sensors.set_state(state.get("sensors", {}))
        self.fast.forget()
        self.slow.forget()
