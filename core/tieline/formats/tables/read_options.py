"""What a user can tell the readers about a table that does not say it itself."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from tieline.errors import InputError, listed

_LONGEST_SPAN = 86_400


def _option(form: str, meaning: str) -> Any:
    """`form` shows the value. Bars in it part the only choices."""
    return field(default=None, metadata={"form": form, "meaning": meaning})


@dataclass(frozen=True, eq=False)
class Reading:
    """The options of `--read KEY=VALUE`, which are also the keywords of `read_measurements` and `read_grid`."""

    meters: Any = _option("FILE", "The table of meters that says what each tag of a historian's export measures.")
    dates: str | None = _option("day-first|month-first", "How to read `02/03/2026`.")
    decimal: str | None = _option("point|comma", "How to read `1,234` and `1.234`.")
    encoding: str | None = _option("NAME", "The code page of a file with no byte-order mark, such as `cp1251`.")
    sheet: str | None = _option("NAME", "Which sheet has the measurements, if several could.")
    timezone: str | None = _option(
        "NAME",
        "The zone of times without one: `UTC`, `+01:00`, `Europe/Berlin`. An hour that the clocks repeat is refused.",
    )
    align: float | str | None = _option(
        "SECONDS",
        "The earliest reading and all within this span after it are one frame, at that earliest time. The next reading "
        "starts the next frame. Choose a span shorter than the time between scans.",
    )
    good: str | Iterable[object] | None = _option(
        "FLAG,FLAG", "Quality flags whose readings are used. Without `bad`, unknown flags are then bad."
    )
    bad: str | Iterable[object] | None = _option(
        "FLAG,FLAG", "Quality flags whose readings are missing. Without `good`, unknown flags are then good."
    )
    voltage: str | None = _option("line-to-line|line-to-neutral", "What voltages in kV or V, and their `std`, are.")
    coupled: str | None = _option("own|total", "Whose injection a meter at one of several coupled bars reads.")
    positions: str | None = _option("solved|input", "Which tap and shunt positions of the grid file count.")
    limits: Any = _option("FILE", "A table of ratings and voltage limits, which replace the grid file's.")

    def __post_init__(self) -> None:
        for option in fields(self):
            choices, given = option.metadata["form"].split("|"), getattr(self, option.name)
            if len(choices) > 1 and given not in (None, *choices):
                raise InputError(f"{option.name} is {' or '.join(choices)}, not {given!r}.")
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
        known = [option.name for option in fields(cls)]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"--read has no option {listed(unknown)}. It has {listed(known)}.")
        return cls(**options)


AS_MARKED = Reading()
