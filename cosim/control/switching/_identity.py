"""What an agent's file records of its feeder, so that it is refused on another."""

from cosim.core._feeder import Feeder

Identity = dict[str, list[str]]


def identity_of(feeder: Feeder) -> Identity:
    banks, plants = feeder.banks, feeder.inverters
    return {
        "bank": [
            f"{name} ({kvar:.4g} kvar in {steps} step{'s' * int(steps > 1)})"
            for name, kvar, steps in zip(banks.names, banks.kvar, banks.steps, strict=True)
        ],
        "inverter": [
            f"{name} ({kw:.4g} kW)" for name, kw in zip(plants.names, plants.rated_kw, strict=True)
        ],
        "node": sorted(feeder.nodes.names),
        "load": sorted(map("{} at bus {}".format, feeder.loads.names, feeder.loads.buses)),
    }


def first_difference(trained: Identity, here: Identity) -> str:
    """Return how two feeders differ, or "" if they do not."""
    for what, ours in here.items():
        theirs = trained[what]
        gone, new = sorted(set(theirs) - set(ours)), sorted(set(ours) - set(theirs))
        parts = [f"it had {what} {gone[0]}"] if gone else []
        parts += [f"this one has {what} {new[0]}"] if new else []
        if theirs != ours:
            return ", and ".join(parts) or f"its {what}s were in another order"
    return ""
