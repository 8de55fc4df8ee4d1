"""The particle filter on grids."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tieline
from support.cases import CASES, column, read_rows
from support.commands import tieline_cli
from tieline.estimates import merge
from tieline.formats.tables.areas import resolve_areas
from tieline.measurements.meters import Frame, Measurements, MeterType
from tieline.measurements.units import standard_meters
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.files import write_samples
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import LoadStep, Scenario
from tieline_orchestrator.simulation.swings import simulate_swings
from tieline_orchestrator.studies import asif


@cache
def disturbed(name="case14", frames=12):
    grid = tieline.read_grid(name)
    plan = meter_plan(grid, "scada", pmus=[3])
    scenario = Scenario(frames, 0.02, load_steps=[LoadStep(2, 1.1)])
    samples = list(simulate_swings(grid, plan, scenario, None, 1e-3))
    return grid, Measurements(plan.meters, [sample.frame for sample in samples]), samples


@pytest.mark.parametrize("areas", [1, 4])
def test_the_deviations_cover_the_errors_after_a_load_doubles(areas):
    grid = tieline.read_grid("case14")
    plan, scenario = meter_plan(grid, "scada"), Scenario(50, 0.02, seed=7, load_steps=[LoadStep(5, 2, [13])])
    samples = list(simulate_swings(grid, plan, scenario, None, 1e-3))
    results = tieline.estimate(grid, Measurements(plan.meters, [one.frame for one in samples]), areas, "upf").frames
    scores = [
        (result.va_deg - np.degrees(sample.truth[:, 1]))[1:] / result.va_std_deg[1:]
        for result, sample in zip(results[15:], samples[15:], strict=True)
    ]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def run_of(areas=asif.AREAS, **settings):
    grid, measurements, _ = disturbed()
    return InlineRun(make_plan(grid, measurements.meters, resolve_areas(grid, areas), "upf", settings))


def estimates(run, frames):
    return [merge(run.plan.areas, run.step(parts)) for parts in run.paced(frames)]


@pytest.mark.parametrize(
    ("name", "areas"),
    [("case14", 1), ("case14", 5), (CASES / "awkward-9" / "grid.m", 3)],
    ids=["one", "five", "awkward"],
)
def test_tracks_a_load_step_about_as_well_as_central_least_squares(name, areas):
    grid, measurements, samples = disturbed(name)
    truth, errors = np.array([sample.truth[:, :2] for sample in samples]), {}
    for algorithm, count in (("upf", areas), ("wls", 1)):
        settings = {"reference": "fixed"} if algorithm == "wls" else {}
        results = tieline.estimate(grid, measurements, count, algorithm, **settings).frames
        states = np.array([np.column_stack([result.vm_pu, np.radians(result.va_deg)]) for result in results])
        assert np.array_equal(np.isnan(states), np.isnan(truth))
        errors[algorithm] = np.sqrt(np.nanmean((states - truth)[4:] ** 2))
    print(errors)
    assert errors["upf"] < errors["wls"] * (1 if areas == 1 else 1.5)


def test_the_study_ranks_the_filters_as_the_paper_does():
    outcome = asif.monte_carlo(tieline.read_grid("case14"), range(4), 12)
    centralized, distributed, decoupled, prediction = map(outcome.rms, asif.METHODS)
    assert distributed < 1.25 * centralized
    assert distributed < min(decoupled, prediction)


def test_a_snapshot_continues_with_the_same_numbers_and_another_seed_does_not():
    frames, run, again = disturbed()[1].frames, run_of(), run_of()
    first = estimates(run, frames[:2])
    for estimator, old in zip(again.estimators, run.estimators, strict=True):
        estimator.restore(old.snapshot())
    assert np.array_equal(estimates(run, frames[2:3])[0].state, estimates(again, frames[2:3])[0].state)
    assert not np.array_equal(first[0].state, estimates(run_of(seed=1), frames[:1])[0].state)


def test_goes_on_when_one_area_is_gone_and_another_has_forgotten():
    _, measurements, samples = disturbed()
    run = run_of()
    estimates(run, measurements.frames[:3])
    links = {frozenset(pair) for pair in ("12", "13")}
    left = InlineRun(replace(run.plan, areas=[area.over(links) for area in run.plan.areas[:3]]))
    for estimator, old in zip(left.estimators[:2], run.estimators, strict=False):
        estimator.restore(old.snapshot())
    for parts in left.paced(measurements.frames[3:6]):
        found = left.step(parts)
    for area, part in zip(left.plan.areas, found, strict=True):
        np.testing.assert_allclose(part.state, samples[5].truth[area.grid.buses.rows, :2], atol=0.01)
    assert found[1].warnings == ("Area 4 sends no forcing terms at present.",)


def test_a_collapse_is_a_warning():
    frames = disturbed()[1].frames
    jumped = replace(frames[1], values=frames[1].values * 1.5)
    calm, wild = estimates(run_of(1, smoothing=0), [frames[0], jumped])
    assert calm.columns["effective_particles"][0] > 100
    assert not calm.warnings
    assert wild.columns["effective_particles"][0] < 5
    assert "collapsed" in wild.warnings[0]


def test_a_switch_opens_a_tie_line_for_both_areas():
    grid = tieline.read_grid("case14")
    meters = standard_meters(grid, np.array([MeterType.STATUS]), np.array([1]), np.array([2]))
    run = InlineRun(make_plan(grid, meters, asif.AREAS, "upf"))
    found = estimates(run, [Frame(np.zeros(1), np.zeros(1))] * 6)[-1]
    assert np.flatnonzero(~found.closed).tolist() == [2]
    # Bus 3 has lost the line that brought it 71 MW.
    assert found.columns["rotor_speed_rad_s"][2] == pytest.approx(-0.71 / 1.26 * 0.05, rel=0.25)


def test_an_area_is_given_only_its_own_parameters():
    for area in run_of().plan.areas:
        assert {len(area.attachments[name]) for name in ("inertia", "load", "mechanical_power")} == {area.own}


@pytest.mark.parametrize(
    ("settings", "message"), [({"particles": 20}, "more particles"), ({"dynamics": "no.csv"}, "no such")]
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(tieline.InputError, match=message):
        run_of(1, **settings)


def test_nodes_give_the_inline_numbers_without_the_table(tmp_path):
    grid, measurements, samples = disturbed()
    write_samples(tmp_path, grid, measurements.meters, samples[:5])
    table = tmp_path / "dynamics.csv"
    table.write_text("bus,inertia\n2,1.5\n")
    inline = tieline.estimate(
        grid, tieline.read_measurements(tmp_path / "measurements.csv", grid), 2, "upf", seed=7, dynamics=table
    )
    options = "--areas", 2, "--algorithm", "upf", "--set", "seed=7", "--set", f"dynamics={table}"
    tieline_cli("split", "case14", tmp_path / "measurements.csv", *options, "--out", tmp_path / "bundles")
    table.unlink()
    tieline_cli("up", tmp_path / "bundles", "--verify", "--out", tmp_path / "out")
    rows = read_rows(tmp_path / "out" / "state.csv")[-14:]
    np.testing.assert_allclose(column(rows, "vm_pu"), inline.vm_pu, rtol=1e-11)
    assert np.flatnonzero(~np.isnan(column(rows, "rotor_speed_rad_s"))).tolist() == [0, 1, 2, 5, 7]
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["max_gap_to_inline"] < 1e-12
