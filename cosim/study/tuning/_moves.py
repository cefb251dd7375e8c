"""The other settings that the search tries for a bank or for a volt-var curve."""

import math
from collections.abc import Iterator, Mapping

from cosim.opendss.circuit._dials import CURVE_POINTS, NO_KVAR_BELOW, Dial

_APART = 1.5
"""Thresholds are this many times as far apart as one step of the bank moves what they measure."""
_SHIFTS = (-1, -0.5, 0.5, 1)
"""In the distance between the thresholds or, for a clock, in two hours."""
# These are of IEEE 1547-2018, category B: the range of Vref, and the default curve about it.
_CENTRES_PU = (0.95, 1.05)
_POINTS_PU, _SHARE_OF_KVA = (-0.08, -0.02, 0.02, 0.08), 0.44
_KVAR_FROM_PERCENT = 5.0
"""The standard asks for no reactive power below this share of a plant's rating."""
FIRST_CENTRES_PU = (0.96, 0.98, 1.0, 1.02, 1.04)


def threshold_moves(
    dial: Dial, now: Mapping[str, float], rise_pu: float, by: float | None = None
) -> Iterator[dict[str, float]]:
    """Yield both thresholds, moved together: `by` so much, or else in a few ways.

    `rise_pu` is what a step of the bank does to the voltage.
    """
    on, off = now["ONsetting"], now["OFFsetting"]
    if dial.unit == "h":
        moved = ([round(hour + 2 * shift, 2) % 24 for hour in (on, off)] for shift in _SHIFTS)
        yield from (dict(zip(dial.was, hours, strict=True)) for hours in moved)
        return
    middle, rises = (on + off) / 2, dial.unit == "V"
    gap = max(abs(on - off), _APART * (rise_pu * middle if rises else dial.step))
    if not 0 < gap < math.inf:
        return
    size = 10.0 ** math.floor(math.log10(gap) - 1)
    size = max(size, 1 if dial.unit == "kvar" else 0.1)
    gap = math.ceil(gap / size - 1e-6) * size
    for shift in _SHIFTS if by is None else [by / gap]:
        low = round((middle + (shift - 0.5) * gap) / size) * size
        pair = (low, low + gap) if rises else (low + gap, low)
        if low > 0 or dial.unit == "kvar":
            yield {key: round(value, 6) for key, value in zip(dial.was, pair, strict=True)}


def curve_about(dial: Dial, centre_pu: float) -> dict[str, float]:
    share = min(_SHARE_OF_KVA, math.floor(100 / dial.step) / 100)
    points = [round(centre_pu + offset, 3) for offset in _POINTS_PU]
    curve = dict(zip(CURVE_POINTS, [*points, share, -share], strict=True))
    if dial.was.get(NO_KVAR_BELOW, 100) < _KVAR_FROM_PERCENT:
        curve[NO_KVAR_BELOW] = _KVAR_FROM_PERCENT
    return curve


def curve_moves(dial: Dial, now: Mapping[str, float]) -> Iterator[dict[str, float]]:
    centre = round((now["V2"] + now["V3"]) / 2, 2) if "V2" in now else 1.0
    centres = (min(max(centre + shift, _CENTRES_PU[0]), _CENTRES_PU[1]) for shift in (-0.02, 0.02))
    return (curve_about(dial, moved) for moved in centres)
