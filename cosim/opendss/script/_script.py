"""A user's DSS file with all that it refers to, as one vetted list of commands.

The engine never sees the user's files. Includes are expanded here, data files are read into
memory, and only commands that build or change the circuit are kept.
"""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cosim.core._collector import collector_paused
from cosim.core._scenario import Scenario
from cosim.core._scenario_file import master_file
from cosim.opendss._warnings import Gravity, Notice
from cosim.opendss.script._commands import Vetter
from cosim.opendss.script._data import DATA_NAME
from cosim.opendss.script._includes import expand
from cosim.opendss.script._paths import Finder
from cosim.opendss.script._risks import defused, risky_commands
from cosim.opendss.script._settings import check_keeps_circuit, checked_edits
from cosim.opendss.script._syntax import Command, Variables

__all__ = ["Command", "Script", "read_script", "script_of"]


@dataclass(frozen=True)
class Script:
    """Everything needed to build a circuit. It can be pickled, and needs no file once read."""

    path: Path
    """The master file, absolute."""
    commands: tuple[Command, ...]
    """To be run in an empty engine whose default frequency is 60 Hz."""
    risks: tuple[Command, ...]
    """The commands that might crash the engine."""
    data_files: Mapping[str, bytes]
    """The shapes and curves that the commands read, by the names that they use."""
    coordinates: Mapping[str, tuple[float, float]]
    """x and y, or longitude and latitude, by lower-case bus name."""
    line_units: Mapping[str, str]
    """The `units` last written for each line, by lower-case name."""
    study: str
    """The last time series that the file asks for: daily, yearly, duty, time, or nothing."""
    duty_controls: bool
    """Whether it leaves the timed controls that come with the duty mode."""
    notes: tuple[Notice, ...]
    """Warnings for the user."""
    sha256: str
    """Of all that decides the circuit: not of comments, reports or the folder's place."""
    first_sha256: str
    """The same as the first release made it, for which a duty study did not count."""
    first_setting: int
    """How many of the commands are the master's. The rest are those of a settings file."""

    def without_settings(self) -> "Script":
        return replace(self, commands=self.commands[: self.first_setting])

    def with_settings(self, lines: Sequence[str]) -> "Script":
        """Return the script with more settings, which are our own and need no vetting."""
        more = (Command(text, self.path, 0) for text in lines)
        return replace(self, commands=(*self.commands, *more))

    def write(self, path: Path, extra: Sequence[str] = ()) -> None:
        """Write one script for plain OpenDSS, followed by the `extra` lines.

        Data files, if there are any, go in a folder beside it.
        """
        text = "\n".join(command.text for command in self.commands)
        if self.data_files:
            # A plain name needs no quotes, and the engine finds it in any locale.
            folder = path.with_name(re.sub(r"[^A-Za-z0-9_-]", "_", path.stem) + "_data")
            folder.mkdir(exist_ok=True)
            self.write_data(folder)
            text = DATA_NAME.sub(rf"{folder.name}/\g<0>", text)
        text = "\n".join(["Clear", "Set DefaultBaseFrequency=60", text, *extra, ""])
        # Without a byte-order mark OpenDSS for Windows reads accents in the local code page.
        path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")

    def write_data(self, folder: Path) -> None:
        """Write the data files into `folder`."""
        for name, content in self.data_files.items():
            (folder / name).write_bytes(content)


def script_of(scenario: Scenario) -> Script:
    return read_script(master_file(scenario), scenario.settings)


@collector_paused()
def read_script(path: Path, settings: Path | None = None) -> Script:
    """Read a master file and all that it refers to. An InputError names the file and line."""
    # Links are not resolved, because OpenDSS looks for includes beside the link.
    path = Path(os.path.normpath(path.absolute()))
    finder = Finder(path)
    vetter = Vetter(finder)
    variables: Variables = {}
    for statement in expand(path, finder, variables):
        vetter.add(statement)
        variables = statement.variables
    masters = len(vetter.commands)
    for statement in expand(settings, finder, variables, "settings file") if settings else ():
        check_keeps_circuit(statement)
        vetter.add(statement)
    if settings and len(vetter.commands) == masters:
        vetter.notes.add(
            Gravity.SUSPECT, f"{settings.name} holds no setting, so it changes nothing."
        )
    vetter.commands[masters:] = checked_edits(vetter.commands[masters:])
    # Data files are named after their content, so the text covers them too.
    text = "\n".join(command.text for command in vetter.commands)
    used = set(DATA_NAME.findall(text))
    # Stored results hold hashes in which only these two count.
    study = f"\n{vetter.study}" if vetter.study in ("daily", "duty") else ""
    return Script(
        path=path,
        commands=tuple(defused(vetter.commands)),
        risks=risky_commands(vetter.commands),
        data_files={name: data for name, data in vetter.data.contents.items() if name in used},
        coordinates=vetter.coordinates,
        line_units=vetter.editor.line_units,
        study=vetter.study,
        duty_controls=vetter.duty_controls,
        notes=finder.notes.ranked() + vetter.notes.ranked() + vetter.data.notes.ranked(),
        sha256=hashlib.sha256((text + study).encode()).hexdigest(),
        first_sha256=hashlib.sha256((text + study.removeprefix("\nduty")).encode()).hexdigest(),
        first_setting=masters,
    )
