"""Reading every file that a run needs, so that the run itself, here or elsewhere, reads none."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cosim.core._circuit import Circuit
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import PATH_KEYS
from cosim.core._text import read_bytes
from cosim.opendss.script._script import Script, script_of
from cosim.profiles._profiles import Profiles
from cosim.profiles._table import Table, read_table
from cosim.profiles.head._allocation import Allocation
from cosim.running._own import Own

_DEVICE = re.compile(r"""(?i)\b(?:load|pvsystem)\.([^\s"',]+)""")


@dataclass(frozen=True)
class Inputs:
    """Picklable. The files do not depend on the scenario's seed or on its controllers."""

    scenario: Scenario
    script: Script
    load: Table | None
    pv: Table | None
    head: Table | None
    agent: bytes | None
    own: Mapping[str, Own] = field(default_factory=dict)
    """The user's own controller, policy and network, by role."""
    allocation: Allocation | None = None
    """The loads that go with `head`, once `allocated` has found them."""

    def profiles(self, circuit: Circuit) -> Profiles:
        return Profiles(circuit, self.scenario, self.load, self.pv, self.head, self.allocation)

    def hashes(self) -> dict[str, str | None]:
        return {
            "feeder": self.script.sha256,
            "load_profile": self.load.sha256 if self.load else None,
            "pv_profile": self.pv.sha256 if self.pv else None,
            "head_profile": self.head.sha256 if self.head else None,
            "agent": None if self.agent is None else hashlib.sha256(self.agent).hexdigest(),
        }

    def paths(self) -> list[Path]:
        named = (self.script.path, *(getattr(self.scenario, key) for key in PATH_KEYS))
        return [path for path in named if path]


def read_inputs(scenario: Scenario, own: Mapping[str, Own] | None = None) -> Inputs:
    script = script_of(scenario)
    # A column that bears a device's name needs no other evidence that it is that device's power.
    has_tables = scenario.load_profile or scenario.pv_profile
    text = "\n".join(command.text for command in script.commands) if has_tables else ""
    added = (plant.name or f"pv_{plant.bus}" for plant in scenario.plants)
    devices = frozenset(map(str.lower, [*_DEVICE.findall(text), *added]))
    return Inputs(
        scenario,
        script,
        read_table(scenario, "load", devices),
        read_table(scenario, "pv", devices),
        read_table(scenario, "head"),
        read_bytes(scenario.agent, "agent") if scenario.agent else None,
        own or {},
    )
