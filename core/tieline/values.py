"""Making frozen values on the path of every live frame, where their constructors would cost more than the solve."""

from typing import Any, TypeVar

Value = TypeVar("Value")


def made(kind: type[Value], fields: dict[str, Any]) -> Value:
    """A frozen dataclass from all its fields, which are not checked. It keeps the dictionary."""
    value = object.__new__(kind)
    object.__setattr__(value, "__dict__", fields)
    return value
