"""What to run, validated. A key here is a scenario file's key and a keyword of `cosim.run`."""

from cosim.core._scenario import (
    Bank,
    DqnPaperSettings,
    DqnSettings,
    Plant,
    Scenario,
    VoltVarSettings,
)

__all__ = ["Bank", "DqnPaperSettings", "DqnSettings", "Plant", "Scenario", "VoltVarSettings"]
