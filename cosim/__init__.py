"""Test two-timescale voltage control on OpenDSS distribution feeders.

The names in `__all__`, and `cosim.gym`, are the public interface. Each is imported when it is
first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim._errors import CosimError, InputError, RunError, SolverError
    from cosim._export import export_dss
    from cosim._inspection import load_feeder
    from cosim._run import run
    from cosim._scenario_file import load_scenario
    from cosim._slot import Interval, Slot, SlotResult
    from cosim._validation import validate
    from cosim.capacitors._protocol import CapacitorPolicy, Observation
    from cosim.feeder import Feeder
    from cosim.inverters._protocol import InverterController, Setpoints
    from cosim.report._write import write_report
    from cosim.results._comparison import Comparison, load_comparison
    from cosim.results._result import Result, load_result
    from cosim.scenario import Scenario
    from cosim.study._compare import compare

_HOMES = {
    "CapacitorPolicy": "capacitors._protocol",
    "Comparison": "results._comparison",
    "CosimError": "_errors",
    "Feeder": "feeder",
    "InputError": "_errors",
    "Interval": "_slot",
    "InverterController": "inverters._protocol",
    "Observation": "capacitors._protocol",
    "Result": "results._result",
    "RunError": "_errors",
    "Scenario": "scenario",
    "Setpoints": "inverters._protocol",
    "Slot": "_slot",
    "SlotResult": "_slot",
    "SolverError": "_errors",
    "compare": "study._compare",
    "export_dss": "_export",
    "load_comparison": "results._comparison",
    "load_feeder": "_inspection",
    "load_result": "results._result",
    "load_scenario": "_scenario_file",
    "run": "_run",
    "validate": "_validation",
    "write_report": "report._write",
}

__all__ = [
    "CapacitorPolicy",
    "Comparison",
    "CosimError",
    "Feeder",
    "InputError",
    "Interval",
    "InverterController",
    "Observation",
    "Result",
    "RunError",
    "Scenario",
    "Setpoints",
    "Slot",
    "SlotResult",
    "SolverError",
    "compare",
    "export_dss",
    "load_comparison",
    "load_feeder",
    "load_result",
    "load_scenario",
    "run",
    "validate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("opendss-cosim")
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute '{name}'")
    return getattr(import_module(f"cosim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
