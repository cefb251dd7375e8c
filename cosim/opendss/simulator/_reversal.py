"""Following which way each reversible regulator looks.

A RegControl turns round when its flow passes a threshold, and between the thresholds it stays as
it was. The engine can neither report that state nor set it, yet a resumed run needs it.
"""

from typing import Any

import numpy as np

from cosim.core._arrays import Bools
from cosim.opendss._elements import each, number, quoted, text
from cosim.opendss.circuit._switching import TapChanger


class Reversals:
    def __init__(self, dss: Any, changers: list[TapChanger]) -> None:
        self._dss = dss
        elements = {changer.element.partition(".")[2]: changer.element for changer in changers}
        self._controls = [
            (
                name,
                elements[text(dss, "transformer")],
                number(dss, "winding"),
                number(dss, "revthreshold"),
            )
            for _, name in each(dss, "regcontrol")
            if "yes" in (text(dss, "reversible"), text(dss, "cogen"))
            and text(dss, "transformer") in elements
        ]
        self.backward: Bools = np.zeros(len(self._controls), dtype=bool)

    def follow(self) -> None:
        """Apply the controls' own rule to a solution in which they acted."""
        if not self._controls:
            return
        backward = self.backward.copy()
        for i, (*_, threshold_kw) in enumerate(self._controls):
            if abs(forward_kw := self._forward_kw(i)) > threshold_kw:
                backward[i] = forward_kw < 0
        self.backward = backward

    def restore(self, backward: Bools) -> None:
        """Turn controls round as needed. This may move any tap or bank."""
        for i in np.flatnonzero(backward != self.backward).tolist():
            # Every flow is past a negative threshold, so one round of control turns it.
            self._one_round(i, -1e12)
        self.backward = backward

    def make_certain(self) -> None:
        """Turn each the way that its power flows. This too may move any tap or bank.

        One may have turned in the middle of a solution, which `follow` cannot see.
        """
        self.backward = np.array([self._one_round(i, 0) < 0 for i in range(len(self._controls))])

    def _one_round(self, i: int, threshold_kw: float) -> float:
        """Let the controls act once, with one at another threshold. Return the kW that it saw."""
        dss, (name, *_, own_kw) = self._dss, self._controls[i]
        edit = f"edit {quoted(f'regcontrol.{name}')} revthreshold="
        dss.Text.Command(f"{edit}{threshold_kw!r}")
        dss.Text.Command("set controlmode=static")
        dss.Solution.SolveNoControl()
        forward_kw = self._forward_kw(i)
        dss.Solution.SampleControlDevices()
        dss.CtrlQueue.DoAllQueue()
        dss.Text.Command(f"{edit}{own_kw!r}")
        return forward_kw

    def _forward_kw(self, i: int) -> float:
        _, transformer, winding, _ = self._controls[i]
        self._dss.Circuit.SetActiveElement(transformer)
        return float(-self._dss.CktElement.TotalPowers()[2 * int(winding) - 2])
