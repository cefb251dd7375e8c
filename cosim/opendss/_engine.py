"""An OpenDSS context with a script loaded."""

from typing import Any, Self

import opendssdirect

from cosim._errors import InputError
from cosim.opendss._script import Script

_idle: list[Any] = []


class Engine:
    """An OpenDSS context of its own, holding the circuit that `script` builds."""

    def __init__(self, script: Script) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        opendssdirect.Basic.AllowEditor(False)
        self.dss: Any = _idle.pop() if _idle else opendssdirect.NewContext()
        self._open = True
        self.command("Clear")
        self.command("Set DefaultBaseFrequency=60")
        for command in script.commands:
            try:
                self.command(command.text)
            except opendssdirect.DSSException as error:
                self.close()
                raise InputError(f"{command.file}, line {command.line}: {error}") from None

    def command(self, text: str) -> str:
        """Run one text command and return its result."""
        self.dss.Text.Command(text)
        return str(self.dss.Text.Result())

    def close(self) -> None:
        """Give the context back."""
        if self._open:
            self._open = False
            _idle.append(self.dss)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
