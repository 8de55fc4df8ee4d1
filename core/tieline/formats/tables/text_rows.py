"""The rows of a text file, whose encoding and separator are found from its content."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice

from tieline.errors import InputError
from tieline.formats import limits
from tieline.formats.encodings import as_western, marked_encoding
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.packed_cells import PackedCells, packed_columns
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.rows import HEADER_WITHIN, Batch, ByColumn, Row, Rows, best_header

_SEPARATORS = ",;\t| "
_CELL_CHARACTERS = 6
# A file of so many characters repays the loading of the kernels, and a block of so many rows their calls.
_LONG_FILE, _TALL_BLOCK = 1_000_000, 200
_LINE_END = re.compile(r"\r\n?|\n")


@contextmanager
def text_rows(source: str, file: io.BufferedReader, wanted: Wanted, reading: Reading) -> Iterator[Rows]:
    """Find the header of a CSV file, and read on from there."""
    encoding = marked_encoding(file.peek(400)[:400]) or reading.encoding or "utf-8"
    text = _Text(source, file, encoding)
    top, size = [], 0
    for line in islice(iter(text.read, ""), HEADER_WITHIN):
        top.append(line)
        if (size := size + len(line)) > limits.COLUMNS:
            break
    found = {}
    for separator in _SEPARATORS:
        rows = [_heading(line, separator) for line in top]
        score, position = best_header(rows, wanted)
        found[separator] = score, position, rows[position] if rows else []
        if score[0] == 0 and len(rows[position]) > 2:
            break
    separator = max(found, key=lambda separator: found[separator][0])
    _, position, header = found[separator]
    size = os.fstat(file.fileno()).st_size
    body = _Body(text, "".join(top[position + 1 :]), position + 2, separator, len(header), size)
    with ThreadPoolExecutor(1) as thread:
        # A pipe is not read ahead, as an error above would wait for whoever writes it.
        take = _Ahead(body.take, thread).take if size > _LONG_FILE else body.take
        yield Rows(source, "line", position + 1, header, take, separator != ",")


class _Ahead:
    """While the caller works on a packed block, the kernels cut the next one, and read the columns of numbers.

    An error is raised only when its block is taken, so it comes in the same order as ever.
    """

    def __init__(self, take: Callable[[int], Batch], thread: ThreadPoolExecutor) -> None:
        self._take, self._thread = take, thread
        self._next: Future[Batch] | None = None
        self._last: Sequence[Sequence[str]] = ()

    def take(self, count: int) -> Batch:
        batch, self._next = self._next.result() if self._next else self._take(count), None
        if isinstance(cells := batch[1], ByColumn) and isinstance(cells.columns[0], PackedCells):
            self._next = self._thread.submit(self._prepared, count, self._last)
            self._last = cells.columns
        return batch

    def _prepared(self, count: int, earlier: Sequence[Sequence[str]]) -> Batch:
        batch = self._take(count)
        for cells, model in zip(batch[1].columns if isinstance(batch[1], ByColumn) else (), earlier, strict=False):
            if isinstance(cells, PackedCells) and isinstance(model, PackedCells):
                cells.prepare_like(model)
        return batch


class _Text:
    """A file's decoded text, in whole lines."""

    def __init__(self, source: str, file: io.BufferedReader, encoding: str) -> None:
        self.source, errors = source, "surrogateescape" if encoding.startswith("utf-8") else "strict"
        self._file = io.TextIOWrapper(file, encoding, errors, newline="")

    def read(self, characters: int = 0) -> str:
        """So many characters, and the rest of the line."""
        try:
            start, end = self._file.read(characters), self._file.readline(limits.LINE_CHARACTERS)
        except UnicodeError as error:
            encoding = self._file.encoding
            raise InputError(f"{self.source}: the text is damaged, or it is not {encoding} ({error}).") from None
        if len(end) == limits.LINE_CHARACTERS:
            raise InputError(f"{self.source}: a line is longer than the limit of {len(end):,} characters.")
        if len(end) > limits.COLUMNS and max(map(end.count, _SEPARATORS.strip(" "))) >= limits.COLUMNS:
            raise InputError(f"{self.source}: a row has more than the limit of {limits.COLUMNS:,} cells.")
        return start + end

    def __del__(self) -> None:
        # The file is its opener's to close.
        with suppress(ValueError):
            self._file.detach()


class _Body:
    """The lines below the header, in a file of this `size`. That of a pipe is 0."""

    def __init__(self, text: _Text, start: str, line: int, separator: str, width: int, size: int) -> None:
        self._text, self._start, self._line, self._separator, self._width = text, start, line, separator, width
        self._size = size

    def take(self, count: int) -> Batch:
        block, self._start = self._start + self._text.read(count * self._width * _CELL_CHARACTERS), ""
        self._size += len(block)
        is_bulky = self._size > _LONG_FILE and count > _TALL_BLOCK
        if block and is_bulky and self._separator != " " and (batch := self._packed(block)):
            return batch
        if block and '"' not in block and self._separator != " " and (batch := self._split(block)):
            return batch
        lines, first, rows = io.StringIO(block, newline="").readlines(), self._line, list[Row]()
        # A quoted cell may go on beyond the block.
        below: Iterable[str] = chain(lines, iter(self._text.read, ""))
        below = map(str.strip, below) if self._separator == " " else below
        reader = csv.reader(below, delimiter=self._separator, skipinitialspace=True)
        try:
            while reader.line_num < len(lines):
                rows.append(next(reader))
        except csv.Error as error:
            place = f"{self._text.source}, line {first + reader.line_num - 1}"
            raise InputError(f"{place}: {error}. Is a quote left open above it?") from None
        self._line += reader.line_num
        if reader.line_num == len(rows):
            return range(first, self._line), rows
        return _starts(self._text.source, first, rows, self._separator, self._width), rows

    def _packed(self, block: str) -> Batch | None:
        if (columns := packed_columns(block, self._separator, self._width)) is None:
            return None
        self._line += len(columns[0])
        return range(self._line - len(columns[0]), self._line), ByColumn(columns)

    def _split(self, block: str) -> Batch | None:
        """The columns of a block without quotes, if every row is full. This is several times faster than row by row."""
        block = block.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n") + "\n"
        count, step, separator = block.count("\n"), self._width + 1, self._separator
        cells = block.replace("\n", f"{separator}\n{separator}").split(separator)
        if len(cells) != count * step + 1 or cells[self._width :: step].count("\n") != count:
            return None
        self._line += count
        return range(self._line - count, self._line), ByColumn([cells[at:-1:step] for at in range(self._width)])


def _heading(line: str, separator: str) -> Row:
    line = as_western(line.strip().lstrip("#% ") if separator == " " else line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        return cells if len(cells) <= limits.COLUMNS else []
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
