"""NYISO's real-time actual load (report P-58B), as it is published: daily CSV files in monthly zip archives."""

import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.errors import InputError
from tieline.formats.files import PathLike
from tieline.formats.tables.csv_output import time_text
from tieline.formats.tables.table import Table, read_table

PERIOD = 300
_LONGEST_HOLE = 6 * 3600
_COLUMNS = ("time_stamp", "time_zone", "name", "load")
_CLOCKS = {"EST": timezone(timedelta(hours=-5)), "EDT": timezone(timedelta(hours=-4))}
_STAMPS = ("%m/%d/%Y %H:%M:%S", "%m/%d/%Y %H:%M")


class ZonalLoads(NamedTuple):
    """Loads every five minutes from `start` on."""

    start: datetime
    zones: tuple[str, ...]
    load_mw: Floats  # (frames, zones)


def read_nyiso_loads(path: PathLike) -> ZonalLoads:
    """Read a zip archive, a CSV file or a folder of either. Blank, missing and odd stamps are resampled by time."""
    series: dict[str, dict[float, float]] = defaultdict(dict)
    for table in _tables(Path(path)):
        times: dict[tuple[str, str], float] = {}
        cells = zip(*(table.texts(name) for name in _COLUMNS[:3]), table.numbers("load").tolist(), strict=True)
        for row, (stamp, clock, zone, load) in enumerate(cells):
            if (stamp, clock) not in times:
                times[stamp, clock] = _seconds(table, row, stamp, clock)
            # A zone's load is never 0, so that too is a hole.
            if load > 0:
                series[zone][times[stamp, clock]] = load
    if not series:
        raise InputError(f"{path}: there are no loads here. Give NYISO's pal_csv.zip, its CSV files or their folder.")
    first, last = min(map(min, series.values())), max(map(max, series.values()))
    grid = np.arange(np.ceil(first / PERIOD), last // PERIOD + 1) * PERIOD
    columns = []
    for zone in sorted(series):
        seconds, loads = np.array(sorted(series[zone].items())).T
        edges = np.concatenate([[first], seconds, [last]])
        if (holes := np.diff(edges)).max() > _LONGEST_HOLE:
            since = time_text(datetime.fromtimestamp(edges[holes.argmax()], UTC))
            raise InputError(
                f"{path}: zone {zone} has no load for {holes.max() / 3600:.0f} hours from {since}. Is a file missing?"
            )
        columns.append(np.interp(grid, seconds, loads))
    return ZonalLoads(
        datetime.fromtimestamp(np.ceil(first / PERIOD) * PERIOD, UTC), (*sorted(series),), np.array(columns).T
    )


def _tables(path: Path) -> Iterator[Table]:
    if path.is_dir():
        for entry in sorted(path.iterdir()):
            if entry.suffix.lower() in (".csv", ".zip") and not entry.name.startswith("."):
                yield from _tables(entry)
    elif path.suffix.lower() == ".zip" and path.exists():
        yield from _archived(path)
    else:
        yield read_table(path, _COLUMNS)


def _archived(path: Path) -> Iterator[Table]:
    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as scratch:
            for name in sorted(archive.namelist()):
                if name.lower().endswith(".csv") and not Path(name).name.startswith("."):
                    copy = Path(scratch) / "day.csv"
                    copy.write_bytes(archive.read(name))
                    try:
                        table = read_table(copy, _COLUMNS)
                    except InputError as error:
                        raise InputError(str(error).replace(str(copy), f"{path}, {name}")) from None
                    yield replace(table, source=f"{path}, {name}")
    except (zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: the archive is damaged ({error}). Download it again.") from None


def _seconds(table: Table, row: int, stamp: str, clock: str) -> float:
    if clock.upper() not in _CLOCKS:
        raise table.error(row, f"the time zone is {clock!r}, not EST or EDT.")
    for form in _STAMPS:
        with suppress(ValueError):
            return datetime.strptime(stamp, form).replace(tzinfo=_CLOCKS[clock.upper()]).timestamp()
    raise table.error(row, f"the time stamp {stamp!r} is not like 07/20/2019 16:35:00.")
