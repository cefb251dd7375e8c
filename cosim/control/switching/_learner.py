"""What the two learners share: their weights, their replay memory and the agent file."""

import io
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from cosim.control.switching._base import Policy, Setup
from cosim.core._errors import InputError

AGENT_FORMAT_VERSION = 1


class Replay:
    """The most recent transitions, as one float32 array a field."""

    def __init__(self, size: int, **shapes: tuple[int, ...]) -> None:
        self.count = 0
        self._size = size
        self._fields = {
            name: np.zeros((size, *shape), np.float32) for name, shape in shapes.items()
        }

    def add(self, **values: Any) -> None:
        for name, value in values.items():
            self._fields[name][self.count % self._size] = value
        self.count += 1

    def sample(self, rng: np.random.Generator, size: int) -> dict[str, torch.Tensor]:
        held = min(self.count, self._size)
        rows = rng.choice(held, min(size, held), replace=False)
        return {name: torch.from_numpy(field[rows]) for name, field in self._fields.items()}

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
        rng, lead = self.rng("weights"), () if groups is None else (groups,)
        arrays = []
        for inputs, outputs in pairwise(widths):
            arrays.append(rng.normal(0, (2 / inputs) ** 0.5, (*lead, inputs, outputs)))
            arrays.append(np.zeros((*lead, 1, outputs)))
        arrays[-2][:] = 0  # Every action starts with the same learned value.
        self.weights = [torch.tensor(array, dtype=torch.float32) for array in arrays]
        if setup.agent is not None:
            self._load_agent(setup.agent)
        self.target_weights = [weight.clone() for weight in self.weights]

    def count_update(self, target_period: int) -> None:
        self.learned["updates"] += 1
        if self.learned["updates"] % target_period == 0:
            for target, weight in zip(self.target_weights, self.weights, strict=True):
                target.copy_(weight.detach())

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "weights": as_arrays(self.weights),
            "target_weights": as_arrays(self.target_weights),
            "learned": dict(self.learned),
            "replay": self.replay.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.weights = as_tensors(state["weights"])
        self.target_weights = as_tensors(state["target_weights"])
        self.learned = dict(state["learned"])
        self.replay.set_state(state["replay"])

    def agent_file(self) -> bytes:
        content = {
            "format_version": AGENT_FORMAT_VERSION,
            "policy": self.kind,
            "feeder": self._feeder_signature(),
            "weights": [weight.detach() for weight in self.weights],
            "learned": self.learned,
        }
        file = io.BytesIO()
        torch.save(content, file)
        return file.getvalue()

    def _feeder_signature(self) -> dict[str, list[str]]:
        feeder, banks, plants = self.feeder, self.banks, self.feeder.inverters
        return {
            "bank": [
                f"{name} ({kvar:.4g} kvar in {steps} step{'s' * int(steps > 1)})"
                for name, kvar, steps in zip(banks.names, banks.kvar, banks.steps, strict=True)
            ],
            "inverter": [
                f"{name} ({kw:.4g} kW)"
                for name, kw in zip(plants.names, plants.rated_kw, strict=True)
            ],
            "node": sorted(feeder.nodes.names),
            "load": sorted(map("{} at bus {}".format, feeder.loads.names, feeder.loads.buses)),
        }

    def _load_agent(self, file: bytes) -> None:
        where = f"The agent {self.scenario.agent}"
        try:
            agent = torch.load(io.BytesIO(file), weights_only=True)
            version = agent["format_version"]
            if version == AGENT_FORMAT_VERSION:
                kind, signature = agent["policy"], dict(agent["feeder"])
                weights, learned = list(agent["weights"]), dict(agent["learned"])
        except Exception:  # torch raises many kinds for a file that is not its own.
            raise InputError(f"{where} is not an agent.pt that cosim saved.") from None
        if version != AGENT_FORMAT_VERSION:
            raise InputError(f"{where} has format version {version}, which needs a newer cosim.")
        for what, here in self._feeder_signature().items():
            if difference := _difference(what, signature[what], here):
                raise InputError(f"{where} was trained on a different feeder: {difference}.")
        if kind != self.kind:
            raise InputError(f"{where} was trained as {kind}. Run it with --capacitors {kind}.")
        theirs, ours = ([tuple(w.shape) for w in group[::2]] for group in (weights, self.weights))
        if theirs != ours:
            raise InputError(
                f"{where} has layers of shape {theirs}, and this scenario's learner settings "
                f"give {ours}. Use the hidden_units and groups that it was trained with."
            )
        self.weights, self.learned = weights, learned


def as_arrays(tensors: list[torch.Tensor]) -> list[Any]:
    return [tensor.detach().numpy() for tensor in tensors]


def as_tensors(arrays: list[Any]) -> list[torch.Tensor]:
    return [torch.tensor(array) for array in arrays]


def _difference(what: str, trained: list[str], here: list[str]) -> str:
    gone, new = sorted(set(trained) - set(here)), sorted(set(here) - set(trained))
    parts = [f"it had {what} {gone[0]}"] if gone else []
    parts += [f"this one has {what} {new[0]}"] if new else []
    if not parts and trained != here:
        parts = [f"its {what}s were in another order"]
    return ", and ".join(parts)
