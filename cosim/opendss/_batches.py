"""Writing or reading many elements in one call of the engine."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, Self

import numpy as np
from dss_python_backend import lib as unchecked

from cosim.core._arrays import Bools, Complexes, Floats, Ints
from cosim.opendss._elements import raise_pending, strings

_SET = 0
_KEEP_Y = 2
"""`SetterFlags_AvoidFullRecalc`: without it, each write makes the engine rebuild its matrix."""


class ElementBatch:
    """Some elements of one class, by the engine's indices."""

    def __init__(self, dss: Any, kind: str, indices: list[int]) -> None:
        self._lib, self._ffi, self.size = dss.dss_lib, dss.dss_ffi, len(indices)
        handle, self._result = self._ffi.new("void***"), self._ffi.new("double**")
        self._shape, self._dss = self._ffi.new("int32_t[4]"), dss
        self._numbers: dict[str, int] = {}
        if indices:
            shape = self._ffi.new("int32_t[4]")
            self._lib.Batch_CreateByIndexS(handle, shape, kind.encode(), indices, len(indices))
            weakref.finalize(self, _dispose, self._lib, handle[0], self._result)
            self._lib.Obj_Circuit_Set_ActiveCktElement(handle[0][0])
            names = dss.CktElement.AllPropertyNames()
            self._numbers = {name.lower(): number for number, name in enumerate(names, start=1)}
        self._elements = handle[0]

    @classmethod
    def of_enabled(cls, dss: Any, kind: str) -> Self:
        dss.Circuit.SetActiveClass(kind)
        every = cls(dss, kind, list(range(1, dss.ActiveClass.Count() + 1)))
        return cls(dss, kind, (np.flatnonzero(every.whole_numbers("enabled")) + 1).tolist())

    def references(self, name: str) -> Ints:
        """Return a number for the object that each element's property names, or 0 for none."""
        if not self.size:
            return np.zeros(0, dtype=np.int64)
        found, shape = self._ffi.new("void***"), self._ffi.new("int32_t[4]")
        self._lib.Batch_GetObject(found, shape, self._elements, self.size, self._numbers[name])
        memory = self._ffi.buffer(found[0], self._ffi.sizeof("void*") * self.size)
        addresses = np.frombuffer(memory, np.uintp).astype(np.int64)
        self._lib.Batch_Dispose(found[0])
        return addresses

    def write(self, name: str, values: Floats) -> None:
        if self.size:
            data = self._ffi.from_buffer("double[]", np.ascontiguousarray(values, dtype=float))
            self._lib.Batch_Float64Array(
                self._elements, self.size, self._numbers[name], _SET, data, _KEEP_Y
            )

    def read(self, name: str) -> Floats:
        if not self.size:
            return np.zeros(0)
        number = self._numbers[name]
        self._lib.Batch_GetFloat64(self._result, self._shape, self._elements, self.size, number)
        return self._fetched().copy()

    def whole_numbers(self, name: str) -> Ints:
        """Return a property that is a count, a yes or no, or the number of a choice."""
        if not self.size:
            return np.zeros(0, dtype=np.int64)
        found, shape = self._ffi.new("int32_t**"), self._ffi.new("int32_t[4]")
        self._lib.Batch_GetInt32(found, shape, self._elements, self.size, self._numbers[name])
        numbers = np.array(self._ffi.unpack(found[0], self.size), dtype=np.int64)
        self._lib.DSS_Dispose_PInteger(found)
        return numbers

    def lists(self, name: str) -> list[list[float]]:
        """Return a property that is a list of numbers."""
        found, result, shape = [], self._result, self._shape
        for element in self.pointers():
            self._lib.Obj_GetFloat64Array(result, shape, element, self._numbers[name])
            found.append(self._ffi.unpack(result[0], shape[0]))
        return found

    def phases(self) -> list[int]:
        return self._ask(unchecked.Alt_CE_Get_NumPhases)

    def terminals(self) -> list[int]:
        return self._ask(unchecked.Alt_CE_Get_NumTerminals)

    def is_shunt(self) -> list[bool]:
        return [*map(bool, self._ask(unchecked.Alt_PDE_Get_IsShunt))]

    def is_open(self) -> Bools:
        """Return whether every phase of each element's first terminal is open."""
        is_open = unchecked.Alt_CE_IsOpen
        found = self._ask(
            lambda element: (
                is_open(element, 1, 1)
                and all(
                    is_open(element, 1, phase + 1)
                    for phase in range(unchecked.Alt_CE_Get_NumPhases(element))
                )
            )
        )
        return np.array(found, dtype=bool)

    def has_open_conductor(self) -> list[bool]:
        """Return whether any phase, or the neutral, of each element's first terminal is open."""
        is_open, count = unchecked.Alt_CE_IsOpen, unchecked.Alt_CE_Get_NumConductors
        return self._ask(lambda at: bool(is_open(at, 1, 0) or is_open(at, 1, count(at))))

    def conductors(self, ground: int) -> tuple[Ints, Ints]:
        """Return the node of every conductor, and where each element's start and the last's end."""
        numbers, edges = self._arrays(unchecked.Alt_CE_Get_NodeRef, "int32_t", np.int32)
        return np.where(numbers > 0, numbers.astype(np.int64) - 1, ground), edges

    def nodes(self, ground: int) -> list[Ints]:
        """Return the node of each conductor of each element."""
        nodes, edges = self.conductors(ground)
        return [nodes[start:stop] for start, stop in pairwise(edges.tolist())]

    def primitives(self) -> list[Complexes]:
        """Return the primitive admittance matrices."""
        numbers, edges = self._arrays(unchecked.Alt_CE_Get_YPrim, "double", np.float64)
        entries, sizes = numbers.view(complex), np.sqrt(np.diff(edges) // 2).astype(int)
        found: list[Complexes] = []
        for first, stop in pairwise(np.flatnonzero(np.diff(sizes, prepend=-1, append=-1)).tolist()):
            alike = entries[edges[first] // 2 : edges[stop] // 2]
            found.extend(alike.reshape(stop - first, sizes[first], sizes[first]).mT)
        return found

    def buses(self) -> list[list[str]]:
        """Return the bus of each terminal of each element."""
        return self._ask(
            lambda element: [
                name.partition(".")[0].lower()
                for name in strings(self._dss, unchecked.Alt_CE_Get_BusNames, element)
            ]
        )

    def first_buses(self) -> list[str]:
        if not self.size:
            return []
        arguments = self._elements, self.size, self._numbers["bus1"]
        names = strings(self._dss, self._lib.Batch_GetString, *arguments)
        return [name.partition(".")[0].lower() for name in names]

    def activate(self, position: int) -> None:
        self._lib.Obj_Circuit_Set_ActiveCktElement(self._elements[position])

    def pointers(self) -> list[Any]:
        return self._ffi.unpack(self._elements, self.size) if self.size else []

    def _ask(self, function: Callable[[Any], Any]) -> list[Any]:
        """Call a function on each element. Looking for an error each time would take as long."""
        found = [*map(function, self.pointers())]
        raise_pending(self._dss)
        return found

    def _arrays(self, function: Any, c_type: str, kind: type[np.number]) -> tuple[Any, Ints]:
        """Return the elements' arrays end to end, and their edges."""
        result, shape = self._ffi.new(f"{c_type}**"), self._ffi.new("int32_t[4]")
        buffer, width = self._ffi.buffer, self._ffi.sizeof(c_type)

        def fetch(element: Any) -> Any:
            function(result, shape, element)
            return buffer(result[0], width * shape[0])[:]

        pieces = self._ask(fetch)
        self._lib.DSS_Dispose_PByte(self._ffi.cast("int8_t**", result))
        edges = np.cumsum([0, *map(len, pieces)]) // width
        return np.frombuffer(bytearray().join(pieces), kind), edges

    def _fetched(self) -> Floats:
        return np.frombuffer(self._ffi.buffer(self._result[0], 8 * self._shape[0]))


class TerminalPowers:
    """Reads the elements of several batches in one call."""

    def __init__(self, dss: Any, batches: list[ElementBatch]) -> None:
        self._lib, self._ffi = dss.dss_lib, dss.dss_ffi
        self._elements = self._ffi.new("void*[]", [p for b in batches for p in b.pointers()])
        self._result, self._shape = self._ffi.new("double**"), self._ffi.new("int32_t[4]")
        weakref.finalize(self, self._lib.DSS_Dispose_PDouble, self._result)

    def read(self) -> Floats:
        """Return the kW and kvar into each terminal, in memory that the next call overwrites."""
        result, shape, elements = self._result, self._shape, self._elements
        self._lib.Alt_CEBatch_Get_TotalPowers(result, shape, elements, len(elements))
        return np.frombuffer(self._ffi.buffer(result[0], 8 * shape[0]))


@contextmanager
def matrix_kept(lib: Any) -> Iterator[None]:
    """Edit devices without a new matrix. The solver makes up the difference with currents."""
    changed = lib.YMatrix_Get_SystemYChanged()
    yield
    lib.YMatrix_Set_SystemYChanged(changed)


def _dispose(lib: Any, elements: Any, result: Any) -> None:
    lib.Batch_Dispose(elements)
    lib.DSS_Dispose_PDouble(result)
