"""The three real-time cases on IEEE 14 (section 3.4.2)."""

from datetime import timedelta
from time import process_time
from typing import Any

import numpy as np

from tieline.area import whole_area
from tieline.arrays import Floats
from tieline.estimators.bp.real_time import RealTime
from tieline.formats.grids.any_format import read_grid
from tieline.measurements.dc_model import DcModel
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports
from tieline_orchestrator.simulation.meter_plans import MeterSet, plan_of
from tieline_orchestrator.simulation.scenario import START
from tieline_orchestrator.studies.cosovic.trials import estimator
from tieline_orchestrator.studies.output import Request

_MW, _DEGREE = 0.01, np.pi / 180
_NEVER = 1e300
# Table 3.1: the flows that arrive, one each second. Each fixes the angle of its second bus.
_FLOWS = (
    (1, 2),
    (2, 3),
    (3, 4),
    (4, 5),
    (5, 6),
    (4, 7),
    (7, 8),
    (7, 9),
    (9, 10),
    (10, 11),
    (6, 12),
    (12, 13),
    (13, 14),
)
_SHOWN = (3, 8, 14)
_Row = tuple[str, str, float, str]


class _Process:
    """A running estimator in which every possible meter begins as a pseudo-measurement of variance 1e60."""

    def __init__(self, ageing: float, seed: int) -> None:
        self.grid = grid = read_grid("case14")
        buses, branches = np.arange(len(grid.buses)), np.arange(len(grid.branches))
        pseudo = {MeterType.P: 1e30 * _MW}
        parts = [
            MeterSet(pseudo, buses),
            MeterSet(pseudo, grid.branches.from_bus, branches),
            MeterSet({MeterType.VA: 1e30 * _DEGREE}, buses),
        ]
        self.meters, stds = plan_of(grid, parts)
        ports = Ports(grid, self.meters)
        by_port = np.zeros((len(ports), len(buses)))
        by_port[ports.per_term(np.arange(len(ports))), ports.groups.members] = DcModel(ports).coefficient
        self._matrix = by_port[ports.by_meter(np.arange(2 * len(ports)) // 2, blank=0)]
        settings = {"pseudo_std": 1e30 * _MW, "ageing": ageing, "angle_ageing": _NEVER, "seed": seed}
        program = estimator("dc-bp", whole_area(grid, self.meters), real_time=True, reference="fixed", **settings)
        self.running: RealTime = program.real_time
        # The history is a power flow with loads a fifth lower.
        self.receive(0, Frame(self.flow(0.8)[1], stds), 2000)

    def flow(self, factor: float | Floats) -> tuple[Floats, Floats]:
        """The angles and the exact readings of a DC power flow, with each bus's injection multiplied."""
        buses = self.grid.buses
        injection = factor * (buses.generation - buses.load).real
        angles = np.append(0, np.linalg.solve(self._matrix[1 : len(buses), 1:], injection[1:]))
        return angles, self._matrix @ angles

    def one(self, meter: int, value: float, std: float) -> Frame:
        """A single reading."""
        values = np.full(len(self.meters), np.nan)
        values[meter] = value
        return Frame(values, np.full(len(values), std))

    def flow_meter(self, one: int, other: int) -> int:
        """The meter on the branch between two buses."""
        ends = self.grid.branches.ends() + 1
        return len(self.grid.buses) + int(np.flatnonzero((ends == (one, other)).all(axis=1))[0])

    def receive(self, seconds: float, frame: Frame, iterations: int) -> Floats:
        """The angles after an arrival and some iterations."""
        timed = Frame(frame.values, frame.stds, START + timedelta(seconds=seconds))
        self.running.receive(timed)
        return self.iterate(iterations)

    def iterate(self, iterations: int) -> Floats:
        """The angles after some more iterations."""
        self.running.graph.iterate(iterations)
        return self.running.graph.means[:, 0].copy()


def run(request: Request) -> None:
    """The figures of the thesis, and the number that each is about."""
    with request.plot("real-time", columns=3) as axes:
        cases = zip((_chain, _response, _poisson), axes, strict=True)
        rows = [row for case, plot in cases for row in case(plot, request.seed)]
        for plot in axes:
            plot.legend(fontsize="small")
    names = ("case", "quantity", "ours", "thesis")
    request.table("real-time", "Real-time dc-bp on IEEE 14", dict(zip(names, zip(*rows, strict=True), strict=True)))


def _tracks(plot: Any, title: str, times: Floats, angles: Floats, truth: Floats) -> None:
    for bus in _SHOWN:
        [line] = plot.step(times, np.degrees(angles[:, bus - 1]), where="post", label=f"bus {bus}")
        plot.step(times, np.degrees(truth[:, bus - 1]), ":", where="post", color=line.get_color())
    plot.set(title=title, xlabel="seconds", ylabel="angle (degrees); dotted: power flow")


def _chain(plot: Any, seed: int) -> list[_Row]:
    process = _Process(_NEVER, seed)
    (truth, exact), track, worst = process.flow(1.0), [process.iterate(0)], 0.0
    for second, pair in enumerate(_FLOWS, 1):
        meter = process.flow_meter(*pair)
        track.append(process.receive(second, process.one(meter, exact[meter], 1e-6 * _MW), 2000))
        fixed = [bus - 1 for _, bus in _FLOWS[:second]]
        worst = max(worst, np.abs(track[-1] - truth)[fixed].max())
    _tracks(
        plot,
        "Case 1: one exact flow each second",
        np.arange(len(track) + 1.0),
        np.array([*track, track[-1]]),
        np.tile(truth, (len(track) + 1, 1)),
    )
    return [("1", "largest error of an angle that the flows so far fix (degrees)", float(np.degrees(worst)), "about 0")]


def _response(plot: Any, seed: int) -> list[_Row]:
    rows = []
    for std in (20.0, 10.0, 0.1):
        process = _Process(_NEVER, seed)
        meter = process.flow_meter(1, 2)
        track = [process.receive(1, process.one(meter, process.flow(1.0)[1][meter], std * _MW), 0)]
        track += [process.iterate(1) for _ in range(2000)]
        began = process_time()
        process.iterate(10_000)
        milliseconds = (process_time() - began) / 10
        left = np.abs(np.array(track) - track[-1]) / np.abs(track[0] - track[-1])
        for bus, thesis in ((2, "under 1"), (14, "under 25")):
            needed = int(np.flatnonzero(left[:, bus - 1] > 0.01)[-1]) + 1
            quantity = f"deviation {std:g} MW: ms until bus {bus} is within 1% ({needed} iterations)"
            rows.append(("2", quantity, needed * milliseconds, thesis))
    for bus in (2, 3, 14):
        plot.semilogx(np.arange(len(track)) + 1, np.degrees(track)[:, bus - 1], label=f"bus {bus}")
    plot.set(title="Case 2: the response to one flow", xlabel="iterations", ylabel="angle (degrees)")
    return rows


def _poisson(plot: Any, seed: int) -> list[_Row]:
    process, random = _Process(1000.0, seed), np.random.default_rng(seed)
    flows = [process.flow(random.uniform(0.8, 1.2, len(process.grid.buses))) for _ in range(3)]
    arrivals = []
    for meter, meter_type in enumerate(process.meters.types):
        first, rate, std = (250, 0.5, 1e-3 * _DEGREE) if meter_type == MeterType.VA else (0, 0.05, 10 * _MW)
        arrivals += [(time, meter, std) for time in random.uniform(first, 300, random.poisson(rate * (300 - first)))]
    times, track, truth = [], [], []
    for time, meter, std in sorted(arrivals):
        angles, exact = flows[int(time // 100)]
        track.append(process.receive(time, process.one(meter, random.normal(exact[meter], std), std), 500))
        times.append(time)
        truth.append(angles)
    seconds, errors = np.array(times), np.degrees(np.subtract(track, truth))
    _tracks(plot, "Case 3: Poisson arrivals, and angles from 250 s", seconds, np.array(track), np.array(truth))
    spans = (("powers alone, 50 to 250 s", 50, 250, "noisy"), ("with angles, 260 to 300 s", 260, 300, "far smaller"))
    return [
        (
            "3",
            f"root mean square error, {name} (degrees)",
            float(np.sqrt(np.mean(errors[(seconds > first) & (seconds < last)] ** 2))),
            thesis,
        )
        for name, first, last, thesis in spans
    ]
