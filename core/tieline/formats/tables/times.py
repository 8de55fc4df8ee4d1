"""Times as people write them. Some spellings can be read in two ways, and only the whole table can say which."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache
from zoneinfo import ZoneInfo

from tieline.errors import InputError
from tieline.formats.problems import quoted
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.table import Table

_EPOCH, _SPREADSHEET_EPOCH = datetime(1970, 1, 1, tzinfo=UTC), datetime(1899, 12, 30)
_SPREADSHEET_DAYS = 36526, 55154  # the years 2000 to 2050
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_NUMBER = re.compile(r"[0-9]{1,19}(?:[.,][0-9]{0,30})?(?:[eE][-+]?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{6})([0-9]{4}|[0-9]{6})?")
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"([0-9]{1,4}|[a-z]{3,9})([-/. ]) ?([0-9]{1,2}|[a-z]{3,9}),?[-/. ] ?([0-9]{1,4})\.?"
    r"(?:(?:,? |t|_)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]+))?)? ?([ap]m)?)?"
    r" ?(?:(z|utc|gmt)?([-+][0-9]{2}(?::?[0-9]{2})?)?)"
)
Readings = tuple[datetime | None, datetime | None]


def time_texts(table: Table) -> Sequence[str]:
    """The time of each row, joined with its date if that has a column of its own."""
    if "date" not in table.columns:
        return table.texts("time")
    times, dates = table.texts("time"), table.texts("date")
    if not any(dates) or not any(times):
        return times if any(times) else dates
    return [
        f"{date.removesuffix(' 00:00:00')} {time}" if ":" in time[:3] else time
        for date, time in zip(dates, times, strict=True)
    ]


@lru_cache(maxsize=2048)
def readings_of(text: str) -> Readings:
    """A time read with the day first and with the month first; for a number, as spreadsheet days and as seconds."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    try:
        if compact := _COMPACT.fullmatch(text):
            text = "T".join(filter(None, compact.groups()))
        elif _NUMBER.fullmatch(text):
            return _counted(Decimal(text.replace(",", ".")))
        elif match := _WRITTEN.fullmatch(text.lower()):
            return _written(match)
        time = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        return None, None
    return time, time


def _counted(number: Decimal) -> Readings:
    seconds = number
    while seconds > 10**11:  # milliseconds, microseconds or nanoseconds
        seconds /= 1000
    since_1970 = _EPOCH + timedelta(microseconds=round(seconds * 10**6))
    if not _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        return None, since_1970
    # Days with few decimals cannot tell milliseconds.
    step = 1 if int(number.as_tuple().exponent) < -7 else 1000
    return _SPREADSHEET_EPOCH + timedelta(milliseconds=step * round(number * 86_400_000 / step)), since_1970


def _written(match: re.Match[str]) -> Readings:
    first, separator, second, third, hour, minute, seconds, fraction, half, utc, offset = match.groups()
    if first.isalpha() and not second.isalpha():
        orders = [(third, first, second)] * 2
    elif len(first) == 4:
        orders = [(first, second, third)] * 2
    elif second.isalpha() or separator == ".":
        orders = [(third, second, first)] * 2
    elif len(third) == 4 or separator == "/":
        orders = [(third, second, first), (third, first, second)]
    else:
        return None, None  # 26-03-02 could start with the year as well.
    if half and not 1 <= int(hour) <= 12:
        return None, None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    end_of_day = (hours, minute, int(seconds or 0), int(fraction or 0)) == (24, "00", 0, 0)
    clock = (
        f"{hours - 24 * end_of_day:02}:{minute or '00'}:{seconds or '00'}.{fraction or 0}{offset or 'Z' * bool(utc)}"
    )

    def dated(year: str, month: str, day: str) -> datetime | None:
        number = next((at for at, name in enumerate(_MONTHS, 1) if name.startswith(month)), month)
        full_year = year if len(year) != 2 else ("19" if year >= "70" else "20") + year
        try:
            return datetime.fromisoformat(f"{full_year}-{number:0>2}-{day:0>2}T{clock}") + timedelta(end_of_day)
        except ValueError:
            return None

    return dated(*orders[0]), dated(*orders[1])


class Times:
    """The times of one table. Each is kept in both ways, 0 and 1, until `way` can choose."""

    def __init__(self, reading: Reading) -> None:
        self._dates, self._zone = reading.dates, _zone(reading.timezone)
        self._possible = {0, 1}
        self._kind: tuple[bool, bool] | None = None
        self._doubt: InputError | None = None

    def keys(self, table: Table, row: int, text: str) -> tuple[int, int] | None:
        """Two numbers that sort a row's time in the two ways, or None after a fault is reported."""
        header = table.habits.header
        if (
            self._kind is None
            and "time" in header.positions
            and "utc" in header.cells[header.positions["time"]].lower()
        ):
            self._zone = UTC
        readings, counted = readings_of(text), bool(_NUMBER.fullmatch(text))
        ways = {way for way, time in enumerate(readings) if time is not None}
        if self._dates and not counted:
            ways &= {int(self._dates == "month-first")}
        time = readings[min(ways)] if ways else None
        if time is None:
            like = f"a {self._dates} date" if any(readings) else "like 2026-03-02T08:00:00Z"
            table.report(row, f"time {quoted(text)} is not {like}." if text else "the time is missing.")
            return None
        kind = counted, counted or bool(time.tzinfo or self._zone)
        self._kind = self._kind or kind
        if cause := self._fault(text, time, kind, ways):
            table.report(row, cause)
            return None
        self._possible &= ways
        if self._doubt is None and len(ways) == 2 and readings[0] != readings[1] and not counted:
            self._doubt = table.error(
                row,
                f"the date in {quoted(text)} may be {readings[0]:%d %B} or {readings[1]:%d %B}. "
                "Say which with --read dates=day-first or --read dates=month-first.",
            )
        first, second = (self._key(reading or time) for reading in readings)
        return first, second

    def _fault(self, text: str, time: datetime, kind: tuple[bool, bool], ways: set[int]) -> str | None:
        if self._kind is not None and kind[0] != self._kind[0]:
            return "some times are numbers and some are dates."
        if kind != self._kind:
            return "some times have a time zone and some have none. Give theirs with --read timezone=NAME."
        if not ways & self._possible:
            return f"the date in {quoted(text)} has day and month in another order than those above it."
        if (
            time.tzinfo is None
            and self._zone
            and self._zone.utcoffset(time) != self._zone.utcoffset(time.replace(fold=1))
        ):
            return f"clocks change at {quoted(text)}, so it is not one moment. Export UTC, or times with offsets."
        return None

    def _key(self, time: datetime) -> int:
        return (time.replace(tzinfo=time.tzinfo or self._zone or UTC) - _EPOCH) // timedelta(microseconds=1)

    def way(self) -> int:
        """How the table's times are read, now that all were seen."""
        if self._doubt is not None and len(self._possible) == 2:
            raise self._doubt
        return min(self._possible)

    def time(self, text: str) -> datetime | None:
        """A time that `keys` accepted."""
        time = readings_of(text)[self.way()] if text else None
        if time is None or time.tzinfo or self._zone is None:
            return time
        return datetime.fromisoformat(time.replace(tzinfo=self._zone).isoformat())


def _zone(name: str | None) -> tzinfo | None:
    if name is None or name.upper() == "UTC":
        return None if name is None else UTC
    try:
        return datetime.strptime(name, "%z").tzinfo if name.startswith(("+", "-")) else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"There is no time zone {name!r}. Use one such as UTC, +01:00 or Europe/Berlin.") from None
