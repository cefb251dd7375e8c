"""Keeping the engine's pointer to the environment valid.

The engine's Pascal runtime notes where the C `environ` array is when it loads, and reads it again
the first time that each new thread calls in. If a variable was added in between (importing torch
adds one), glibc has freed that array, and the process dies with a segmentation fault.
"""

import ctypes
import sys
from contextlib import suppress
from itertools import count, takewhile


def pin_environ() -> None:
    """Move `environ` to an array that is never freed. Call it before the engine is imported."""
    if sys.platform != "linux" or "dss_python_backend" in sys.modules:
        return
    with suppress(ValueError):
        libc = ctypes.CDLL(None)
        environ = ctypes.POINTER(ctypes.c_void_p).in_dll(libc, "environ")
        entries = list(takewhile(bool, (environ[i] for i in count()))) if environ else []
        libc.calloc.restype = ctypes.POINTER(ctypes.c_void_p)
        pinned = libc.calloc(len(entries) + 1, ctypes.sizeof(ctypes.c_void_p))
        for i, entry in enumerate(entries):
            pinned[i] = entry
        environ.contents = pinned.contents
