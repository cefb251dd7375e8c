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
        dss, backward = self._dss, self.backward.copy()
        for i, (_, transformer, winding, threshold_kw) in enumerate(self._controls):
            dss.Circuit.SetActiveElement(transformer)
            forward_kw = -dss.CktElement.TotalPowers()[2 * int(winding) - 2]
            if abs(forward_kw) > threshold_kw:
                backward[i] = forward_kw < 0
        self.backward = backward

    def restore(self, backward: Bools) -> None:
        """Turn controls round as needed. This may move any tap or bank."""
        dss = self._dss
        for i in np.flatnonzero(backward != self.backward):
            name, _, _, threshold_kw = self._controls[i]
            edit = f"edit {quoted(f'regcontrol.{name}')} revthreshold="
            # Every flow is past a negative threshold, so one round of control turns it.
            dss.Text.Command(f"{edit}-1e12")
            dss.Text.Command("set controlmode=static")
            dss.Solution.SolveNoControl()
            dss.Solution.SampleControlDevices()
            dss.CtrlQueue.DoAllQueue()
            dss.Text.Command(f"{edit}{threshold_kw!r}")
        self.backward = backward
