"""Reading the tap changers' ranges, and the settings of their controls."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.core._arrays import Floats, Ints
from cosim.core._feeder import Regulators
from cosim.core._regulators import Relay, RelaySetting
from cosim.opendss._elements import each, node_numbers, number, numbers, text
from cosim.opendss.circuit._buses import ROOT3
from cosim.opendss.circuit._switching import TapChanger

# A limit that is a whole number of steps away may miss by round-off.
_ROUND_OFF_STEPS = 1e-6


def read_regulators(dss: Any, changers: list[TapChanger], taps: Floats, active: bool) -> Regulators:
    names = [changer.element.partition(".")[2] for changer in changers]
    low, high, count = np.array([_range(dss, changer) for changer in changers]).reshape(-1, 3).T
    step = np.where((count > 0) & (high > low), (high - low) / np.maximum(count, 1), 1.0)
    positions = np.rint((taps - (high + low) / 2) / step).astype(np.int64)

    def steps_within(room: Floats) -> Ints:
        return np.floor(np.maximum(room / step, 0) + _ROUND_OFF_STEPS).astype(np.int64)

    return Regulators(
        names=tuple(
            f"{name}.{changer.winding}" if names.count(name) > 1 else name
            for name, changer in zip(names, changers, strict=True)
        ),
        initial_taps=taps,
        active=active,
        tap_step=step,
        initial_positions=positions,
        lowest_positions=positions - steps_within(taps - low),
        highest_positions=positions + steps_within(high - taps),
    )


def _range(dss: Any, changer: TapChanger) -> list[float]:
    dss.Circuit.SetActiveElement(changer.element)
    dss.Properties.Value("wdg", str(changer.winding))
    return [number(dss, name) for name in ("mintap", "maxtap", "numtaps")]


def read_relays(
    dss: Any, changers: list[TapChanger], node_names: tuple[str, ...]
) -> tuple[Relay, ...]:
    names = controls_of(dss, changers)
    return tuple(_relay(dss, *pair, node_names) for pair in zip(names, changers, strict=True))


def controls_of(dss: Any, changers: list[TapChanger]) -> list[str]:
    """Return the name of each tap changer's RegControl. Of two on one tap, the first counts."""
    controls: dict[tuple[str, int], str] = {}
    for _, name in each(dss, "regcontrol"):
        controls.setdefault((text(dss, "transformer"), int(number(dss, "tapwinding"))), name)
    return [controls[c.element.partition(".")[2], c.winding] for c in changers]


def _relay(dss: Any, name: str, changer: TapChanger, node_names: tuple[str, ...]) -> Relay:
    dss.Circuit.SetActiveElement(f"regcontrol.{name}")
    winding, bus, phase = int(number(dss, "winding")), text(dss, "bus"), text(dss, "ptphase")
    conductors, plus, minus, base_volts = _winding(dss, changer.element, winding, len(node_names))
    is_delta = "delta" in text(dss, "conns").split(",")[winding - 1]
    dss.Circuit.SetActiveElement(f"regcontrol.{name}")
    first_house, (remote, *named) = (int(plus[0]), int(minus[0])), bus.split(".")
    nodes = [f"{remote}.{node}" for node in named or ["1"]]
    if is_remote := nodes[0] in node_names:
        # The PT goes to ground, unless the winding is a delta and `bus` names a second node.
        across = [node_names.index(node) for node in nodes[: 1 + is_delta] if node in node_names]
        plus, minus = np.array([*across, len(node_names)])[:2, None]
    turns = [mode for mode in ("cogen", "reversible") if text(dss, mode) == "yes"]
    on_reversal = "cogen" if "cogen" in turns else "reverse"
    if text(dss, "revneutral") == "yes":
        on_reversal = "neutral"
    pt_ratio = number(dss, "ptratio")
    forward = _setting(dss, "vreg", "band", "r", "x", "ldc_z")
    reverse = _setting(dss, "revvreg", "revband", "revr", "revx", "rev_z")
    # The forward settings decide, for both directions, whether it compensates and in which way.
    if not (forward.compensation or forward.z_compensation > 0):
        forward, reverse = (
            RelaySetting(s.volts, s.band_volts, 0j, 0.0) for s in (forward, reverse)
        )
    elif forward.z_compensation:
        reverse = replace(reverse, compensation=0j)
    else:
        reverse = replace(reverse, z_compensation=0.0)
    return Relay(
        conductors=conductors,
        plus=plus,
        minus=minus,
        phase=phase if phase in ("max", "min") else min(int(phase), len(plus)) - 1,
        is_remote=is_remote,
        pt_ratio=number(dss, "remoteptratio") if is_remote else pt_ratio,
        ct_amps=number(dss, "ctprim"),
        volts_per_tap=base_volts / pt_ratio * (1 if winding == changer.winding else -1),
        forward=forward,
        reverse=reverse,
        on_reversal=on_reversal if turns and not is_remote else "nothing",
        reversal_kw=number(dss, "revthreshold"),
        first_house_volts=number(dss, "vlimit") or math.inf,
        first_house=(*first_house, pt_ratio),
        most_steps=int(number(dss, "maxtapchange")),
        delay_seconds=number(dss, "delay"),
    )


def _setting(dss: Any, *names: str) -> RelaySetting:
    volts, band, r, x, z = (number(dss, name) for name in names)
    return RelaySetting(volts, band, complex(r, x), z)


def _winding(dss: Any, element: str, winding: int, ground: int) -> tuple[Ints, Ints, Ints, float]:
    """Return a winding's conductors, the two nodes of each phase, and a phase's rated volts."""
    dss.Circuit.SetActiveElement(element)
    phases, width = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    conductors = np.arange(width) + (winding - 1) * width
    nodes, kvs = node_numbers(dss, ground)[conductors], numbers(dss, "kvs")
    deltas = ["delta" in word for word in text(dss, "conns").split(",")]
    volts = kvs[winding - 1] * 1e3
    if not deltas[winding - 1]:
        return (
            conductors,
            nodes[:phases],
            np.full(phases, nodes[-1]),
            volts / (ROOT3 if phases > 1 else 1),
        )
    if phases < 3:
        return conductors, nodes[:phases], nodes[1 : phases + 1], volts
    # Which way a delta is closed decides whether the high side leads the low side.
    leads = text(dss, "leadlag") in ("lead", "euro")
    backward = deltas[0] != deltas[1] and deltas[int(kvs[0] < kvs[1])] != leads
    return conductors, nodes[:phases], np.roll(nodes[:phases], 1 if backward else -1), volts
