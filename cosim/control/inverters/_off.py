"""`off`: unity power factor."""

import numpy as np

from cosim.control.inverters._base import BuiltInController
from cosim.control.inverters._protocol import Setpoints
from cosim.core._slot import Slot


class Off(BuiltInController):
    def decide(self, slot: Slot) -> Setpoints:
        return Setpoints(np.zeros(len(slot.pv_kw)))
