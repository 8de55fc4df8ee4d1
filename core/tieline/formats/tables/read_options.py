"""What a user can tell the readers about a table that does not say it itself."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from tieline.errors import InputError, listed

_CHOICES = {"dates": ("day-first", "month-first"), "decimal": ("point", "comma")}


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of `--read KEY=VALUE`, which are also the keywords of `read_measurements`."""

    meters: Any = None  # a table that says what each tag of a historian's export measures
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} is {' or '.join(choices)}, not {getattr(self, name)!r}.")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"There is no encoding {self.encoding!r}. Use a name such as cp1252 or cp1251.") from None

    @classmethod
    def of(cls, options: Mapping[str, str]) -> Self:
        """From the command line's pairs."""
        known = [field.name for field in fields(cls)]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"--read has no option {listed(unknown)}. It has {listed(known)}.")
        return cls(**options)


AS_MARKED = Reading()
