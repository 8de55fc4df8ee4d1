"""One frame of the whole grid, from a result folder or from live nodes, as the data of the views."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from tieline.analysis.violations import Violation
from tieline.arrays import Columns, Floats, Ints, Objects
from tieline_orchestrator.dashboard.atlas import Atlas, Json, numbers

STATE_NUMBERS = ("vm_pu", "va_deg", "vm_std_pu", "va_std_deg")
FLOW_NUMBERS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_from_ka", "loading_percent")
_WORST_SHOWN = 10
_BIN_EDGES = np.linspace(-5.25, 5.25, 22)
_QUANTITIES = {
    "vm": "voltage",
    "va": "voltage angle",
    "p": "active power",
    "q": "reactive power",
    "im": "current",
    "ia": "current angle",
    "status": "switch state",
    "tap": "tap position",
}


@dataclass(frozen=True, eq=False)
class BusValues(Columns):
    """The columns of state.csv."""

    vm_pu: Floats
    va_deg: Floats
    vm_std_pu: Floats
    va_std_deg: Floats
    status: Objects


@dataclass(frozen=True, eq=False)
class Flows(Columns):
    """The columns of flows.csv."""

    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    i_from_ka: Floats
    loading_percent: Floats
    status: Objects


@dataclass(frozen=True, eq=False)
class ReadingColumns(Columns):
    """The columns of residuals.csv. `bus` and `branch` are positions, and a meter on a bus has branch -1."""

    id: Objects
    type: Objects
    bus: Ints
    branch: Ints
    value: Floats
    std: Floats
    unit: Objects
    estimate: Floats
    normalized_residual: Floats
    status: Objects

    @classmethod
    def none(cls) -> Self:
        """No readings."""
        texts, numbers, positions = np.zeros(0, object), np.zeros(0), np.zeros(0, np.int64)
        return cls(texts, texts, positions, positions, numbers, numbers, texts, numbers, numbers, texts)

    def scores(self) -> Floats:
        """Signed residuals in deviations: normalized where the algorithm gives that, else over the meter's own."""
        with np.errstate(divide="ignore", invalid="ignore"):
            plain = np.where(self.std > 0, (self.value - self.estimate) / self.std, np.nan)
        normalized = np.copysign(self.normalized_residual, np.nan_to_num(plain))
        tested = np.where(self.status == "ok", normalized if self.normalized else plain, np.nan)
        return np.where(self.status == "bad", np.where(np.isnan(normalized), plain, normalized), tested)

    @property
    def normalized(self) -> bool:
        """Whether the algorithm gives normalized residuals."""
        return not np.isnan(self.normalized_residual).all()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Buses and branches in the atlas's order, and the readings in any."""

    buses: BusValues
    flows: Flows
    readings: ReadingColumns
    violations: Sequence[Violation]  # with buses and branches as the atlas counts them


def number(value: float | None) -> float | None:
    """One number for JSON."""
    return float(value) if value is not None and np.isfinite(value) else None


def meter_row(atlas: Atlas, readings: ReadingColumns, row: int, score: float) -> Json:
    """A reading, with what it measures and where in words."""
    bus, branch = int(readings.bus[row]), int(readings.branch[row])
    where = f"at bus {atlas.labels[bus]}"
    if branch >= 0:
        where += f" towards {atlas.labels[atlas.ends[branch].sum() - bus]}"
    return {
        "id": str(readings.id[row]),
        "measures": f"{_QUANTITIES.get(readings.type[row], readings.type[row])} {where}",
        "bus": bus,
        "value": number(readings.value[row]),
        "estimate": number(readings.estimate[row]),
        "unit": readings.unit[row],
        "score": number(score),
        "status": readings.status[row],
    }


