"""Keeping the engine's pointer to the environment valid.

The engine's Pascal runtime notes where the C `environ` array is when it loads, and reads it again
the first time that each new thread calls in. If a variable was added in between (importing torch
adds one), glibc has freed that array, and the process dies with a segmentation fault.
"""

import ctypes
import re
import struct
import sys
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path

_ENGINES_POINTER = b"U_$SYSTEM_$$_ENVP"
_LANDMARK = b"DSS_Start"
_SYMBOL_TABLE = 2


def pin_environ() -> None:
    """Give the engine an array that is never freed, whether or not it has been loaded."""
    if sys.platform != "linux":
        return
    with suppress(ValueError, LookupError, OSError):
        libc = ctypes.CDLL(None)
        environ = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
        entries = list(takewhile(bool, (environ[i] for i in count()))) if environ else []
        libc.calloc.restype = ctypes.POINTER(ctypes.c_void_p)
        pinned = libc.calloc(len(entries) + 1, ctypes.sizeof(ctypes.c_void_p))
        for i, entry in enumerate(entries):
            pinned[i] = entry
        environ.contents = pinned.contents
        maps = Path("/proc/self/maps").read_text(errors="surrogateescape")
        for library in set(re.findall(r"/.*/libdss_capi[^/\n]*\.so$", maps, re.MULTILINE)):
            _engines_pointer(library).value = ctypes.addressof(pinned.contents)


def _engines_pointer(library: str) -> ctypes.c_void_p:
    """Return the variable in a loaded engine. It is not exported, so go from a function that is."""
    offsets = _symbols(Path(library).read_bytes(), (_ENGINES_POINTER, _LANDMARK))
    landmark = ctypes.c_char.in_dll(ctypes.CDLL(library), _LANDMARK.decode())
    base = ctypes.addressof(landmark) - offsets[_LANDMARK]
    return ctypes.c_void_p.from_address(base + offsets[_ENGINES_POINTER])


def _symbols(elf: bytes, wanted: tuple[bytes, ...]) -> dict[bytes, int]:
    """Return where some symbols of a 64-bit little-endian ELF file are, from its start."""
    if not elf.startswith(b"\x7fELF\x02\x01"):
        return {}
    first, size, sections = struct.unpack_from("<Q10xHH", elf, 40)
    headers = [struct.unpack_from("<4xI16xQQI", elf, first + i * size) for i in range(sections)]
    return {
        name: value
        for kind, start, length, link in headers
        if kind == _SYMBOL_TABLE
        for name_at, value in struct.iter_unpack("<I4xQ8x", elf[start : start + length])
        for name in wanted
        if elf.startswith(name + b"\0", headers[link][1] + name_at)
    }
