"""`native`: each plant does what the feeder's file says."""

from cosim.control.inverters._base import Controller
from cosim.core._step import NO_ACTION, Decision, View


class NativeInverters(Controller):
    """Commands nothing, so OpenDSS applies each plant's `pf`, `kvar`, InvControl or ExpControl.

    The plants that a scenario adds have none of these, and run at unity power factor.
    """

    is_local = True

    def decide(self, view: View) -> Decision:
        return Decision(NO_ACTION)
