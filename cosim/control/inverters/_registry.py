"""The built-in inverter controllers by name. Each is imported only when it is used."""

from importlib import import_module

from cosim.control.inverters._base import Controller
from cosim.core._errors import InputError, suggestion
from cosim.core._scenario import Scenario
from cosim.models._lindistflow import LinearModels

CONTROLLERS = {
    "lindistflow": "_lindistflow:LinDistFlowQp",
    "corrected": "_corrected:Corrected",
    "feedback": "_feedback:Feedback",
    "socp": "_socp:Socp",
    "socp-relaxed": "_socp_relaxed:SocpRelaxed",
    "voltvar": "_voltvar:VoltVar",
    "native": "_native:NativeInverters",
    "off": "_off:Off",
}


def check_controller(name: str) -> None:
    if name not in CONTROLLERS:
        raise InputError(
            f"--inverters is '{name}', and must be one of {', '.join(CONTROLLERS)}."
            f"{suggestion(name, CONTROLLERS)}"
        )


def controller_class(name: str) -> type[Controller]:
    check_controller(name)
    module, _, kind = CONTROLLERS[name].partition(":")
    found: type[Controller] = getattr(import_module(f"cosim.control.inverters.{module}"), kind)
    return found


def make_controller(name: str, models: LinearModels, scenario: Scenario) -> Controller:
    return controller_class(name)(models, scenario)
