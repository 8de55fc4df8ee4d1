"""Gross errors that are dropped together end as they would one at a time, however the grid is split."""

import math
from dataclasses import replace

import numpy as np
import pytest

import tieline
from tieline.estimators.least_squares import rejection
from tieline.measurements.meters import Frame, Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Instruments, Scenario, true_states

GRID = tieline.read_grid("case300")
(TRUTH,) = true_states(GRID, Scenario())


def spoiled(meters, count, seed):
    plan, random = meter_plan(GRID, meters), np.random.default_rng(seed)
    frame = Instruments(GRID, plan, Scenario()).read(TRUTH, None).frame
    values = frame.values.copy()
    wrong = random.choice(len(values), count, replace=False)
    values[wrong] += random.uniform(10, 50, count) * random.choice([-1, 1], count) * frame.stds[wrong]
    return Measurements(plan.meters, [Frame(values, frame.stds)])


def both_ways(monkeypatch, grid, measurements, **settings):
    together = [tieline.estimate(grid, measurements, areas, bad_data=True, **settings) for areas in (1, 4)]
    monkeypatch.setattr(rejection, "_MANY", math.inf)
    singly = tieline.estimate(grid, measurements, bad_data=True, **settings)
    assert len(set(together[0]._estimate.dropped[:, 0])) < len(singly.bad_data) / 2
    assert together[1].bad_data == together[0].bad_data
    assert set(together[0].bad_data) == set(singly.bad_data)
    for result in together:
        np.testing.assert_allclose(result.vm_pu, singly.vm_pu, atol=1e-7)
    return together[1], singly


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("meters", ["scada", "mixed"])
def test_the_same_meters_are_dropped(monkeypatch, meters, seed):
    both_ways(monkeypatch, GRID, spoiled(meters, 20, seed), model_errors="off")


def test_a_wrong_line_among_many_bad_meters_is_still_found(monkeypatch):
    impedance = GRID.branches.impedance.copy()
    impedance[359] += 1j * impedance[359].imag
    grid = replace(GRID, branches=replace(GRID.branches, impedance=impedance))
    together, singly = both_ways(monkeypatch, grid, spoiled("scada", 20, 0))
    for result in together, singly:
        assert [(row["kind"], row["element"]) for row in result.findings if row["kind"] != "meter"] == [
            ("impedance", "360")
        ]
    assert any("dropped together" in text for text in together.warnings)
    assert not any("dropped together" in text for text in singly.warnings)
