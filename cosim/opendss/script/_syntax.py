"""The DSS language's lines, comments, words and variables, split as the engine splits them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cosim.core._errors import InputError
from cosim.core._text import decode
from cosim.opendss._warnings import Gravity, Warnings

Variables = Mapping[str, str]

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
# Quotes do not nest, and one that is never closed runs to the end of the line.
_QUOTED = r"""\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|"[^"]*"?|'[^']*'?"""
_BARE = r"[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*"
_IS_BARE = re.compile(_BARE)
# After a quoted value the engine takes a comma as the separator only if it follows at once.
_WORD = re.compile(
    rf"[ \t]*({_QUOTED}|{_BARE})"
    rf"(?:[ \t]*(=)[ \t]*(?:({_QUOTED})[,=]?|({_BARE})[ \t]*[,=]?)|[ \t]*,?)"
)
# Padding, the DOS end of file, a no-break space, and the byte-order mark of a joined file.
_STRAY_MARKS = "\0\x1a\xa0\ufeff"
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_NOTHING_MORE = re.compile(r"[ \t,]*(?:$|!|//)")


class Command(NamedTuple):
    """One line of DSS text, and where the user wrote it."""

    text: str
    file: Path
    line: int

    def locate(self, message: str) -> str:
        """Return `message` headed by the file and the line."""
        return f"{self.file}, line {self.line}: {message}"

    def warn(self, warnings: Warnings, gravity: Gravity, text: str, *values: object) -> None:
        """Warn of this line. `values` fill in `text`, and lines with one `text` are grouped."""
        warnings.add(gravity, self.locate(text.format(*values)), kind=text)

    def error(self, message: str) -> InputError:
        """Return an error about this line."""
        return InputError(self.locate(message))


class Word(NamedTuple):
    """A `name=value` pair, or a value with an empty name."""

    name: str
    value: str
    """Without its quotes, and with a leading variable replaced."""
    written: str
    """With its quotes, which tell the engine to evaluate it, and with its variables."""

    def __str__(self) -> str:
        return f"{self.name}={self.written}" if self.name else self.written


def plain_text(data: bytes) -> str:
    """Decode a file, with Unix line ends and without the marks that editors leave in it."""
    text, encoding = decode(data)
    if not encoding.startswith("utf"):
        # Only the bytes that are not UTF-8: a file that was edited on two systems holds both.
        text = _NOT_UTF8.sub(_as_cp1252, data.decode(errors="surrogateescape"))
    for mark in _STRAY_MARKS:
        text = text.replace(mark, " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_cp1252(match: re.Match[str]) -> str:
    return decode(match[0].encode(errors="surrogateescape"))[0]


def guessed_name(data: bytes) -> tuple[int, str] | None:
    """Return the first line and word, comments aside, whose letters rest on a guess of CP1252."""
    if data.isascii() or decode(data)[1].startswith("utf"):
        return None
    for number, line in enumerate(data.splitlines(), start=1):
        code = re.split(r"!|//", line.decode(errors="surrogateescape"))[0]
        if word := re.search(rf"[^\s=]*{_NOT_UTF8.pattern}[^\s=]*", code.replace("\udca0", " ")):
            return number, _NOT_UTF8.sub(_as_cp1252, word[0])
    return None


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that holds more than a comment.

    A block comment opens only at the start of a line, and takes the whole of its last line.
    """
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(text: str, variables: Variables) -> tuple[list[Word], str]:
    """Return the words of a line, and whatever the engine ignores after an empty value."""
    words: list[Word] = []
    # The last match is the empty one at the end of the line.
    for parts in _WORD.findall(text)[:-1]:
        name, _, _, bare = parts
        # Most words are name=value with no quotes and no variable, and need no more work.
        if bare and bare[0] != "@" and name[:1] not in _CLOSERS:
            words.append(tuple.__new__(Word, (name, bare, bare)))
        elif (word := _word(parts, variables)).value:
            words.append(word)
        else:
            return words, _after_word(text, len(words))
    return words, ""


def _after_word(text: str, index: int) -> str:
    end = next(islice(_WORD.finditer(text), index, None)).end()
    return "" if _NOTHING_MORE.match(text, end) else text[end:]


def first_word(text: str, variables: Variables) -> Word:
    """Return the first word of a line without splitting the rest."""
    return _word(next(_WORD.finditer(text)).groups(""), variables)


def substitute(value: str, variables: Variables) -> str:
    """Replace a variable at the start of `value`. Its name ends at a caret, else at a dot."""
    if not value.startswith("@"):
        return value
    name, separator, rest = value.partition("^" if "^" in value else ".")
    return variables.get(name.lower(), name) + separator + rest


def quote(value: str) -> str:
    """Return `value` written so that the engine reads it as one word."""
    if value[:1] not in _CLOSERS and _IS_BARE.fullmatch(value):
        return value
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return opener + value + closer
    raise InputError(f"{shorten(value)} holds every kind of quote, so OpenDSS cannot read it.")


def fold_accents(text: str) -> str:
    """Put letters outside ASCII in lower case, which the engine does only in some locales."""
    if text.isascii():
        return text
    return "".join(letter if letter.isascii() else letter.lower() for letter in text)


def shorten(text: str) -> str:
    """Return a piece of a user's file, quoted and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _word(parts: Sequence[str], variables: Variables) -> Word:
    first, equals, quoted, bare = parts
    if not equals and first[:1] not in _CLOSERS:
        return Word("", substitute(first, variables), first)
    name, written = (unquote(first), quoted or bare) if equals else ("", first)
    value = unquote(written)
    if value is not written:
        written = written[0] + value + _CLOSERS[written[0]]
    return Word(name, substitute(value, variables), written)


def unquote(written: str) -> str:
    closer = _CLOSERS.get(written[:1])
    return written if closer is None else written[1:].removesuffix(closer)
