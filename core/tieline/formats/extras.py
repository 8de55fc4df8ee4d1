"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from tieline.errors import InputError


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module} ({error}). Install it with: pip install 'tieline[{extra}]'"
        ) from None
