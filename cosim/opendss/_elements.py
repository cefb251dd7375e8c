"""Walking the engine's circuit elements and reading the active one."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.core._arrays import Complexes, Ints
from cosim.core._errors import InputError

_PLAIN_NAME = re.compile(r"[\w-]+", re.ASCII)
_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}"), ("(", ")"))


def each(dss: Any, class_name: str, disabled_too: bool = False) -> Iterator[tuple[int, str]]:
    """Make each enabled element of a class active in turn, yielding its index and its name.

    The index counts from 1 and counts disabled elements too, as the engine's `Idx` does.
    """
    dss.Circuit.SetActiveClass(class_name)
    names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} elements are named {class_name}.{name}. Rename all but one.")
    handles = _handles(dss, class_name) if names else []
    for index, (name, handle) in enumerate(zip(names, handles, strict=True), start=1):
        if _PLAIN_NAME.fullmatch(name):
            dss.dss_lib.Obj_Circuit_Set_ActiveCktElement(handle)
        # The engine's search by name slows as the circuit grows, so it only tries the odd ones.
        elif dss.Circuit.SetActiveElement(f"{class_name}.{name}") < 0:
            raise InputError(f"OpenDSS cannot address {class_name}.{name}. Rename it.")
        if disabled_too or dss.CktElement.Enabled():
            yield index, name.lower()


def _handles(dss: Any, class_name: str) -> list[Any]:
    found, shape = dss.dss_ffi.new("void***"), dss.dss_ffi.new("int32_t[4]")
    dss.dss_lib.Batch_CreateByClassS(found, shape, class_name.encode())
    handles: list[Any] = dss.dss_ffi.unpack(found[0], shape[0])
    dss.dss_lib.Batch_Dispose(found[0])
    return handles


def node_numbers(dss: Any, ground: int) -> Ints:
    """Return the node of each conductor of the active element."""
    nodes = np.array(dss.CktElement.NodeRef(), dtype=np.int64) - 1
    return np.where(nodes < 0, ground, nodes)


def complexes(pairs: Any) -> Complexes:
    return np.array(pairs, dtype=np.float64).view(np.complex128)


def primitive(dss: Any) -> Complexes:
    """Return the active element's primitive admittance matrix."""
    flat = complexes(dss.CktElement.YPrim())
    size = round(len(flat) ** 0.5)
    return flat.reshape(size, size).T


def buses_of(dss: Any) -> list[str]:
    """Return the bus of each terminal of the active element."""
    return [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]


def text(dss: Any, name: str) -> str:
    return str(dss.Properties.Value(name)).lower()


def number(dss: Any, name: str) -> float:
    try:
        return float(dss.Properties.Value(name))
    except ValueError:
        element = dss.Element.Name().lower()
        raise InputError(f"OpenDSS finds no number for the {name} of {element}.") from None


def numbers(dss: Any, name: str) -> list[float]:
    return [float(word) for word in text(dss, name).strip("[]() ").replace(",", " ").split()]


def quoted(name: str) -> str:
    """Return a name in quotes that it does not hold, so that OpenDSS reads it as one word."""
    for opening, closing in _QUOTES:
        if closing not in name:
            return f"{opening}{name}{closing}"
    raise InputError(f"The name {name} holds every kind of quote that OpenDSS has. Rename it.")


def listing(names: list[str]) -> str:
    """Return the first few names, for a message."""
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more
