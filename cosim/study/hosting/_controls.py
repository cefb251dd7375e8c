"""A model of the feeder's regulator and bank controls, for many slots and sizes at once."""

from collections.abc import Sequence

import numpy as np

from cosim.core._arrays import Floats
from cosim.core._circuit import Circuit
from cosim.core._step import Truth
from cosim.models._bank_relays import BankRelay
from cosim.models._regulators import Relays


class ControlModel:
    """The signals are the regulators' readings, and then two for each bank's control."""

    def __init__(
        self, circuit: Circuit, banks: Sequence[BankRelay | None], has_others: bool
    ) -> None:
        self._taps = len(circuit.feeder.regulators.names)
        self._banks = [*filter(None, banks)]
        self._forward = np.zeros(len(circuit.relays), dtype=bool)
        self._relays = Relays(circuit, self._forward) if circuit.relays else None
        self.count = 2 * (len(circuit.relays) + len(self._banks))
        reverses = any(relay.on_reversal != "nothing" for relay in circuit.relays)
        self.is_whole = not (has_others or reverses or None in banks)
        """Whether it has every control that a new plant could move."""

    def signals(self, truth: Truth) -> Floats:
        relays, volts = self._relays, truth.volts
        taps = [relays.read(volts[relays.nodes], truth.slot.taps, self._forward)] if relays else []
        return np.concatenate([[], *taps, *(bank.signals(volts) for bank in self._banks)])

    def moves(self, signals: Floats, states: Floats, leeway: Floats) -> Floats:
        """Return the next move for each row. `leeway` widens each signal's dead band."""
        moves, delays = np.zeros(states.shape), np.zeros(states.shape)
        first = 2 * len(self._forward)
        if self._relays:
            rule, taps = self._relays.rule(self._forward), slice(self._taps)
            reached = rule.reached(signals[:, :first], states[:, taps], leeway[:, : first // 2])
            moves[:, taps], delays[:, taps] = reached - states[:, taps], rule.delay
        for count, bank in enumerate(self._banks):
            own, at = slice(first + 2 * count, first + 2 * count + 2), self._taps + bank.bank
            moves[:, at] = bank.move(signals[:, own], states[:, at], leeway[:, own])
            delays[:, at] = np.where(moves[:, at] > 0, *bank.delays_seconds)
        # OpenDSS lets those with the shortest delay act, and then solves again.
        delays[moves == 0] = np.inf
        return np.asarray(moves * (delays == delays.min(axis=1, keepdims=True, initial=np.inf)))