def views(atlas: Atlas, snapshot: Snapshot) -> Json:
    """What both pages show of a frame."""
    buses, readings = snapshot.buses, snapshot.readings
    scores = readings.scores()
    ranks = np.where(readings.status == "bad", 1e9, 0) + np.nan_to_num(np.abs(scores), nan=-1)
    worst = [row for row in np.argsort(-ranks, kind="stable")[:_WORST_SHOWN].tolist() if ranks[row] >= 0]
    return flow_views(atlas, snapshot.flows) | {
        "buses": {
            "vm_pu": numbers(buses.vm_pu, 6),
            "va_deg": numbers(buses.va_deg, 5),
            "vm_std_pu": numbers(buses.vm_std_pu, 7),
            "va_std_deg": numbers(buses.va_std_deg, 6),
            "status": buses.status.tolist(),
        },
        "residuals": _distribution(scores[(readings.status == "ok") & np.isfinite(scores)], readings.normalized),
        "bad_buses": np.unique(readings.bus[readings.status == "bad"]).tolist(),
        "worst_meters": [meter_row(atlas, readings, row, scores[row]) for row in worst],
    }


def flow_views(atlas: Atlas, flows: Flows) -> Json:
    """What the map shows of the branches."""
    ties = flows.take(atlas.ties)
    return {
        "loading_percent": numbers(flows.loading_percent, 2),
        "open_branches": np.flatnonzero(flows.status == "open").tolist(),
        "ties": {"p_mw": numbers(ties.p_from_mw, 3), "q_mvar": numbers(ties.q_from_mvar, 3)},
        "exchanges": _exchanges(atlas, ties),
    }


def tables(snapshot: Snapshot) -> Json:
    """Every branch and every meter, by columns."""
    flows, readings = snapshot.flows, snapshot.readings
    return {
        "branches": {
            "p_mw": numbers(flows.p_from_mw, 3),
            "q_mvar": numbers(flows.q_from_mvar, 3),
            "i_ka": numbers(flows.i_from_ka, 4),
            "loading_percent": numbers(flows.loading_percent, 2),
            "status": flows.status.tolist(),
        },
        "meters": {
            **{name: getattr(readings, name).tolist() for name in ("id", "type", "bus", "branch", "unit", "status")},
            "value": numbers(readings.value, 6),
            "estimate": numbers(readings.estimate, 6),
            "score": numbers(readings.scores(), 2),
        },
        "quantities": _QUANTITIES,
    }


def _exchanges(atlas: Atlas, ties: Flows) -> list[Json]:
    """The net flow between each two areas, measured where it leaves the sender. One unknown line makes it unknown."""
    owners = atlas.partition.of_bus[atlas.ends[atlas.ties]]
    closed, found = ties.status != "open", []
    power = np.stack([ties.p_from_mw, ties.p_to_mw, ties.q_from_mvar, ties.q_to_mvar], axis=1).reshape(-1, 2, 2)
    for pair in np.unique(np.sort(owners[closed], axis=1), axis=0):
        lines = np.flatnonzero(closed & (np.sort(owners, axis=1) == pair).all(axis=1))
        leaving = [power[lines, :, (owners[lines, 1] == area).astype(int)].sum(axis=0) for area in pair]
        sender = int(leaving[1][0] > leaving[0][0])
        found.append(
            {
                "from": int(pair[sender]),
                "to": int(pair[1 - sender]),
                "ties": lines.tolist(),
                "p_mw": number(leaving[sender][0]),
                "q_mvar": number(leaving[sender][1]),
            }
        )
    return found


def _distribution(scores: Floats, normalized: bool) -> Json:
    """A histogram whose outer bars take all that lies beyond, and what a standard normal would put in each."""
    edges = np.concatenate([[-np.inf], _BIN_EDGES[1:-1], [np.inf]])
    return {
        "normalized": normalized,
        "centres": ((_BIN_EDGES[1:] + _BIN_EDGES[:-1]) / 2).tolist(),
        "counts": np.histogram(scores, edges)[0].tolist(),
        "expected": numbers(len(scores) * np.diff(ndtr(edges)), 2),
    }
