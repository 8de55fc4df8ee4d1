"""The rows of a text file, whose encoding and separator are found from its content."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from tieline.errors import InputError
from tieline.formats import limits
from tieline.formats.encodings import as_western, marked_encoding
from tieline.formats.headers import Wanted
from tieline.formats.read_options import Reading
from tieline.formats.rows import HEADER_WITHIN, Batch, Row, Rows, best_header

_SEPARATORS = ",;\t| "
_LINE_END = re.compile(r"\r\n?|\n")


def text_rows(source: str, file: io.BufferedReader, wanted: Wanted, reading: Reading) -> Rows:
    """Find the header of a CSV file, and read on from there."""
    encoding = marked_encoding(file.peek(400)[:400]) or reading.encoding or "utf-8"
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    lines = _lines(source, io.TextIOWrapper(file, encoding, errors, newline=""))
    top = list(islice(lines, HEADER_WITHIN))
    found = {}
    for separator in _SEPARATORS:
        rows = [_heading(line, separator) for line in top]
        score, position = best_header(rows, wanted)
        found[separator] = score, position, rows[position] if rows else []
        if score[0] == 0 and len(rows[position]) > 2:
            break
    separator = max(found, key=lambda separator: found[separator][0])
    _, position, header = found[separator]
    below: Iterable[str] = chain(top[position + 1 :], lines)
    if separator == " ":
        below = map(str.strip, below)
    reader = csv.reader(below, delimiter=separator, skipinitialspace=True)

    def take(count: int) -> Batch:
        first = position + 2 + reader.line_num
        try:
            batch: list[Row] = list(islice(reader, count))
        except csv.Error as error:
            line = position + 1 + reader.line_num
            raise InputError(f"{source}, line {line}: {error}. Is a quote left open above it?") from None
        if position + 2 + reader.line_num - first == len(batch):
            return range(first, first + len(batch)), batch
        return _starts(source, first, batch, separator, len(header)), batch

    return Rows(source, "line", position + 1, header, take, separator != ",")


def _lines(source: str, file: io.TextIOWrapper) -> Iterator[str]:
    try:
        while line := file.readline(limits.LINE_CHARACTERS):
            if len(line) == limits.LINE_CHARACTERS:
                raise InputError(f"{source}: a line is longer than the limit of {len(line):,} characters.")
            yield line
    except UnicodeError as error:
        raise InputError(f"{source}: the text is damaged, or its encoding is not {file.encoding} ({error}).") from None
    finally:
        with suppress(ValueError):
            file.detach()


def _heading(line: str, separator: str) -> Row:
    line = as_western(line.strip().lstrip("#% ") if separator == " " else line)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _starts(source: str, line: int, batch: list[Row], separator: str, width: int) -> list[int]:
    """The first line of each row, where quoted cells span lines. A stray quote would swallow rows in that way."""
    starts = []
    for row in batch:
        starts.append(line)
        inner = [part for cell in row for part in _LINE_END.split(cell)[1:]]
        if any(part.count(separator) >= max(width - 1, 1) for part in inner):
            raise InputError(f"{source}, line {line}: a quote is left open, and takes in the rows below it. Close it.")
        line += 1 + len(inner)
    return starts
