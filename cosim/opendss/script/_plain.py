"""Reading the lines that a large feeder is made of, without going through them word by word.

A plain line names an element or continues one, and gives `name=value` pairs. It has no variable,
file, empty value or unusual quoting, so its words can only be read in one way.
"""

import re
from typing import NamedTuple

_BARE = r"[\w%.+#][\w%.+#/-]*+|-[\w.+-]++"
_INSIDE = r"[\w%.+#/*|, \t-]++"
_VALUE = rf"""{_BARE}|\[{_INSIDE}\]|\({_INSIDE}\)|"{_INSIDE}\""""
_PAIR = re.compile(rf"[ \t]++([\w%]++)[ \t]*+=[ \t]*+({_VALUE})", re.ASCII)
_HEAD = re.compile(r"~|(?:new|edit)[ \t]+(\w+)\.([\w.+#-]+)", re.ASCII | re.IGNORECASE)


class PlainLine(NamedTuple):
    kind: str
    """In lower case. It and the name are empty in a continuation."""
    name: str
    properties: tuple[str, ...]
    values: list[str]
    """As written, with their quotes."""


def read_plain(text: str) -> PlainLine | None:
    """Return the parts of a line, or None if it is not plain."""
    # No plain word holds a comment's mark, so one that was in quotes leaves them open here.
    code = text.partition("!")[0].partition("//")[0].rstrip(" \t")
    parts = _PAIR.split(code)
    if not (head := _HEAD.fullmatch(parts[0])) or any(parts[3::3]):
        return None
    kind, name = head.groups("")
    return PlainLine(kind.lower(), name, tuple(parts[1::3]), parts[2::3])
