"""What a state of the banks and taps would cost."""
