"""What all settings of the feeds have in common."""

from pydantic import BaseModel, ConfigDict, ValidationError


class Settings(BaseModel):
    """A part of node.json."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def not_zero(factor: float | None) -> float | None:
    """A validator."""
    if factor == 0:
        raise ValueError("it cannot be 0")
    return factor


def place(host: str, port: int) -> str:
    """A host and port as an address has them."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def first_fault(error: ValidationError) -> str:
    """The field and cause of a validation error, as part of a sentence."""
    fault = error.errors()[0]
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{fault['loc'][0]} is {fault['input']!r}, but {cause[0].lower()}{cause[1:]}"
