"""A result folder: its tables, written frame by frame, and summary.json."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tieline.errors import InputError, listed
from tieline.estimates import Estimate
from tieline.formats.backlog import Backlog, backlog
from tieline.formats.results.files import TABLES, Subject
from tieline.formats.tables.csv_output import CsvOutput, csv_file
from tieline.formats.tables.parquet_output import ParquetOutput, parquet_library
from tieline.grid.model import Grid

FORMAT_VERSION = 1
# With fewer meters a frame is mostly Python, which two threads would only take turns at.
_WRITTEN_BEHIND = 10_000
_FRAMES_WAITING = 4  # the first takes about as long to write as so many to solve


@dataclass(frozen=True)
class TableChoice:
    """The tables to write, and their format, which is also the files' ending. No `names` means the usual ones."""

    names: tuple[str, ...] = ()
    format: str = "csv"

    @classmethod
    def of(cls, tables: str | None, file_format: str, *, has_folder: bool) -> "TableChoice":
        """From --tables and --format."""
        names = tuple(dict.fromkeys(name.strip() for name in tables.split(","))) if tables is not None else ()
        if unknown := [repr(name) for name in names if name not in TABLES]:
            raise InputError(f"--tables: there is no table {listed(unknown)}. There are {listed(list(TABLES), 20)}.")
        if not has_folder and (len(names) > 1 or file_format != "csv"):
            raise InputError("Standard output takes one table, as CSV. Add --out DIR.")
        if file_format == "parquet":
            parquet_library()
        return cls(names, file_format)

    @property
    def printed(self) -> str:
        """The table for standard output."""
        return self.names[0] if self.names else "state"

    def files(self, grid: Grid, settings: object) -> dict[str, str]:
        """Each table's file, in a run on a grid with an algorithm's settings."""
        applies = {"findings": getattr(settings, "bad_data", False), "units": grid.equipment is not None}
        usual = [name for name in TABLES if applies.get(name, True)]
        return {name: f"{name}.{self.format}" for name in self.names or usual}


USUAL_TABLES = TableChoice()


class ResultFiles:
    """Tables in a folder. With a backlog, a frame is written while the next ones are solved."""

    def __init__(
        self, outputs: Mapping[str, CsvOutput | ParquetOutput], subject: Subject, behind: Backlog | None
    ) -> None:
        self._outputs, self._subject, self._behind = outputs, subject, behind

    def append(self, estimate: Estimate) -> None:
        """Add one frame of the whole grid."""
        if self._behind:
            self._behind.add(self._write, estimate)
        else:
            self._write(estimate)

    def _write(self, estimate: Estimate) -> None:
        for name, output in self._outputs.items():
            output.append(TABLES[name](self._subject, estimate), estimate.frame.time)


@contextmanager
def result_files(folder: Path, subject: Subject, files: Mapping[str, str]) -> Iterator[ResultFiles]:
    """Open these tables' files in a folder."""
    with ExitStack() as stack:
        outputs: dict[str, CsvOutput | ParquetOutput] = {}
        for name, file in files.items():
            if file.endswith(".parquet"):
                outputs[name] = stack.enter_context(closing(ParquetOutput(folder / file)))
            else:
                outputs[name] = stack.enter_context(csv_file(folder / file))
        behind = stack.enter_context(backlog(_FRAMES_WAITING)) if len(subject.meters) >= _WRITTEN_BEHIND else None
        yield ResultFiles(outputs, subject, behind)


def write_summary(folder: Path, summary: Mapping[str, object], files: Mapping[str, str]) -> None:
    """Write summary.json. It names the run's `files`, as the folder may also have those of an earlier one."""
    content = {"format_version": FORMAT_VERSION, **summary, "tables": files}
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
