"""What is special about the commands of a settings file, which follow a master's."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cosim.opendss.script._includes import Statement
from cosim.opendss.script._syntax import Command, split

_INVERTER = re.compile(r"""(?i)\b(?:pvsystem|invcontrol)\.[^\s"',\]\)}]+""")


def check_keeps_circuit(statement: Statement) -> None:
    """Refuse a master file that is given as settings. It would silently replace the feeder."""
    source, verb = statement.source, statement.verb
    is_circuit = verb == "new" and re.match(r"(?i)\S+\s+(\w+=)?\W?circuit\.", source.text)
    if is_circuit or verb in ("clear", "clearall"):
        raise source.error("--settings changes the feeder, and this line would start another.")


def checked_edits(commands: Sequence[Command]) -> Iterator[Command]:
    """Make an edit of an element that does not exist an error. OpenDSS would ignore it."""
    for command in commands:
        if (
            command.text.startswith(("Edit ", "Enable ", "Disable "))
            and "*" not in command.text[-2:]
        ):
            yield command._replace(text=f"Set object={split(command.text, {})[0][1].written}")
        yield command


def split_off_added_plants(
    commands: Sequence[Command], first_setting: int
) -> tuple[list[Command], list[Command]]:
    """Return the commands that can run at once, and the settings that must wait.

    Those name a plant that the files do not define, or its control. The scenario adds it later.
    """
    now = [*commands[:first_setting]]
    waiting: list[Command] = []
    known = {name for command in now for name in _defined(command.text)}
    starts = [at for at in range(first_setting, len(commands)) if commands[at].text[0] != "~"]
    now += commands[first_setting : min(starts, default=None)]
    for start, stop in pairwise([*starts, len(commands)]):
        text = " ".join(command.text for command in commands[start:stop])
        own, named = _defined(text), {*_INVERTER.findall(text.lower())}
        if text.startswith("BatchEdit") or named <= known | own:
            now += commands[start:stop]
            known |= own
        else:
            waiting += commands[start:stop]
    return now, waiting


def _defined(text: str) -> set[str]:
    found = text.startswith("New ") and _INVERTER.match(text[4:].lstrip("\"'([{").lower())
    return {found[0]} if found else set()
