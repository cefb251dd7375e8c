"""The feeder as plain named arrays. Controllers see this, never OpenDSS."""

from cosim.core._feeder import Banks, Feeder, Generators, Inverters, Loads, Nodes, Regulators

__all__ = ["Banks", "Feeder", "Generators", "Inverters", "Loads", "Nodes", "Regulators"]
