"""A table's rows as text, whatever holds them, and which of them is the header."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from tieline.formats.tables.headers import Wanted

HEADER_WITHIN = 200  # rows from the top
Row = Sequence[str]


@dataclass(frozen=True)
class ByColumn:
    """Rows of the header's width, given as columns."""

    columns: Sequence[Sequence[str]]


Batch = tuple[Sequence[int], list[Row] | ByColumn]


@dataclass(frozen=True)
class Rows:
    """A header, and `take`, which gives about so many of the rows below it, with their lines."""

    source: str
    word: str  # what the source calls a row
    header_line: int
    header: Row
    take: Callable[[int], Batch]
    decimal_comma_possible: bool = True


def best_header(rows: Sequence[Row], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """The score and position of the first row that has every wanted column, or else of the nearest miss."""
    best = ((-len(wanted.groups) - 1, 0), 0)
    for position, row in enumerate(rows):
        if any(row) and (score := wanted.score(row)) > best[0]:
            best = score, position
        # A title such as `Time,08:00` can look like a header, so a few more rows are tried.
        if best[0][0] == 0 and position > best[1] + 10:
            break
    return best


def numbered(rows: Iterator[Row], first: int) -> Callable[[int], Batch]:
    """The `take` of rows that are numbered one by one."""

    def take(count: int) -> Batch:
        nonlocal first
        batch = list(islice(rows, count))
        first += len(batch)
        return range(first - len(batch), first), batch

    return take
