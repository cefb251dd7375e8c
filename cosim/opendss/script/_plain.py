"""Reading the lines that a large feeder is made of, without going through them word by word.

A plain line names an element or continues one, and gives `name=value` pairs. It has no variable,
file, empty value or unusual quoting, so its words can only be read in one way.
"""

import re
from functools import cache

# Letters are spelt out, since a class of characters is then tested by one look-up.
_WORD = "A-Za-z0-9_"
_BARE = rf"[{_WORD}.+#%/-][{_WORD}.+#%/:()-]*+"
_INSIDE = rf"[{_WORD}.+#%/:*|, \t-]++"
_QUOTED_OR_NOT = r"""(?:"(?=[^" \t]*+")|(?![^ \t]*"))"""
_HEAD = rf"""(?:~|(?i:new|edit)[ \t]++{_QUOTED_OR_NOT}([{_WORD}]++)\.({_BARE})"?+)"""
_VALUE = rf"""{_BARE}|\[{_INSIDE}\]|\({_INSIDE}\)|"{_INSIDE}\""""
_PAIR = rf"(?:[ \t]++|,[ \t]*+)([{_WORD}%]++)[ \t]*+=[ \t]*+({_VALUE})"
_MOST_PAIRS = 32


def read_plain(text: str) -> tuple[str, ...] | None:
    """Return a plain line's class and name, and then each property and its value as written.

    A continuation has "" for the first two. A line that is not plain gives None.
    """
    # No plain word holds a comment's mark, so one that was in quotes leaves them open here.
    code = text.partition("!")[0].partition("//")[0]
    pairs = code.count("=")
    found = _pattern(pairs).fullmatch(code) if pairs <= _MOST_PAIRS else None
    return found.groups("") if found else None


@cache
def _pattern(pairs: int) -> re.Pattern[str]:
    return re.compile(rf"{_HEAD}{_PAIR * pairs}[ \t]*", re.ASCII)
