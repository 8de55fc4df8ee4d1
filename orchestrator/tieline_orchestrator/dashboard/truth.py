"""How far a result is from the true state."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tieline.arrays import Floats, wrapped
from tieline.errors import InputError
from tieline.formats.table import Table, read_table
from tieline_orchestrator.dashboard.atlas import Json
from tieline_orchestrator.dashboard.result_folder import Results
from tieline_orchestrator.dashboard.views import numbers

_BAND = 1.96


def against_truth(results: Results, path: Path) -> Json:
    """The last frame's errors per bus and in sum, from a table like the simulator's truth.csv."""
    table = read_table(path, ["bus", "vm_pu", "va_deg"])
    position = {label: bus for bus, label in enumerate(results.atlas.labels)}
    labels, given = table.texts("bus"), np.stack([table.numbers("vm_pu"), table.numbers("va_deg")], axis=1)
    truth, seen = np.full((len(position), 2), np.nan), set()
    for row in _rows_at(table, results.times[-1]):
        if labels[row] not in position:
            raise table.error(row, f"the results have no bus {labels[row]!r}. Is this the truth of another grid?")
        if labels[row] in seen:
            raise table.error(row, f"bus {labels[row]} is listed twice for one time.")
        seen.add(labels[row])
        truth[position[labels[row]]] = given[row]
    buses = results.last.buses
    angle_errors = np.degrees(wrapped(np.radians(buses.va_deg - truth[:, 1])))
    return {
        "vm_pu": _errors(buses.vm_pu - truth[:, 0], buses.vm_std_pu),
        "va_deg": _errors(np.where(buses.status == "no-reference", np.nan, angle_errors), buses.va_std_deg),
    }


def _instant(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _rows_at(table: Table, time: str) -> list[int]:
    times = table.texts("time")
    wanted = set(times)
    if time and any(wanted):
        for text in dict.fromkeys(times):
            try:
                if _instant(text) != _instant(time):
                    wanted.remove(text)
            except ValueError:
                raise table.error(times.index(text), f"time is {text!r}. Write it like {time}.") from None
    if not wanted:
        raise InputError(f"{table.source}: there is no row for the results' last frame{time and ', '}{time}.")
    return [row for row, text in enumerate(times) if text in wanted]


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
