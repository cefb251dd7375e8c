"""Reading the feeder's own load shapes and XY curves."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._circuit import Shape
from cosim.opendss._elements import text


class ShapeReader:
    """Reads each shape once, however many devices share it."""

    def __init__(self, dss: Any, daily_mode: bool) -> None:
        self._dss, self._daily_mode = dss, daily_mode
        self._known: dict[str, Shape | None] = {"": None}

    def of_active_device(self, irradiance: float | None = None) -> Shape | None:
        """Return the shape that the device follows. `irradiance` is a PV system's."""
        name = self._name()
        if name not in self._known:
            self._known[name] = self._read(name)
        shape = self._known[name]
        if shape is None or irradiance is None:
            return shape
        # OpenDSS multiplies a PV system's irradiance by its shape, whatever `useactual` says.
        return replace(shape, p=shape.p * irradiance, q=None, actual=False)

    def _name(self) -> str:
        yearly, daily = text(self._dss, "yearly"), text(self._dss, "daily")
        if yearly and daily and yearly != daily:
            # The engine fills an empty `yearly` with the first `daily`, but lists only those set.
            was_set = "yearly" in map(str.lower, json.loads(self._dss.Element.ToJSON()))
            return yearly if was_set and not self._daily_mode else daily
        return yearly or daily

    def _read(self, name: str) -> Shape | None:
        shapes = self._dss.LoadShape
        shapes.Name(name)
        points, step = shapes.Npts(), shapes.HrInterval()
        p, q = np.array(shapes.PMult(), dtype=float), np.array(shapes.QMult(), dtype=float)
        if not points or len(p) != points:
            return None
        if step > 0:
            hours, period = np.arange(points, dtype=float) * step, points * step
        else:
            hours = np.array(shapes.TimeArray(), dtype=float)
            period = float(hours[-1]) or 24.0
            # OpenDSS wraps at the last time, which is therefore also time 0.
            if hours[0] > 0:
                hours, p, q = np.append(0.0, hours[:-1]), np.roll(p, 1), np.roll(q, 1)
            elif points > 1:
                hours = np.append(hours[:-1], period * (1 - 1e-9))
        has_q = len(q) == points and (points > 1 or q[0] != 0)
        return Shape(name, hours, period, p, q if has_q else None, bool(shapes.UseActual()))


def curve(dss: Any, name: str) -> tuple[Floats, Floats] | None:
    if not name:
        return None
    dss.XYCurves.Name(name)
    return np.array(dss.XYCurves.XArray()), np.array(dss.XYCurves.YArray())
