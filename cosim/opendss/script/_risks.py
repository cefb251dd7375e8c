"""Finding the commands that might crash the engine, which checks little of what it is given.

A script made only of what is ordinary here loads at once. Any other is first tried in another
process, which costs one more load. So a rule may be far wider than the crash behind it.
"""

import re
from collections.abc import Iterator, Sequence

from cosim.opendss.script._syntax import Command

# With each class, a property that its `New` must give: the engine follows it without looking.
_ORDINARY_CLASSES = {
    **dict.fromkeys(
        """
        capacitor circuit cndata expcontrol generator growthshape invcontrol isource line linecode
        load loadshape pvsystem reactor spectrum storage transformer tsdata tshape vsource
        wiredata xfmrcode xycurve
        """.split(),  # noqa: SIM905
        "",
    ),
    **dict.fromkeys(("capcontrol", "energymeter", "monitor", "storagecontroller"), " element="),
    **dict.fromkeys(("fuse", "recloser", "relay"), " monitoredobj="),
    **dict.fromkeys(("linegeometry", "linespacing"), " nconds="),
    "tcc_curve": " npts=",
    "regcontrol": " transformer=",
    "swtcontrol": " switchedobj=",
}
_ORDINARY_COMMANDS = re.compile(
    r"(?i)(set|solve|var|calcvoltagebases|makebuslist|buildy|setkvbase|open|close|enable|disable)\b"
)
# Sizes and positions are used unchecked, and so are lists of names.
_ODD_VALUE = re.compile(
    r" (?=[cnptw])(?:(?:n?phases|terminal|(?:tap)?winding|wdg)=(?![123](?: |$))"
    r"|windings=(?![23](?: |$))"
    r"|(?:npts|nconds|cond|numsteps|numharm)=(?![1-9]\d{0,6}(?: |$)))"
)
_ODD_ENDING = re.compile(r" \w+(?:term=(?![123](?: |$))|list=)")
_ODD_IN_CLASS = {
    "xycurve": re.compile(r"^New \S+ (?!npts=)| points="),
    "loadshape": re.compile(" like="),
    "reactor": re.compile(" [rx]matrix="),
    "linegeometry": re.compile(r"^New \S+ (?!nconds=)|.nconds=.* nconds="),
}
_HEAD = re.compile(r"""(New|Edit|BatchEdit) ["'(\[{]?(\w+)\.([^ "')\]}]*)""")
# A name may hold dots. A RegControl's transformer is given without its class.
_WATCHED = re.compile(
    r""" (?:(?:element|\w+obj)=["'(\[{]?(?:\w+\.)?|transformer=["'(\[{]?)([^ "')\]}]*)"""
)
_SWITCHED_OFF = re.compile(r" enabled=(?![yYtT])")
_FUSE_ACTION = re.compile(r"""(?<= )action=["'(\[{]?([oOcC])\S*""")


def risky_commands(commands: Sequence[Command]) -> tuple[Command, ...]:
    risky, off = [], set()
    watchers: dict[str, Command] = {}
    for command, text in _whole_edits(commands):
        if not (head := _HEAD.match(text)):
            if not _ORDINARY_COMMANDS.match(text):
                risky.append(command)
            elif text.startswith("Disable"):
                off.add(text.partition(".")[2].strip("\"')]}").lower())
            continue
        verb, kind, name = head.groups()
        needed = _ORDINARY_CLASSES.get(kind)
        if (
            needed is None
            or (verb == "New" and needed not in text and " like=" not in text)
            or _ODD_VALUE.search(text)
            or (("term=" in text or "list=" in text) and _ODD_ENDING.search(text))
            or (kind in _ODD_IN_CLASS and _ODD_IN_CLASS[kind].search(text))
        ):
            risky.append(command)
        elif needed:
            watchers |= {target.lower(): command for target in _WATCHED.findall(text)}
        if " enabled=" in text and _SWITCHED_OFF.search(text):
            off.add("*" if verb == "BatchEdit" else name.lower())
    # A meter or a control reads its element's nodes, and a disabled one has none.
    return (*risky, *(by for name, by in watchers.items() if name in off or "*" in off))


def defused(commands: Sequence[Command]) -> Iterator[Command]:
    """Write a fuse's `action` as its `state`. The action overruns the engine's memory."""
    is_fuse = False
    for command in commands:
        text = command.text
        if text[0] != "~":
            is_fuse = bool("fuse" in text and (head := _HEAD.match(text)) and head[2] == "fuse")
        if is_fuse:
            command = command._replace(text=_FUSE_ACTION.sub(r"state=[\1 \1 \1 \1 \1 \1]", text))
        yield command


def _whole_edits(commands: Sequence[Command]) -> Iterator[tuple[Command, str]]:
    """Yield each command with the text of its continuation lines added."""
    starts = [i for i, command in enumerate(commands) if command.text[0] != "~"]
    texts = [command.text.lstrip("~ ") for command in commands]
    for start, stop in zip(starts, [*starts[1:], len(commands)], strict=False):
        yield commands[start], " ".join(texts[start:stop])
