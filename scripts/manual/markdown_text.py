"""The pieces of Markdown that the generated pages are made of."""

from collections.abc import Iterable, Sequence


def page(title: str, parts: Iterable[str]) -> str:
    """A whole page, which says that it is generated."""
    return "\n\n".join(["<!-- Generated from the code by `make docs`. Do not edit. -->", f"# {title}", *parts]) + "\n"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table. No cell may end itself with a bar or a new line."""
    lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])


def code(text: object) -> str:
    """Inline code for a cell. Renderers disagree on a bar inside it, so alternatives are set apart."""
    return " or ".join(f"`{part}`" for part in str(text).split("|"))


def sentence(text: str) -> str:
    """A description that ends in a full stop."""
    return text if not text or text.endswith(".") else text + "."


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")
