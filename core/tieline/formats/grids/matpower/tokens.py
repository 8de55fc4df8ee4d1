"""The words of a MATLAB script, one at a time, with their lines."""

import re
from typing import NamedTuple

from tieline.errors import InputError

# A quote that follows a value transposes it; any other opens a text.
_TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_CODE = re.compile(rf"(?:[^'\"%#.]++|{_TEXT}|\.(?!\.\.)|['\"])*+(?:\.\.\.)?")
_TOKEN = re.compile(
    r"(?P<space>(?:[ \t\f\xa0]|\.\.\.\n)*+)(?:"
    r"(?P<number>(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)|"
    r"(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*+)|"
    rf"(?P<text>{_TEXT})|"
    r"(?P<sign>\.[*/^']|[=~<>]=|[\s\S])|(?P<stop>\Z))"
)


class Token(NamedTuple):
    """A number, name, text or sign, or the stop at the script's end."""

    kind: str
    text: str
    start: int
    end: int
    spaced: bool  # in brackets, `1 -2` is two numbers and `1 - 2` is one


def _without_comments(script: str) -> str:
    """The same lines, with nothing after a comment sign or a continuation."""
    pieces, position, depth = [], 0, 0
    for remark in sorted(found.start() for sign in ("%", "#", r"\.\.\.") for found in re.finditer(sign, script)):
        if remark < position:
            continue
        start, end = script.rfind("\n", 0, remark) + 1, script.index("\n", remark)
        line, code = script[start:end], _CODE.match(script, start, end)
        assert code is not None
        pieces.append("\n" * script.count("\n", position, start) if depth else script[position:start])
        depth = max(0, depth + (line.strip() in ("%{", "#{")) - (line.strip() in ("%}", "#}")))
        pieces.append("" if depth else code[0])
        position = end
    return "".join(pieces) + ("" if depth else script[position:])


class Tokens:
    """A place in a script. `next` is the token that stands there."""

    def __init__(self, source: str, script: str) -> None:
        self._source = source
        self.script = _without_comments(script.replace("\r\n", "\n").replace("\r", "\n") + "\n")
        self._counted, self._line = 0, 1
        self.next = self._at(0)

    def _at(self, position: int) -> Token:
        match = _TOKEN.match(self.script, position)
        assert match is not None
        kind = str(match.lastgroup)
        return Token(kind, match[kind], match.start(kind), match.end(), bool(match["space"]))

    def move(self, position: int) -> None:
        """Go on from a position in the script."""
        self.next = self._at(position)

    def take(self) -> Token:
        """The next token, which is then behind us."""
        token, self.next = self.next, self._at(self.next.end)
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next token if it is one of these."""
        return self.next.text in texts and bool(self.take())

    def line(self, position: int) -> int:
        """The line of a position. It is quick near the last one asked for."""
        count = self.script.count
        self._line += count("\n", self._counted, position) - count("\n", position, self._counted)
        self._counted = position
        return self._line

    def error(self, cause: str, position: int | None = None) -> InputError:
        """An error that names a line, by default that of the next token."""
        return InputError(
            f"{self._source}, line {self.line(self.next.start if position is None else position)}: {cause}"
        )

    def refusal(self, cause: str, position: int | None = None) -> InputError:
        """An error that quotes a line which is not understood."""
        position = min(self.next.start if position is None else position, len(self.script) - 1)
        start = self.script.rfind("\n", 0, position) + 1
        quoted = " ".join(self.script[start : start + 400].partition("\n")[0].split())[:70]
        quoted = "".join(sign if sign.isprintable() else "?" for sign in quoted)
        return self.error(
            f"cannot apply `{quoted}`: {cause}. A case file is read and never run. "
            "Mend the line, or load the case in MATPOWER and write it out with savecase.",
            position,
        )
