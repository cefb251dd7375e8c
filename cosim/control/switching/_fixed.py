"""`fixed` and `native`: the policy itself never moves a bank."""

from cosim.control.switching._base import BuiltInPolicy


class Fixed(BuiltInPolicy):
    """The plant starts in `fixed_state`. Under `native` it lets the feeder's CapControls act."""
