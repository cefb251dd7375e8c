"""Saving nested plain data and arrays in one file, with no pickle."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from cosim._errors import InputError, RunError

CHECKPOINT_FORMAT_VERSION = 1


def pack(state: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise RunError(
                f"A controller's state holds a {type(value).__name__}. It may hold only dicts, "
                "lists, numbers, strings and numpy arrays."
            )
        arrays[f"array_{len(arrays)}"] = value
        return {"__array__": f"array_{len(arrays) - 1}"}

    tree = json.dumps({"format_version": CHECKPOINT_FORMAT_VERSION, **state}, default=set_aside)
    file = io.BytesIO()
    np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return file.getvalue()


def unpack(content: bytes, where: object) -> dict[str, Any]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            state: dict[str, Any] = json.loads(
                arrays["tree"].tobytes(),
                object_hook=lambda node: arrays[node["__array__"]] if "__array__" in node else node,
            )
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"The checkpoint {where} is damaged. Start again with --force.") from None
    if state["format_version"] != CHECKPOINT_FORMAT_VERSION:
        raise InputError(f"The checkpoint {where} needs a newer cosim.")
    return state
