"""Writing or reading many elements in one call of the engine."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from cosim.core._arrays import Complexes, Floats, Ints

_SET = 0
_KEEP_Y = 2
"""`SetterFlags_AvoidFullRecalc`: without it, each write makes the engine rebuild its matrix."""


class ElementBatch:
    """Some elements of one class, by the engine's indices."""

    def __init__(self, dss: Any, kind: str, indices: list[int]) -> None:
        self._lib, self._ffi, self.size = dss.dss_lib, dss.dss_ffi, len(indices)
        handle, self._result = self._ffi.new("void***"), self._ffi.new("double**")
        self._shape = self._ffi.new("int32_t[4]")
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
        return cls(dss, kind, (np.flatnonzero(every._flags("enabled")) + 1).tolist())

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

    def _flags(self, name: str) -> list[int]:
        if not self.size:
            return []
        found, shape = self._ffi.new("int32_t**"), self._ffi.new("int32_t[4]")
        self._lib.Batch_GetInt32(found, shape, self._elements, self.size, self._numbers[name])
        flags = list(found[0][0 : self.size])
        self._lib.DSS_Dispose_PInteger(found)
        return flags

    def drawn_kva(self) -> Complexes:
        """Return the power into each terminal of each element."""
        if not self.size:
            return np.zeros(0, dtype=complex)
        self._lib.Alt_CEBatch_Get_TotalPowers(self._result, self._shape, self._elements, self.size)
        return self._fetched().view(complex).copy()

    def _fetched(self) -> Floats:
        return np.frombuffer(self._ffi.buffer(self._result[0], 8 * self._shape[0]))


@contextmanager
def matrix_kept(lib: Any) -> Iterator[None]:
    """Edit devices without a new matrix. The solver makes up the difference with currents."""
    changed = lib.YMatrix_Get_SystemYChanged()
    yield
    lib.YMatrix_Set_SystemYChanged(changed)


def _dispose(lib: Any, elements: Any, result: Any) -> None:
    lib.Batch_Dispose(elements)
    lib.DSS_Dispose_PDouble(result)
