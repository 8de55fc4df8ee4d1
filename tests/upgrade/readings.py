"""Readings of the nine-bus grid, from PYPOWER alone, with the events that make areas say unusual things."""

import csv
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
from pypower.api import case9, ppoption, runpf

PERIOD = 0.04
# The line from bus 5 to bus 6, which is a tie line however the tests cut the grid.
TIE = 3
_START = datetime(2026, 1, 1, tzinfo=UTC)


@cache
def _solved(load, tie_is_closed):
    case = case9()
    case["bus"][:, 2:4] *= load
    case["branch"][TIE - 1, 10] = tie_is_closed
    solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return solved


def _true_readings(solved, meters):
    """Rows of type, bus, branch, value and deviation."""
    bus, injected = solved["bus"], np.zeros(9, complex)
    voltage = bus[:, 7] * np.exp(1j * np.radians(bus[:, 8]))
    for row, branch in enumerate(solved["branch"], 1):
        for end, power in ((int(branch[0]), complex(*branch[13:15])), (int(branch[1]), complex(*branch[15:17]))):
            injected[end - 1] += power
            current = (power / voltage[end - 1]).conjugate() / (3**0.5 * bus[end - 1, 9])
            if "flows" in meters:
                yield from [("p", end, row, power.real, 1), ("q", end, row, power.imag, 1)]
            if "currents" in meters:
                yield from [("im", end, row, abs(current), 5e-4), ("ia", end, row, np.angle(current, deg=True), 0.1)]
    for number, row in enumerate(bus, 1):
        yield "vm", number, "", row[7], 0.002
        if "angles" in meters:
            yield "va", number, "", row[8], 0.1
        if "injections" in meters:
            power = injected[number - 1]
            yield from [("p", number, "", power.real, 1), ("q", number, "", power.imag, 1)]


def write_readings(path, meters, events, frames, period=PERIOD):
    """A measurement table. Meters are named like `p5` at a bus, and `p5-3` on a branch.

    | Event | What happens |
    |---|---|
    | turning | All phasors turn by 3 degrees a frame. |
    | switch | The tie line opens at one end in frame 1 and at the other in frame 2, and closes from frame 3 on. |
    | unread | The tie line is open, but its switches are not read. |
    | blind | Nothing ever sees bus 3. |
    | gross | A flow and a voltage are 25 deviations off in frames 1 and 2. |
    | wild | A flow and a voltage are hundreds of deviations off in frame 1. |
    | absurd | That flow is a million deviations off in frame 1, so that no optimum is within reach. |
    | jump | The loads rise by a third in frame 2. |
    | dark | Nothing sees bus 3 in frames 1 and 2. |
    | silent | The meters at buses 3, 6 and 7 give nothing in frame 8. |
    | hiccup | They give nothing in frame 1, before the group has a lease on frames to break. |
    | precise | The injection at bus 6 is read a million times as precisely as the others. |
    """
    random = np.random.default_rng(0)
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time", "id", "type", "bus", "branch", "value", "std"])
        for frame in range(frames):
            time = (_START + timedelta(seconds=period * frame)).isoformat()
            switches = {5: frame not in (1, 2), 6: frame != 2} if "switch" in events else {}
            switches = {5: "", 6: ""} if "unread" in events else {bus: int(state) for bus, state in switches.items()}
            load = 1.33 if "jump" in events and frame >= 2 else 1 + 0.002 * (frame % 3)
            for kind, bus, branch, value, std in _true_readings(_solved(load, all(switches.values())), meters):
                name = f"{kind}{bus}-{branch}".rstrip("-")
                if "precise" in events and name in ("p6", "q6"):
                    std *= 1e-6
                value += std * (random.standard_normal() + _error(name, frame, events))
                if "turning" in events and kind in ("va", "ia"):
                    value += 3 * frame
                is_missing = _is_missing(kind, bus, branch, frame, events)
                table.writerow([time, name, kind, bus, branch, "" if is_missing else value, std])
            table.writerows([time, f"cb{bus}", "status", bus, TIE, state, ""] for bus, state in switches.items())
    return path


def _error(name, frame, events):
    if "absurd" in events and (name, frame) == ("p7-6", 1):
        return 1e6
    if name not in ("p7-6", "vm8"):
        return 0
    return 25 * ("gross" in events and frame in (1, 2)) + 400 * ("wild" in events and frame == 1)


def _is_missing(kind, bus, branch, frame, events):
    sees_bus_3 = bus == 3 or branch == 4 or (bus == 6 and not branch and kind in "pq")
    return (
        ("dark" in events and frame in (1, 2) and sees_bus_3)
        or ("blind" in events and sees_bus_3)
        or (bus in (3, 6, 7) and {8: "silent", 1: "hiccup"}.get(frame, "-") in events)
        or ("switch" in events and frame in (1, 2) and branch == TIE and kind in ("im", "ia"))
    )
