"""`off`: unity power factor."""

import numpy as np

from cosim.control.inverters._base import Controller
from cosim.core._step import Action, Decision, View


class Off(Controller):
    def decide(self, view: View) -> Decision:
        slot = view.slot
        return Decision(Action(np.zeros(len(slot.pv_kw))))
