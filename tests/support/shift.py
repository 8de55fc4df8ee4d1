"""A shift in the control room of IEEE 14: readings from PYPOWER's power flows, and their estimate from a file."""

import csv
from typing import NamedTuple

import numpy as np
from pypower.api import case14, ppoption, runpf

from support.cases import read_rows
from support.commands import tieline_cli

BREAKER, TRANSFORMER, FLAGGED = 7, 8, "p3"  # branches 4-5 and 4-7, and a meter
NEUTRAL, STEP = 0.978, 0.00625
AREAS = {bus: "north" if bus < 6 else "south" for bus in range(1, 15)}


class Meter(NamedTuple):
    type: str
    bus: int
    branch: int | str
    std: float | str
    step: float  # of its values, which every kind of point can then carry exactly


def _meters():
    meters = {f"v{bus}": Meter("vm", bus, "", 0.004, 2**-14) for bus in AREAS}
    for kind in "pq":
        meters |= {f"{kind}{bus}": Meter(kind, bus, "", 1, 2**-6) for bus in AREAS}
        for branch, bus in enumerate(case14()["branch"][:, 0].astype(int).tolist(), 1):
            meters[f"{kind}-{branch}"] = Meter(kind, bus, branch, 0.8, 2**-6)
    return meters | {"breaker": Meter("status", 4, BREAKER, "", 1), "tap": Meter("tap", 4, TRANSFORMER, "", STEP)}


METERS = _meters()


def readings(seed, closed=1, position=0):
    case = case14()
    case["branch"] = case["branch"].astype(float)
    case["branch"][BREAKER - 1, 10], case["branch"][TRANSFORMER - 1, 8] = closed, NEUTRAL + position * STEP
    solved, random = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0], np.random.default_rng(seed)
    injections = -solved["bus"][:, 2:4]
    injections[solved["gen"][:, 0].astype(int) - 1] += solved["gen"][:, 1:3]
    values = {"breaker": closed, "tap": NEUTRAL + position * STEP}
    for name, (kind, bus, branch, std, step) in METERS.items():
        if name not in values:
            powers = solved["branch"][branch - 1, 13:15] if branch else injections[bus - 1]
            true = solved["bus"][bus - 1, 7] if kind == "vm" else powers[int(kind == "q")]
            values[name] = round((true + random.normal(0, std)) / step) * step
    return values


def scenes():
    """Each is the values, and the meters that are flagged as invalid. Such a one is also far off."""
    return {
        "at first": (readings(1), ()),
        "an invalid flag": (readings(1) | {FLAGGED: 300.0}, (FLAGGED,)),
        "a breaker change": (readings(2, closed=0), ()),
        "a tap step": (readings(3, closed=0, position=-3), ()),
        "changes during a cut": (readings(4, closed=1, position=-2), ()),
    }


def write_table(path, frames):
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time", "id", "type", "bus", "branch", "value", "std", "quality"])
        for second, (values, invalid) in enumerate(frames):
            for name, (kind, bus, branch, std, _) in METERS.items():
                quality = "invalid" if name in invalid else "good"
                table.writerow([f"2026-03-02T08:00:0{second}Z", name, kind, bus, branch, values[name], std, quality])
    return path


def write_areas(path):
    path.write_text("bus,area\n" + "".join(f"{bus},{area}\n" for bus, area in AREAS.items()))
    return path


def from_a_file(folder):
    """By scene, the (vm_pu, va_deg) of every bus that `tieline estimate` finds in one area."""
    tieline_cli("estimate", "case14", write_table(folder / "shift.csv", scenes().values()), "--out", folder / "file")
    state = np.array([[row["vm_pu"], row["va_deg"]] for row in read_rows(folder / "file" / "state.csv")], float)
    return dict(zip(scenes(), state.reshape(-1, len(AREAS), 2), strict=True))
