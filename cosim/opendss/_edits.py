"""Vetting the lines that create and edit elements.

Every property is written out in full, so that the engine cannot take an abbreviation or a
position for another property than the one that was vetted.
"""

from collections.abc import Sequence

from cosim._errors import InputError, suggestion
from cosim.opendss import _allowed as allowed
from cosim.opendss._data import DataFiles
from cosim.opendss._includes import Statement
from cosim.opendss._syntax import Word, quote, shorten, substitute
from cosim.opendss._vocabulary import class_names, property_names


class Editor:
    """Follows which element is active, and turns each edit into lines for the engine."""

    def __init__(self, data: DataFiles) -> None:
        self.last_class = ""
        self._data = data
        self._kind = ""
        self._name = ""
        self._engine_agrees = False

    def activate(self, full_name: str, at: Statement) -> None:
        """Make `Class.name`, or `name` in the last class used, the target of continuations."""
        kind, name = full_name.split(".", 1) if "." in full_name else (self.last_class, full_name)
        self._kind = self.last_class = kind.lower()
        self._name = substitute(name, at.variables)
        self._engine_agrees = False

    def interrupt(self) -> None:
        """Record that the engine runs a command which may leave another element active."""
        self._engine_agrees = False

    def edit(self, words: Sequence[Word], at: Statement) -> list[str]:
        """Vet New, Edit or BatchEdit."""
        if not words or "." not in words[0].value or not "object".startswith(words[0].name.lower()):
            raise InputError(f"{at.verb.capitalize()} must be followed by Class.name.")
        self.activate(words[0].value, at)
        head = f"{at.verb.capitalize()} {self._target()}"
        if self._kind != "circuit":
            return self._lines(head, words[1:], at)
        if at.verb != "new":
            return []  # The engine ignores edits to a circuit.
        # The rest of the line goes to the circuit's source, whose bus is already given.
        self.activate("vsource.source", at)
        return self._lines(head, words[1:], at, start=1)

    def more(self, words: Sequence[Word], at: Statement) -> list[str]:
        """Vet a continuation line."""
        if not self._kind:
            raise InputError("This line continues an element, but none has been named.")
        return self._lines("~" if self._engine_agrees else f"Edit {self._target()}", words, at)

    def assign(self, words: Sequence[Word], at: Statement) -> list[str]:
        """Vet `Class.name.property=value` or `property=value`, and what follows it."""
        element, _, name = words[0].name.rpartition(".")
        words = [words[0]._replace(name=name), *words[1:]]
        if not element:
            return self.more(words, at)
        self.activate(element, at)
        # Unlike Edit, this fails if the element does not exist, as the user's line would.
        return [f"Set object={self._target()}", *self.more(words, at)]

    def _target(self) -> str:
        return quote(f"{self._kind}.{self._name}")

    def _lines(self, head: str, words: Sequence[Word], at: Statement, start: int = 0) -> list[str]:
        kind = self._kind
        if kind not in class_names():
            hint = suggestion(kind, [*class_names(), "circuit"])
            raise InputError(f"OpenDSS has no class {shorten(kind)}.{hint}")
        parts, afterwards = [head], []
        for name, word in property_names(kind).match(words, start):
            if not name:
                parts += self._unknown(word)
            elif name in allowed.USER_MODEL_PROPERTIES:
                _refuse_user_model(name, word)
            elif name == "action" and kind in allowed.KEPT_ACTIONS:
                # The engine tells actions apart by their first letter.
                action = allowed.KEPT_ACTIONS[kind].get(word.value[0].lower())
                if action and kind == "energymeter":
                    # The engine crashes if a meter acts before its zone has been traced.
                    verb = "BatchEdit" if at.verb == "batchedit" else "Edit"
                    afterwards += ["MakeBusList", f"{verb} {self._target()} action={action}"]
                elif action:
                    parts.append(f"action={action}")
            elif name not in allowed.DROPPED_PROPERTIES:
                parts.append(self._data.assignment(name, word, at))
        self._engine_agrees = True
        return [" ".join(parts), *afterwards]

    def _unknown(self, word: Word) -> list[str]:
        known = property_names(self._kind).all
        if not word.name:
            raise InputError(f"{shorten(word.value)} is past the last property of a {self._kind}.")
        if word.name.lower() in allowed.NEWER_PROPERTIES:
            return []
        if "dynamiceq" in known and word.name.isidentifier():
            return [str(word)]  # It may be a variable of the element's own equations.
        hint = suggestion(word.name, known)
        raise InputError(f"A {self._kind} has no property {shorten(word.name)}.{hint}")


def _refuse_user_model(name: str, word: Word) -> None:
    if word.value.strip().lower() not in ("", "none"):
        raise InputError(
            f"{name}={word.written} would run a user-written library, which loading never does. "
            "Remove it, and use one of OpenDSS's own models."
        )
