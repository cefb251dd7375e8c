"""The two-timescale loop: banks every interval, inverters every slot, OpenDSS as the judge."""

from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import ArrayLike

from cosim.control.inverters._guard import GuardedController
from cosim.control.switching._ledger import Ledger
from cosim.control.switching._protocol import CapacitorPolicy, Observation
from cosim.core._arrays import Ints
from cosim.core._scenario import Scenario
from cosim.core._slot import Interval, Slot, SlotResult, voltage_cost
from cosim.models._conditions import Conditions
from cosim.opendss.simulator._simulator import Simulator

__all__: list[str] = []

_MAX_FAILURES_IN_A_ROW = 10
_MAX_SETTLING_ROUNDS = 5


class _Simulation:
    def __init__(
        self,
        scenario: Scenario,
        conditions: Conditions,
        simulator: Simulator,
        inverters: GuardedController,
    ) -> None:
        self.scenario, self.conditions = scenario, conditions
        self.simulator, self.inverters = simulator, inverters
        self.ledger = Ledger(simulator.feeder.banks, scenario)
        self.slot = 0
        self._failures = 0

    @property
    def stalled(self) -> bool:
        return self._failures >= _MAX_FAILURES_IN_A_ROW

    @property
    def finished(self) -> bool:
        return self.slot >= self.conditions.slots or self.stalled

    def intervals(self, policy: CapacitorPolicy) -> Iterator[Interval]:
        """Run to the end, yielding each interval once the policy has seen it."""
        while not self.finished:
            bank_steps = policy.decide(self.observation())
            interval = self.run_interval(bank_steps, getattr(policy, "decide_slot", None))
            if hasattr(policy, "observe"):
                policy.observe(interval)
            yield interval

    def observation(self) -> Observation:
        hour = self.conditions.hour(self.slot)
        index = self.slot // self.scenario.interval_slots
        return Observation(index, hour % 24, self.ledger.steps.copy(), self.ledger.left(hour))

    def run_interval(
        self, bank_steps: ArrayLike, each_slot: Callable[[Slot, Ints], Ints] | None = None
    ) -> Interval:
        index, operations = self.slot // self.scenario.interval_slots, self.ledger.operations
        self._switch(bank_steps)
        results: list[SlotResult] = []
        while len(results) < self.scenario.interval_slots and not self.finished:
            if each_slot:
                self._switch(each_slot(self._now(), self._operations_left()))
            results.append(self._run_slot())
            self._failures = self._failures + 1 if results[-1].cost_ac is None else 0
            self.slot += 1
        cost = sum(result.cost_ac or 0.0 for result in results)
        switches = self.ledger.operations - operations
        total = cost + self.scenario.switch_cost * switches
        return Interval(index, tuple(results), cost, switches, total)

    def _run_slot(self, rounds: int = 1) -> SlotResult:
        simulator, slot, hour = self.simulator, self._now(), self.conditions.hour(self.slot)
        setpoints, status = self.inverters.decide(slot)
        q_kvar, v_model_pu, gap = setpoints.q_kvar, setpoints.v_model_pu, setpoints.relaxation_gap
        ac = simulator.solve(slot, q_kvar, hour, self.ledger.left(hour))
        if ac is None:
            return SlotResult(slot, "not_converged", q_kvar)
        if ac.slot is not slot:
            # The feeder's own controls moved, so the model is judged at where they ended.
            slot, v_model_pu = ac.slot, None
            self.ledger.record(slot.bank_steps)
            if self.inverters.follows_voltage and rounds < _MAX_SETTLING_ROUNDS:
                return self._run_slot(rounds + 1)
        if v_model_pu is None:
            v_model_pu = self.inverters.predict(slot, q_kvar, status)
        status = status if ac.status == "ok" else ac.status
        cost = voltage_cost(ac.v_pu, self.scenario.target_pu)
        return SlotResult(slot, status, q_kvar, ac.v_pu, v_model_pu, cost, gap, ac)

    def _now(self) -> Slot:
        return self.conditions.slot(self.slot, self.simulator.steps, self.simulator.taps)

    def _operations_left(self) -> Ints:
        return self.ledger.left(self.conditions.hour(self.slot))

    def _switch(self, wanted: ArrayLike) -> None:
        steps = self.ledger.permitted(wanted, self._operations_left())
        self.ledger.record(steps)
        self.simulator.switch(steps)

    def get_state(self) -> dict[str, Any]:
        return {
            "slot": self.slot,
            "failures": self._failures,
            "plant": self.simulator.state(),
            "ledger": self.ledger.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Take up a state. Every warm start is dropped, so what follows depends on it alone."""
        self.slot, self._failures = state["slot"], state["failures"]
        self.simulator.restore(state["plant"])
        self.ledger.set_state(state["ledger"])
        self.inverters.forget()
