"""The reference of the algorithms' settings, `--read` and node.json, from the descriptions of their fields."""

import json
from collections.abc import Iterator
from dataclasses import fields
from enum import Enum
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from markdown_text import code, page, sentence, table
from tieline.estimators.registry import ALGORITHMS
from tieline.formats.tables.read_options import Reading
from tieline_node.config import NodeConfig

_HEADINGS = ("Setting", "Default", "Meaning")
_ALGORITHMS = """\
Give a setting as `--set KEY=VALUE`, or as a keyword in Python. `tieline algorithms NAME` shows the same.
[Choose an algorithm](../how-to/choose-an-algorithm.md) says which to use."""
_READING = """\
These settle what [a file](files.md) leaves open. Give them as `--read KEY=VALUE`. In Python, `positions` and `limits`
are keywords of `read_grid`, and the others of `read_measurements`."""
_NODE = """\
These are the settings in a bundle's `node.json`. `--node KEY=VALUE` sets one when the bundle is written, also
inside a part, as in `--node feeds.scada_hold=0`.

An option of `tieline-node run` comes before the environment, and the environment before the file. The variable for
`listen` is `TIELINE_LISTEN`, and so on. Tables, `feeds` and `mqtt` are JSON there, and replace the whole setting.
Relative paths start at the bundle, except in options."""


def algorithms_page() -> str:
    """Every algorithm with its settings."""
    parts = [_ALGORITHMS]
    for algorithm in ALGORITHMS.values():
        rows = _rows(algorithm.estimator.settings_type)
        parts += [f"## {algorithm.name}", sentence(algorithm.summary), table(_HEADINGS, rows)]
    return page("Algorithms and their settings", parts)


def reading_page() -> str:
    """The options of `--read`."""
    rows = [(code(one.name), code(one.metadata["form"]), one.metadata["meaning"]) for one in fields(Reading)]
    return page("Reading options", [_READING, table(("Option", "Value", "Meaning"), rows)])


def node_page() -> str:
    """node.json, with the settings inside its parts named by their paths."""
    return page("Node settings", [_NODE, table(_HEADINGS, _rows(NodeConfig))])


def _rows(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    for name, field in model.model_fields.items():
        if not field.description:
            raise SystemExit(f"{model.__name__}.{name} needs a description for the manual.")
        kinds = list(_kinds(field.annotation))
        choices = [choice for kind in kinds for choice in _choices(kind)]
        listed = f" One of {', '.join(map(code, choices))}." if len(choices) > 1 else ""
        yield code(prefix + name), _default(field), sentence(field.description) + listed
        for kind in kinds:
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _rows(kind, f"{prefix}{name}.")


def _kinds(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _kinds(argument)


def _choices(kind: Any) -> list[object]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [member.value for member in kind] if isinstance(kind, type) and issubclass(kind, Enum) else []


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, "", (), [], {}) or isinstance(default, BaseModel):
        return ""
    return code(default if isinstance(default, str) else json.dumps(default))
