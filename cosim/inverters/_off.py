"""`off`: unity power factor."""

import numpy as np

from cosim._slot import Slot
from cosim.inverters._base import BuiltInController
from cosim.inverters._protocol import Setpoints


class Off(BuiltInController):
    def decide(self, slot: Slot) -> Setpoints:
        return Setpoints(np.zeros(len(slot.pv_kw)))
