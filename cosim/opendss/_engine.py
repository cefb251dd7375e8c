"""An OpenDSS context of one's own, with a script loaded."""

import re
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

from opendssdirect import DSSException

from cosim.core._errors import InputError
from cosim.core._limits import MAX_NODES
from cosim.opendss._contexts import borrow_context
from cosim.opendss._elements import raise_pending
from cosim.opendss._opened import without_opened_loads
from cosim.opendss._trial import try_apart
from cosim.opendss._warnings import Gravity, Notice, Warnings
from cosim.opendss.script._allowed import SNAPSHOT_STEPS
from cosim.opendss.script._commands import SOLVE
from cosim.opendss.script._data import DATA_NAME
from cosim.opendss.script._script import Command, Script

_CONTROL_ITERATION_LIMIT = 485
_UNREADABLE_ARRAY_FILE = 705
_MAX_REASON = 300
_MANY = ("New line.", "New load.", "New transformer.")
_SOLVING = {"solve", "allocateloads", *SNAPSHOT_STEPS}


class Engine:
    """Holds the circuit that a script builds, until it is closed or garbage-collected.

    Use an engine from one thread at a time, and do not keep `dss` longer than the engine.
    """

    dss: Any
    """The opendssdirect context; None once closed."""
    notes: tuple[Notice, ...]
    """Warnings that only running the script reveals: its solves that failed."""
    own_tolerance: float
    own_iterations: int
    """What the script asks of a power flow."""
    script: Script
    """The script to write out: a Solve at which plain OpenDSS would stop is made harmless."""

    def __init__(self, script: Script) -> None:
        resources = ExitStack()
        self.dss, scratch = resources.enter_context(borrow_context())
        self._release = weakref.finalize(self, resources.close)
        try:
            script.write_data(scratch)
            try_apart(script, scratch)
            self.script, self.notes = self._load(script)
            self._check_circuit()
            self.own_tolerance = self.dss.Solution.Convergence()
            self.own_iterations = self.dss.Solution.MaxIterations()
        except BaseException:
            self.close()
            raise

    def command(self, text: str) -> str:
        """Run one text command and return its result. Raises the engine's own exception."""
        self.dss.Text.Command(text)
        return str(self.dss.Text.Result())

    def run(self, command: Command) -> None:
        """Run a vetted command. An InputError names its file and line."""
        try:
            self.command(command.text)
        except DSSException as error:
            raise command.error(_reason(error, command)) from None

    def close(self) -> None:
        """Clear the circuit, give the context back and remove the scratch folder."""
        self.dss = None
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _load(self, script: Script) -> tuple[Script, tuple[Notice, ...]]:
        commands, notes = list(script.commands), Warnings()
        unchecked, is_first = False, _first_definitions(script.commands)
        run = self.dss.dss_lib.Text_Set_Command
        opens = any(command.text.startswith("Open ") for command in commands)
        for index, command in enumerate(script.commands):
            try:
                # The engine's search for an element of the same name is half of a large load.
                if is_first[index] != unchecked:
                    self.dss.Settings.AllowDuplicates(unchecked := is_first[index])
                if opens and command.text.lower() in _SOLVING:
                    with without_opened_loads(self.dss):
                        self.command(command.text)
                else:
                    run(command.text.encode())
                    raise_pending(self.dss)
            except DSSException as error:
                if command.text != SOLVE or error.args[0] != _CONTROL_ITERATION_LIMIT:
                    raise command.error(_reason(error, command)) from None
                command.warn(notes, Gravity.UNSOLVED, "The controls did not settle in this Solve.")
                commands[index] = command._replace(text="_SolveNoControl")
            else:
                if command.text == SOLVE and not self.dss.Solution.Converged():
                    command.warn(notes, Gravity.UNSOLVED, "This Solve did not converge.")
        if unchecked:
            self.dss.Settings.AllowDuplicates(False)
        return replace(script, commands=tuple(commands)), notes.ranked()

    def _check_circuit(self) -> None:
        path = self.script.path
        if not self.dss.Basic.NumCircuits():
            raise InputError(
                f"{path} leaves no circuit. Give the master file: the one with 'New Circuit'."
            )
        # A text command also lifts the refusal to solve that follows unsettled controls.
        self.command("MakeBusList")
        if (nodes := self.dss.Circuit.NumNodes()) > MAX_NODES:
            raise InputError(f"{path} has {nodes:,} nodes, over the limit of {MAX_NODES:,}.")


def _first_definitions(commands: Sequence[Command]) -> list[bool]:
    """Return which commands define, or continue, one of the many elements under a new name."""
    seen, found = set(), [False]
    for command in commands:
        text = command.text
        if text.startswith("Set ") and "allowduplicates" in text:
            return [False] * len(commands)
        if text.startswith(_MANY):
            name = text.split(" ", 2)[1].lower()
            found.append(name not in seen)
            seen.add(name)
        else:
            found.append(text.startswith("~") and found[-1])
    return found[1:]


def _reason(error: DSSException, command: Command) -> str:
    """Return the engine's message without its boilerplate and its echo of the command."""
    number, message = error.args
    if number == _UNREADABLE_ARRAY_FILE and (place := re.search(r"(\d+)-th", message)):
        message = f"Value {place[1]} of the data file is not a number. A heading needs header=yes."
    message = message.rpartition("Error Description:")[2].partition("Probable Cause:")[0]
    message = DATA_NAME.sub("...", message.replace(command.text, ""))
    message = re.sub(r"\s+", " ", message).strip()
    if len(message) > _MAX_REASON:
        message = message[:_MAX_REASON] + "..."
    return f"{message} (OpenDSS error {number})"
