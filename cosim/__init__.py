"""Test two-timescale voltage control on OpenDSS distribution feeders.

The names in `__all__`, and `cosim.gym`, are the public interface. Each is imported when it is
first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.control.inverters._protocol import InverterController, Setpoints
    from cosim.control.switching._protocol import CapacitorPolicy, Observation, Switching
    from cosim.core._errors import CosimError, InputError, RunError, SolverError
    from cosim.core._feeder import Feeder
    from cosim.core._scenario import Scenario
    from cosim.core._scenario_file import load_scenario
    from cosim.core._slot import Interval, Slot, SlotResult
    from cosim.models._model import Model, Sensitivities
    from cosim.report._write import write_report
    from cosim.results._assessment import Assessment, load_assessment
    from cosim.results._benchmark import Benchmark, load_benchmark
    from cosim.results._comparison import Comparison, load_comparison
    from cosim.results._hosting import Hosting, load_hosting
    from cosim.results._result import Result, load_result
    from cosim.results._tuning import Tuning, load_tuning
    from cosim.running._export import export_dss
    from cosim.running._inspection import load_feeder, load_model
    from cosim.running._run import run
    from cosim.running._simulation import Simulation
    from cosim.running._validation import validate
    from cosim.study._assess import assess
    from cosim.study._benchmark import benchmark
    from cosim.study._compare import compare
    from cosim.study.hosting._host import host
    from cosim.study.tuning._tune import tune

_HOMES = {
    "Assessment": "results._assessment",
    "Benchmark": "results._benchmark",
    "CapacitorPolicy": "control.switching._protocol",
    "Comparison": "results._comparison",
    "CosimError": "core._errors",
    "Feeder": "core._feeder",
    "Hosting": "results._hosting",
    "InputError": "core._errors",
    "Interval": "core._slot",
    "InverterController": "control.inverters._protocol",
    "Model": "models._model",
    "Observation": "control.switching._protocol",
    "Result": "results._result",
    "RunError": "core._errors",
    "Scenario": "core._scenario",
    "Sensitivities": "models._model",
    "Setpoints": "control.inverters._protocol",
    "Simulation": "running._simulation",
    "Slot": "core._slot",
    "SlotResult": "core._slot",
    "SolverError": "core._errors",
    "Switching": "control.switching._protocol",
    "Tuning": "results._tuning",
    "assess": "study._assess",
    "benchmark": "study._benchmark",
    "compare": "study._compare",
    "export_dss": "running._export",
    "host": "study.hosting._host",
    "load_assessment": "results._assessment",
    "load_benchmark": "results._benchmark",
    "load_comparison": "results._comparison",
    "load_feeder": "running._inspection",
    "load_hosting": "results._hosting",
    "load_model": "running._inspection",
    "load_result": "results._result",
    "load_scenario": "core._scenario_file",
    "load_tuning": "results._tuning",
    "run": "running._run",
    "tune": "study.tuning._tune",
    "validate": "running._validation",
    "write_report": "report._write",
}

__all__ = [
    "Assessment",
    "Benchmark",
    "CapacitorPolicy",
    "Comparison",
    "CosimError",
    "Feeder",
    "Hosting",
    "InputError",
    "Interval",
    "InverterController",
    "Model",
    "Observation",
    "Result",
    "RunError",
    "Scenario",
    "Sensitivities",
    "Setpoints",
    "Simulation",
    "Slot",
    "SlotResult",
    "SolverError",
    "Switching",
    "Tuning",
    "assess",
    "benchmark",
    "compare",
    "export_dss",
    "host",
    "load_assessment",
    "load_benchmark",
    "load_comparison",
    "load_feeder",
    "load_hosting",
    "load_model",
    "load_result",
    "load_scenario",
    "load_tuning",
    "run",
    "tune",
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
