"""Showing the scenario's keys in the signature of a function that takes them as `**options`."""

from collections.abc import Callable
from inspect import Parameter, signature
from typing import Any, TypeVar, get_type_hints

from cosim.core._scenario import Scenario

_Function = TypeVar("_Function", bound=Callable[..., Any])


def takes_settings(**own_types: Any) -> Callable[[_Function], _Function]:
    """Name each key and its type for `help` and completion. None leaves it to the scenario."""

    def decorate(function: _Function) -> _Function:
        written, types = signature(function), get_type_hints(Scenario) | own_types
        *named, options = written.parameters.values()
        settings = [
            Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=types[key] | None)
            for key in Scenario.model_fields
            if key not in (*written.parameters, "format_version")
        ]
        vars(function)["__signature__"] = written.replace(parameters=[*named, *settings, options])
        return function

    return decorate
