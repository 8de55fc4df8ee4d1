"""What a user can tell the readers about a table that does not say it itself."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from tieline.errors import InputError, listed

_CHOICES = {
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
    "voltage": ("line-to-line", "line-to-neutral"),
    "coupled": ("own", "total"),
    "positions": ("solved", "input"),
}
_LONGEST_SPAN = 86_400


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of `--read KEY=VALUE`, which are also the keywords of `read_measurements` and `read_grid`."""

    meters: Any = None  # a table that says what each tag of a historian's export measures
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    timezone: str | None = None
    align: float | str | None = None
    good: str | Iterable[object] | None = None
    bad: str | Iterable[object] | None = None
    voltage: str | None = None
    coupled: str | None = None
    positions: str | None = None  # of the grid file's taps and shunts
    limits: Any = None  # a table of ratings and voltage limits

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} is {' or '.join(choices)}, not {getattr(self, name)!r}.")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"There is no encoding {self.encoding!r}. Use a name such as cp1252 or cp1251.") from None
        if not 0 <= self.align_seconds <= _LONGEST_SPAN:
            raise InputError(f"align is a number of seconds from 0 to {_LONGEST_SPAN}, not {self.align!r}.")
        if both := sorted({*map(str.casefold, self.flags("good"))} & {*map(str.casefold, self.flags("bad"))}):
            raise InputError(f"The quality flag {listed(both)} cannot be both good and bad.")

    @property
    def align_seconds(self) -> float:
        """The span within which readings are one frame."""
        try:
            return float(self.align.replace(",", ".") if isinstance(self.align, str) else self.align or 0)
        except (TypeError, ValueError):
            return float("nan")

    def flags(self, name: str) -> list[str]:
        """The quality flags that the user calls `good`, or `bad`."""
        given = getattr(self, name)
        if given is None:
            return []
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        return [str(flag).strip() for flag in (given if is_list else str(given).split(","))]

    @classmethod
    def of(cls, options: Mapping[str, str]) -> Self:
        """From the command line's pairs."""
        known = [field.name for field in fields(cls)]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"--read has no option {listed(unknown)}. It has {listed(known)}.")
        return cls(**options)


AS_MARKED = Reading()
