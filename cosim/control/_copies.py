"""Copies for a user's own classes. Nothing done to one reaches the run, or shows a later slot."""

from dataclasses import fields

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._slot import Interval, Slot, SlotResult
from cosim.core._step import Conditions, IntervalRecord

_ARRAYS = [field.name for field in fields(Slot) if field.name not in ("index", "v_read_pu")]
_STATES = ("bank_steps", "other_bank_steps", "taps")


def slot_copy(slot: Conditions, v_read_pu: Floats | None = None) -> Slot:
    arrays = {name: np.array(getattr(slot, name)) for name in _ARRAYS}
    for name, array in arrays.items():
        # Writing to a load or a limit is a mistake, and is better refused than ignored.
        array.flags.writeable = name in _STATES
    return Slot(slot.index, **arrays, v_read_pu=_copy(v_read_pu))


def interval_copy(interval: IntervalRecord) -> Interval:
    slots = tuple(
        SlotResult(
            slot_copy(record.slot),
            record.status,
            record.q_kvar.copy(),
            _copy(record.v_pu),
            _copy(record.v_model_pu),
            record.cost,
            record.relaxation_gap,
            _copy(record.v_read_pu),
        )
        for record in interval.slots
    )
    return Interval(
        interval.index,
        slots,
        interval.cost,
        interval.switches,
        interval.cost_total,
        interval.tap_steps,
    )


def _copy(values: Floats | None) -> Floats | None:
    return None if values is None else values.copy()
