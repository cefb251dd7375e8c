"""The physics of the feeder: its network, power flow, sensitivities and regulators."""
