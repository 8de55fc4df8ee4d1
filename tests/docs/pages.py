"""The manual's fenced blocks, and the mark by which a test takes one."""

import re
from dataclasses import dataclass, replace
from functools import cache

import pytest

from support.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


class Lines(list):
    """A block's lines, and the language that its fence names."""

    def __init__(self, language):
        self.language = language


def fenced_blocks(text):
    """Each block's lines, by the anchor of its heading and its number under that. Continued lines are joined."""
    blocks, anchor, fence, lines = {}, "", None, []
    for line in text.splitlines():
        if fence is None:
            if heading := re.match(r"#+ (.*)", line):
                anchor = anchor_of(heading[1])
            elif opening := re.match(r"([\s>]*)(`{3,}|~{3,})", line):
                (indent, fence), number = opening.groups(), 1 + sum(known == anchor for known, _ in blocks)
                lines = blocks[anchor, number] = Lines(line[opening.end() :].strip())
        elif line.removeprefix(indent).startswith(fence):
            fence = None
        elif lines and lines[-1].endswith("\\"):
            lines[-1] = lines[-1][:-1] + line.removeprefix(indent)
        else:
            lines.append(line.removeprefix(indent))
    return blocks


@cache
def all_blocks():
    return {
        (f"{page.name}#{anchor}", number): lines
        for page in PAGES
        for (anchor, number), lines in fenced_blocks(page.read_text("utf-8")).items()
    }


@dataclass(frozen=True)
class Block:
    """A block, named like a link to its heading. Slicing gives some of its lines."""

    place: str
    number: int = 1
    start: int | None = None
    stop: int | None = None

    def __getitem__(self, part):
        return replace(self, start=part.start, stop=part.stop)

    def __iter__(self):
        return iter(self.numbered().values())

    def numbered(self):
        lines = enumerate(all_blocks()[self.place, self.number], 1)
        return {(self.place, self.number, row): line for row, line in list(lines)[self.start : self.stop]}

    @property
    def language(self):
        return all_blocks()[self.place, self.number].language

    @property
    def text(self):
        return "\n".join(self) + "\n"


def whole_page(name):
    """All blocks of a page, in order."""
    return tuple(Block(place, number) for place, number in all_blocks() if place.startswith(f"{name}#"))


def shown(**blocks):
    """Give a test these blocks as arguments. They then count as tested."""
    return pytest.mark.parametrize(list(blocks), [pytest.param(*blocks.values(), id="as printed")])
