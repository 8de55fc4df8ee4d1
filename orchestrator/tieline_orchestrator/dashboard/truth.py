"""How far a result is from the true state."""

from datetime import UTC, datetime
from operator import itemgetter

import numpy as np

from tieline.arrays import Floats, wrapped
from tieline.errors import InputError
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.table import Table, read_table
from tieline.formats.tables.times import Times, readings_of, time_texts
from tieline_orchestrator.dashboard.atlas import Json, numbers
from tieline_orchestrator.dashboard.bus_table import TableFile, per_bus
from tieline_orchestrator.dashboard.result_folder import Results

_BAND = 1.96


def against_truth(results: Results, file: TableFile) -> Json:
    """The last frame's errors per bus and in sum, from a table like the simulator's truth.csv."""
    table = read_table(file.path, ["bus", "vm_pu", "va_deg"], file.reading)
    given = np.stack([table.numbers("vm_pu"), table.numbers("va_deg")], axis=1)
    truth = per_bus(table, _rows_at(table, results.times[-1], file.reading), given, results.atlas.labels)
    buses = results.last.buses
    angle_errors = np.degrees(wrapped(np.radians(buses.va_deg - truth[:, 1])))
    return {
        "vm_pu": _errors(buses.vm_pu - truth[:, 0], buses.vm_std_pu),
        "va_deg": _errors(np.where(buses.status == "no-reference", np.nan, angle_errors), buses.va_std_deg),
    }


def _instant(time: datetime | None) -> datetime | None:
    return time if time is None or time.tzinfo else time.replace(tzinfo=UTC)


def _rows_at(table: Table, last: str, reading: Reading) -> list[int]:
    texts = time_texts(table)
    wanted = {text: row for row, text in reversed(list(enumerate(texts)))}
    if last and any(wanted):
        times, instant = Times(reading), _instant(readings_of(last)[0])
        for text, row in sorted(wanted.items(), key=itemgetter(1)):
            times.keys(table, row, text)
        wanted = {text: row for text, row in wanted.items() if _instant(times.time(text)) == instant}
    if not wanted:
        raise InputError(f"{table.source}: there is no row for the results' last frame{last and ', '}{last}.")
    return [row for row, text in enumerate(texts) if text in wanted]


def _errors(errors: Floats, stds: Floats) -> Json | None:
    known = np.isfinite(errors)
    if not known.any():
        return None
    banded = known & (stds > 0)
    return {
        "errors": numbers(errors, 7),
        "rms": float(np.sqrt(np.mean(errors[known] ** 2))),
        "largest": float(np.abs(errors[known]).max()),
        "within_band": float(np.mean(np.abs(errors[banded]) <= _BAND * stds[banded])) if banded.any() else None,
    }
