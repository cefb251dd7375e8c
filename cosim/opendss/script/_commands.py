"""Deciding what becomes of each statement: kept, rewritten, dropped, noted or refused."""

from collections.abc import Sequence

from cosim.core._errors import InputError, suggestion
from cosim.opendss._warnings import Gravity, Warnings
from cosim.opendss.script import _allowed as allowed
from cosim.opendss.script._data import DataFiles, parse_point, read_coordinates
from cosim.opendss.script._edits import Editor
from cosim.opendss.script._includes import Statement
from cosim.opendss.script._paths import Finder
from cosim.opendss.script._syntax import Command, Word, fold_accents, quote, shorten, split
from cosim.opendss.script._vocabulary import Names, command_names, option_names

SOLVE = "Solve"

_ACTORS = (
    "This script runs several circuits on parallel actors, and cosim studies one. "
    "Give it the master file that the script compiles."
)
_SET_BUS_XY = Names(("bus", "x", "y"))


class Vetter:
    """Takes a script's statements in order, and gathers the commands of its last circuit."""

    def __init__(self, finder: Finder) -> None:
        self.commands: list[Command] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.notes = Warnings()
        self.data = DataFiles(finder)
        self._finder = finder
        self.editor = Editor(self.data)
        self._circuit_name = ""
        self._has_circuit = False
        self.study = ""
        self.duty_controls = False
        self._in_time_series = False
        self._snapshot = True
        self._study_noted = False
        self._frequency: list[Command] = []

    def add(self, at: Statement) -> None:
        """Vet the next statement."""
        if plain := self.editor.plain(at):
            self.commands.append(_command(plain, at))
            return
        words, ignored = split(at.source.text, at.variables)
        try:
            lines = self._translate(words, at) if words else []
        except InputError as error:
            raise at.source.error(str(error)) from None
        self.commands += (_command(text, at) for text in lines)
        if ignored and (lines or not words):
            text = "OpenDSS stops reading at an empty value, so it ignores {}."
            at.source.warn(self.notes, Gravity.SUSPECT, text, shorten(ignored.strip()))

    def _translate(self, words: Sequence[Word], at: Statement) -> list[str]:
        verb, arguments = at.verb, words[1:]
        if words[0].name:
            return self.editor.assign(words, at)
        if verb in ("more", "m", "~"):
            return self.editor.more(arguments, at)
        if verb in ("new", "edit", "batchedit"):
            if verb == "new" and arguments and arguments[0].value.lower().startswith("circuit."):
                self._start_circuit(arguments[0].value.lower(), at)
            return self.editor.edit(arguments, at)
        if verb in allowed.ELEMENT_COMMANDS and arguments:
            self.editor.activate(arguments[0].value, at)
            return [_as_written(verb, arguments)]
        lines = self._for_engine(verb, arguments, at)
        if lines is None:
            self._without_engine(words, at)
            return []
        self.editor.interrupt()
        return lines

    def _for_engine(self, verb: str, arguments: Sequence[Word], at: Statement) -> list[str] | None:
        """Return the lines for a command that acts on the whole circuit, or None for any other."""
        if verb == "set":
            return self._set(arguments, at)
        if verb in ("solve", "solveall"):
            options = [word for word in arguments if str(word).lower() != "all"]
            return self._set(options, at) + self._if_snapshot(SOLVE, at)
        if verb in allowed.SNAPSHOT_STEPS:
            return self._if_snapshot(verb, at)
        if verb == "estimate":
            return ["AllocateLoads"]  # Estimate is this and an export.
        if verb in allowed.NEED_BUS_LIST:
            return ["MakeBusList", _as_written(verb, arguments)]
        if verb in allowed.KEPT_COMMANDS:
            return [_as_written(verb, arguments)]
        return None

    def _without_engine(self, words: Sequence[Word], at: Statement) -> None:
        verb, arguments = at.verb, words[1:]
        if verb in ("clear", "clearall"):
            self._clear(at)
        elif verb in ("buscoords", "latlongcoords"):
            self._read_coordinates(arguments, at)
        elif verb == "setbusxy":
            self._set_bus_xy(arguments, at)
        elif verb == "?" and arguments:
            self.editor.activate(arguments[0].value.rpartition(".")[0], at)
        elif verb in allowed.TIME_STEPS:
            self._note(at, "{} was skipped: a run steps through time by itself.", verb.capitalize())
        elif verb in allowed.NOTED_COMMANDS:
            at.source.warn(self.notes, Gravity.DEPARTS, allowed.NOTED_COMMANDS[verb])
        elif verb in allowed.ACTOR_COMMANDS:
            raise InputError(_ACTORS)
        elif verb in allowed.ELEMENT_COMMANDS:
            raise InputError(f"{verb.capitalize()} must be followed by Class.name.")
        elif verb not in allowed.DROPPED_COMMANDS:
            written = words[0].value.lower()
            if written not in allowed.NEWER_COMMANDS and not written.startswith("gis"):
                hint = suggestion(written, command_names().all)
                raise InputError(f"OpenDSS has no command {shorten(words[0].value)}.{hint}")

    def _set(self, words: Sequence[Word], at: Statement) -> list[str]:
        kept = []
        for name, word in option_names().match(words):
            value = word.value.lower()
            if name == "mode":
                self._snapshot = not any(mode.startswith(value) for mode in allowed.OTHER_MODES)
                self._choose_mode(value)
                kept += self._if_snapshot("mode=snapshot", at)
            elif name in ("type", "class"):
                self.editor.last_class = value
            elif name in ("element", "object"):
                self.editor.activate(word.value, at)
            elif name == "activeactor" and value not in ("1", "*"):
                raise InputError(_ACTORS)
            elif name in allowed.KEPT_OPTIONS:
                kept.append(self.data.assignment(name, word, at))
                self.duty_controls &= name != "controlmode"
                if name == "defaultbasefrequency":
                    self._frequency = [_command(f"Set {name}={quote(word.value)}", at)]
            elif not name and not _is_newer_option(word.name.lower()):
                hint = suggestion(word.name, option_names().all)
                raise InputError(f"OpenDSS has no option {shorten(word.name or value)}.{hint}")
        return [" ".join(["Set", *kept])] if kept else []

    def _choose_mode(self, value: str) -> None:
        modes = allowed.TIME_MODES.items()
        study = next((s for mode, s in modes if mode.startswith(value) and value != "d"), "")
        self.study, self.duty_controls = study or self.study, study == "duty"
        self._in_time_series = bool(study)

    def _if_snapshot(self, text: str, at: Statement) -> list[str]:
        if self._snapshot:
            return [text]
        # A run is the file's time series, so its solves are not lost.
        if not self._in_time_series:
            self._note_study(at)
        return []

    def _start_circuit(self, name: str, at: Statement) -> None:
        if self._has_circuit:
            definitions = [line for line in self.commands if line.text.startswith("Var ")]
            self._clear(at)
            self.commands += definitions
        if self._circuit_name not in ("", name):
            self.coordinates.clear()
        self._circuit_name = name
        self._has_circuit = True

    def _clear(self, at: Statement) -> None:
        """Forget all that came before, except the default frequency, which outlives Clear."""
        if self._has_circuit:
            self.notes = Warnings()
            self._study_noted = False
            self._note(at, "The circuit built so far is cleared here; only the last one is used.")
        self.commands = list(self._frequency)
        self.editor = Editor(self.data)
        self._has_circuit = self.duty_controls = False
        self.study = ""
        self._snapshot = True

    def _read_coordinates(self, arguments: Sequence[Word], at: Statement) -> None:
        try:
            if not arguments:
                raise InputError("No file is named.")
            path = self._finder.file(arguments[0].value, at.folder, at.source)
            points, bad_lines = read_coordinates(path)
        except InputError as error:
            self._note(at, "Bus coordinates were not read. {}", error)
            return
        if at.verb == "latlongcoords":
            points = {bus: (east, north) for bus, (north, east) in points.items()}
        self.coordinates.update(points)
        if bad_lines:
            text = "Skipped lines of {} that are not a bus and two coordinates: {}, from line {}."
            self._note(at, text, path.name, len(bad_lines), bad_lines[0])

    def _set_bus_xy(self, arguments: Sequence[Word], at: Statement) -> None:
        given = {name: word.value for name, word in _SET_BUS_XY.match(arguments)}
        point = parse_point([given.get("x", "0"), given.get("y", "0")])
        if point and "bus" in given:
            self.coordinates[given["bus"].lower()] = point
        else:
            self._note(at, "SetBusXY was skipped: it needs a bus and two numbers.")

    def _note_study(self, at: Statement) -> None:
        if not self._study_noted:
            self._study_noted = True
            self._note(at, "The file's own fault, harmonic and other studies were skipped.")

    def _note(self, at: Statement, text: str, *values: object) -> None:
        at.source.warn(self.notes, Gravity.MINOR, text, *values)


def _command(text: str, at: Statement) -> Command:
    return Command(fold_accents(text), at.source.file, at.source.line)


def _as_written(verb: str, arguments: Sequence[Word]) -> str:
    return " ".join([verb.capitalize(), *map(str, arguments)])


def _is_newer_option(name: str) -> bool:
    return name in allowed.NEWER_OPTIONS or "mark" in name
