"""Gross errors that are dropped without a solve for each end as they would one at a time, however the grid is split."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tieline
from tieline.estimators.least_squares import rejection
from tieline.estimators.least_squares.solver import Solver
from tieline.measurements.meters import Frame, Measurements, MeterType
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.mistakes import parse_mistake
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.stages import simulate_mistakes

GRID = tieline.read_grid("case300")


@cache
def simulated(meters, *mistakes):
    plan = meter_plan(GRID, meters)
    [sample] = simulate_mistakes(GRID, plan, Scenario(), [parse_mistake(GRID, plan, one, 1) for one in mistakes])
    return plan.meters, sample.frame


def spoiled(meters, count, seed, *mistakes):
    (meters, frame), random = simulated(meters, *mistakes), np.random.default_rng(seed)
    values = frame.values.copy()
    wrong = random.choice(len(values), count, replace=False)
    values[wrong] += random.uniform(10, 50, count) * random.choice([-1, 1], count) * frame.stds[wrong]
    return Measurements(meters, [Frame(values, frame.stds)])


def of_model(result):
    return [(row["kind"], row["element"]) for row in result.findings if row["kind"] != "meter"]


def both_ways(monkeypatch, grid, measurements, **settings):
    """The result of four areas, and that of one which solves the frame again after each reading."""
    one, four = (tieline.estimate(grid, measurements, areas, bad_data=True, **settings) for areas in (1, 4))
    monkeypatch.setattr(rejection, "_MANY", math.inf)
    monkeypatch.setattr(rejection, "_UNMOVED", 0)
    singly = tieline.estimate(grid, measurements, bad_data=True, **settings)
    assert four.bad_data == one.bad_data
    assert set(one.bad_data) == set(singly.bad_data)
    for result in one, four:
        assert of_model(result) == of_model(singly)
        np.testing.assert_allclose(result.vm_pu, singly.vm_pu, atol=1e-6 if of_model(singly) else 1e-7)
    return four, singly


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("meters", ["scada", "mixed"])
@pytest.mark.parametrize("model_errors", ["off", "correct"])
def test_the_same_meters_are_dropped(monkeypatch, model_errors, meters, seed):
    together, singly = both_ways(monkeypatch, GRID, spoiled(meters, 20, seed), model_errors=model_errors)
    assert len(set(together._estimate.dropped[:, 0])) < len(singly.bad_data) / 2


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("model_errors", ["off", "correct"])
def test_a_few_errors_go_in_the_same_order_with_fewer_solves(monkeypatch, model_errors, seed):
    measurements, solves, assess = spoiled("scada", 6, seed), [], Solver.assess
    monkeypatch.setattr(rejection, "_MANY", math.inf)
    monkeypatch.setattr(Solver, "assess", lambda *words: (solves.append(1), assess(*words))[1])
    dropped = tieline.estimate(GRID, measurements, bad_data=True, model_errors=model_errors).bad_data
    assert len(solves) <= len(dropped)
    together, singly = both_ways(monkeypatch, GRID, measurements, model_errors=model_errors)
    assert together.bad_data == singly.bad_data
    assert [row["also_possible"] for row in together.findings] == [row["also_possible"] for row in singly.findings]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mistake", ["switch:100", "switch:200", "tap:346:3", "tap:365:-3"])
def test_a_wrong_breaker_or_tap_among_many_bad_meters_is_named_both_ways(monkeypatch, mistake, seed):
    together, _ = both_ways(monkeypatch, GRID, spoiled("scada", 20, seed, mistake))
    assert of_model(together) == [tuple(mistake.split(":")[:2])]


def test_a_wrong_line_among_many_bad_meters_is_still_found(monkeypatch):
    impedance = GRID.branches.impedance.copy()
    impedance[359] += 1j * impedance[359].imag
    grid = replace(GRID, branches=replace(GRID.branches, impedance=impedance))
    together, singly = both_ways(monkeypatch, grid, spoiled("scada", 20, 0))
    assert of_model(together) == [("impedance", "360")]
    assert any("dropped together" in text for text in together.warnings)
    assert not any("dropped together" in text for text in singly.warnings)


@pytest.mark.parametrize("branch", range(60, 300, 40))
def test_two_of_many_bad_meters_that_agree_are_no_wrong_branch(branch):
    measurements = spoiled("scada", 20, 0)
    meters, [frame] = measurements.meters, measurements.frames
    is_there = (meters.bus == GRID.branches.from_bus[branch]) & np.isin(meters.branch, (-1, branch))
    frame.values[is_there & (meters.types == MeterType.P)] += 30 / GRID.base_mva
    assert of_model(tieline.estimate(GRID, measurements, bad_data=True)) == []


def test_what_is_found_does_not_depend_on_the_readings_that_earlier_frames_lost():
    def found(*earlier):
        estimator = tieline.Estimator(GRID, spoiled("scada", 0, 0), bad_data=True)
        for measurements in (*earlier, spoiled("scada", 20, 1, "tap:346:3")):
            result = estimator.estimate(measurements.frames[0].values / measurements.meters.scale)
        return of_model(result), result.bad_data

    assert found(spoiled("scada", 200, 2)) == found()
