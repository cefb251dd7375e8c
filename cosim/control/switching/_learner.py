"""What the two learners share: their weights, their replay memory and the agent file."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.control.switching._base import Policy, Setup
from cosim.control.switching._identity import first_difference
from cosim.control.switching._network import Singles, end_to_end, new_weights
from cosim.core._arrays import Ints
from cosim.core._errors import InputError

AGENT_FORMAT_VERSION = 1
_DRAWN_AHEAD = 32


class Replay:
    """The most recent transitions, as one float32 array a field."""

    def __init__(self, size: int, **shapes: tuple[int, ...]) -> None:
        self.count = 0
        self._size = size
        self._fields = {
            name: np.zeros((size, *shape), np.float32) for name, shape in shapes.items()
        }
        self._drawn: dict[tuple[int, int], Ints] = {}

    def add(self, **values: Any) -> int:
        """Keep a transition in the place of the oldest, and return its row."""
        row = self.count % self._size
        for name, value in values.items():
            self._fields[name][row] = value
        self.count += 1
        return row

    def draw(
        self, rng: Callable[[str, int], np.random.Generator], interval: int, size: int
    ) -> Ints:
        """Return the rows of an interval's batch.

        Drawing for many intervals together is several times quicker than between power flows.
        """
        if (interval, self.count) not in self._drawn:
            self._drawn = {}
            for ahead in range(_DRAWN_AHEAD):
                held = min(self.count + ahead, self._size)
                rows = rng("replay", interval + ahead).choice(held, min(size, held), replace=False)
                self._drawn[interval + ahead, self.count + ahead] = rows
        return self._drawn[interval, self.count]

    def take(self, rows: Ints) -> dict[str, Singles]:
        return {name: field.take(rows, axis=0) for name, field in self._fields.items()}

    def get_state(self) -> dict[str, Any]:
        return {"count": self.count} | {k: v[: self.count] for k, v in self._fields.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.count = state["count"]
        for name, field in self._fields.items():
            field[: self.count] = state[name]


class Learner(Policy):
    """A policy with a network, a target network and a replay memory.

    `weights` holds each layer's matrix and then its bias. `learned` holds the plain numbers that
    belong with them, such as the scale of the costs.
    """

    kind: str
    replay: Replay

    def __init__(self, setup: Setup, widths: list[int], groups: int | None = None) -> None:
        super().__init__(setup)
        self.frozen = setup.scenario.freeze_agent
        self.epsilon = 0.0
        self.loss: float | None = None
        self.learned: dict[str, Any] = {"updates": 0}
        self._identity = setup.identity
        self.flat, self.weights = end_to_end(new_weights(self.rng("weights"), widths, groups))
        """The same numbers: changing one changes the other."""
        if setup.agent is not None:
            self._load_agent(setup.agent)
        self._flat_target, self.target_weights = end_to_end(self.weights)

    def count_update(self, target_period: int) -> bool:
        """Return whether the target network has now taken the weights."""
        self.learned["updates"] += 1
        if is_due := bool(self.learned["updates"] % target_period == 0):
            self._flat_target[:] = self.flat
        return is_due

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "weights": self.weights,
            "target_weights": self.target_weights,
            "learned": dict(self.learned),
            "replay": self.replay.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.flat, self.weights = end_to_end(state["weights"])
        self._flat_target, self.target_weights = end_to_end(state["target_weights"])
        self.learned = dict(state["learned"])
        self.replay.set_state(state["replay"])

    def agent_file(self) -> bytes:
        import torch  # It takes seconds to load, and only the file needs it.

        content = {
            "format_version": AGENT_FORMAT_VERSION,
            "policy": self.kind,
            "feeder": self._identity,
            "weights": [torch.tensor(weight) for weight in self.weights],
            "learned": self.learned,
        }
        file = io.BytesIO()
        torch.save(content, file)
        return file.getvalue()

    def _load_agent(self, file: bytes) -> None:
        import torch

        where = f"The agent {self.scenario.agent}"
        try:
            agent = torch.load(io.BytesIO(file), weights_only=True)
            version = agent["format_version"]
            if version == AGENT_FORMAT_VERSION:
                kind, identity = agent["policy"], dict(agent["feeder"])
                weights = [tensor.detach().float().numpy() for tensor in agent["weights"]]
                learned = dict(agent["learned"])
        except Exception:  # torch raises many kinds for a file that is not its own.
            raise InputError(f"{where} is not an agent.pt that cosim saved.") from None
        if version != AGENT_FORMAT_VERSION:
            raise InputError(f"{where} has format version {version}, which needs a newer cosim.")
        if difference := first_difference(identity, self._identity):
            raise InputError(f"{where} was trained on a different feeder: {difference}.")
        if kind != self.kind:
            raise InputError(f"{where} was trained as {kind}. Run it with --capacitors {kind}.")
        theirs, ours = ([tuple(w.shape) for w in group[::2]] for group in (weights, self.weights))
        if theirs != ours:
            raise InputError(
                f"{where} has layers of shape {theirs}, and this scenario's learner settings "
                f"give {ours}. Use the hidden_units and groups that it was trained with."
            )
        (self.flat, self.weights), self.learned = end_to_end(weights), learned
