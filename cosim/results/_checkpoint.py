"""Saving nested plain data and arrays in one file, with no pickle."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from cosim.core._errors import InputError, RunError

CHECKPOINT_FORMAT_VERSION = 3
"""Earlier versions are read as they are. Version 1 has no checksums, and lacks the state of later
parts. Up to version 2, `greedy` saved its costs or its mean row, in place of its rows."""


def pack(state: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        """Tag what JSON would change or refuse: arrays, tuples, and keys that are not text."""
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            arrays[f"array_{len(arrays)}"] = value
            return {"array": f"array_{len(arrays) - 1}"}
        if isinstance(value, dict):
            return {"dict": [[plain(key), plain(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": [*map(plain, value)]}
        if isinstance(value, list):
            return [*map(plain, value)]
        if value is None or isinstance(value, str | int | float):
            return value
        raise RunError(
            f"A controller's state holds a {type(value).__name__}. It may hold only dicts, lists, "
            "tuples, numbers, strings and numpy arrays."
        )

    tree = json.dumps({"format_version": CHECKPOINT_FORMAT_VERSION, "state": plain(state)})
    file = io.BytesIO()
    np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return file.getvalue()


def unpack(content: bytes, where: object) -> dict[str, Any] | None:
    """Return the state, or None if the file is damaged."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            makers: dict[str, Any] = {"array": arrays.__getitem__, "dict": dict, "tuple": tuple}

            def untag(node: dict[str, Any]) -> Any:
                tag = next(iter(node))
                return makers[tag](node[tag]) if tag in makers else node

            tree = json.loads(arrays["tree"].tobytes(), object_hook=untag)
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    if tree["format_version"] > CHECKPOINT_FORMAT_VERSION:
        raise InputError(f"The checkpoint {where} needs a newer cosim.")
    return dict(tree["state"])
