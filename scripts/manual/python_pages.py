"""The reference of the Python names, from their signatures and docstrings."""

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import tieline
from markdown_text import code, page, table

_SCOPE = """\
These are the names that `import tieline` gives, and they are typed. Everything in its submodules is internal.
[Use it from Python](../how-to/python.md) has examples."""
# Users only pass these on, so their members are internal.
_OPAQUE = ("Grid", "Measurements")


def python_page() -> str:
    """Every public name, with the functions first."""
    names = sorted(tieline.__all__, key=lambda name: (name[0].isupper(), name.endswith("Error"), name))
    return page("Python names", [_SCOPE, *(part for name in names for part in _entry(name, getattr(tieline, name)))])


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"## {name}"
    if inspect.isfunction(value) or name == "Estimator":
        yield _call(name, value)
    yield _doc(value)
    if not inspect.isclass(value) or name in _OPAQUE:
        return
    if issubclass(value, Exception):
        yield f"It is a kind of {' and of '.join(code(base.__name__) for base in value.__bases__)}."
    members = {key: member for key, member in vars(value).items() if not key.startswith("_")}
    if rows := [(code(key), _doc(one)) for key, one in members.items() if isinstance(one, property | cached_property)]:
        yield table(("Property", "Meaning"), rows)
    for key, member in members.items():
        if inspect.isfunction(member):
            yield from (f"### {name}.{key}", _call(key, member), _doc(member))


def _call(name: str, function: Callable[..., object]) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=inspect.Parameter.empty) for one in parameters if one.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def _doc(value: object) -> str:
    if not (text := inspect.getdoc(value)):
        raise SystemExit(f"{value} needs a docstring for the manual.")
    return text
