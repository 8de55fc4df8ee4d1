"""One physical problem, written on other bases, and with harder numbers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from support import textbook
from support.random_grids import full_rows, meters_at, random_grid, random_meters, random_partition, readings
from tieline.measurements.meters import Frame, Measurements


class Case(NamedTuple):
    grid: object
    meters: object
    frame: Frame
    truth: np.ndarray
    partition: object

    @property
    def measurements(self):
        return Measurements(self.meters, [self.frame])

    def rescaled(self, base_mva, factors):
        """On this base, and with each bus's nominal voltage multiplied by its factor."""
        grid, meters, frame = self.grid, self.meters, self.frame
        power, buses, branches = grid.base_mva / base_mva, grid.buses, grid.branches
        admittance, ratio = power * factors[branches.to_bus] ** 2, factors[branches.to_bus] / factors[branches.from_bus]
        grid = replace(
            grid,
            base_mva=base_mva,
            buses=replace(buses, base_kv=buses.base_kv * factors, shunt=buses.shunt * power * factors**2),
            branches=replace(
                branches,
                impedance=branches.impedance / admittance,
                from_shunt=branches.from_shunt * admittance,
                to_shunt=branches.to_shunt * admittance,
                ratio=branches.ratio * ratio,
            ),
        )
        at_bus = factors[meters.bus]
        unit = np.choose(meters.types, [1 / at_bus, 1, power, power, power * at_bus, 1])
        truth = self.truth / np.column_stack([factors, np.ones(len(factors))])
        return Case(grid, meters, Frame(frame.values * unit, frame.stds * unit), truth, self.partition)

    def with_stds(self, chosen, std):
        """These readings get this deviation, and no noise."""
        exact = textbook.Model(self.grid, self.meters).values(self.truth)
        frame = Frame(np.where(chosen, exact, self.frame.values), np.where(chosen, std, self.frame.stds))
        return self._replace(frame=frame)

    def optimum(self):
        """The textbook's, with the finest rows first as QR needs them, and exact ones as very fine."""
        order = np.argsort(self.frame.stds)
        meters, frame = self.meters.take(order), self.frame.take(order)
        frame = replace(frame, stds=np.maximum(frame.stds, 1e-8 * frame.stds.max()))
        held = () if (meters.types == textbook.VA).any() else [0]
        return textbook.least_squares(textbook.Model(self.grid, meters), frame, self.truth, held)[0]


def random_case(seed, *, tiny=None, largest=20):
    """A loaded grid with flows, with flows and PMUs, or with injections alone. `tiny` is one branch's reactance."""
    random = np.random.default_rng(seed)
    grid = random_grid(random, random.integers(3, largest))
    size, branches = len(grid.buses), grid.branches
    if tiny:
        branches.impedance[0], branches.ratio[0] = 1j * tiny, 1
    if seed % 3 < 2:
        meters = random_meters(random, grid, pmus=seed % 3)
    else:
        rows = [row for row in full_rows(grid) if row[2] < 0]
        meters = meters_at(grid, [row for row in rows if row[0] or row[1] == 0 or random.random() < 0.3])
    # A power flow's state, so that a short branch carries no more than a long one.
    scheduled = meters_at(grid, [(0, 0, -1)] + [(kind, bus, -1) for bus in range(1, size) for kind in (2, 3)])
    values = np.append(1.02, random.uniform(-0.15, 0.15, 2 * size - 2))
    flat = np.tile([1.0, grid.buses.va[0]], (size, 1))
    truth = textbook.least_squares(textbook.Model(grid, scheduled), Frame(values, np.ones(len(values))), flat, [0])[0]
    return Case(grid, meters, readings(random, grid, meters, truth), truth, random_partition(random, grid))
