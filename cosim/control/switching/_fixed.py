"""`fixed` and `native`: the policy itself never moves a bank."""

from cosim.control.switching._base import Policy


class Fixed(Policy):
    """The simulator starts in `fixed_state`. Under `native` the feeder's CapControls act."""
