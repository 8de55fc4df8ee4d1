"""The verdict on frames and series, and flows on open branches."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy import stats

import tieline
from support.random_grids import full_rows, make_grid, meters_at, readings
from support.running import small_job
from support.simulated import START
from tieline.analysis.series import misfit_text
from tieline.analysis.verdict import Judgement, SeriesJudge, Verdict, judge, log_chi_square_tail
from tieline.estimates import Fit
from tieline.measurements.meters import Measurements, MeterType
from tieline.runs import InlineRun

MESH = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 4)]
STATE = np.array([[1.02, 0], [1.0, -0.04], [0.98, -0.07], [0.99, -0.09]])


def series_of(objectives, freedom=20):
    series = SeriesJudge()
    for objective in objectives:
        log_chance = log_chi_square_tail(objective, freedom)
        series.add(Judgement(Verdict.of(log_chance), Fit(objective, freedom), log_chance), None)
    return series


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 7, 50, 801, 60_000])
def test_the_tail_is_scipys_and_goes_on_where_that_underflows(freedom):
    for chance in (1 - 1e-9, 0.9, 0.5, 0.3, 0.01, 1e-6, 1e-100, 1e-290):
        found = log_chi_square_tail(stats.chi2.isf(chance, freedom), freedom)
        assert found == pytest.approx(np.log(chance), rel=1e-7, abs=1e-9)
    assert 0 > log_chi_square_tail(1e7, freedom) > log_chi_square_tail(1e9, freedom) > -np.inf
    assert Verdict.of(log_chi_square_tail(np.nan, freedom)) == Verdict.MISFIT


@pytest.mark.parametrize("frames", [1, 2, 30, 300])
def test_clean_series_of_any_length_fail_at_most_once_in_a_hundred(frames):
    runs = 60_000 // max(frames, 20)
    draws = np.random.default_rng(0).chisquare(20, (runs, frames)).tolist()
    assert sum(series_of(run).verdict.fails for run in draws) <= stats.binom.isf(1e-3, runs, 0.01)


def test_a_series_fails_by_one_frame_or_by_the_count_but_not_by_held_readings():
    clean, slightly = np.linspace(10, 30, 200), stats.chi2.isf(0.005, 20)
    wild = series_of([*clean[:60], 1e9, *clean[60:], 5e8, 15])
    assert (wild.verdict, [frame.number for frame in wild.outliers]) == ("misfit", [61, 202])
    assert "frame 61 " in misfit_text(wild)
    assert "1%" not in misfit_text(wild)
    many = series_of([*clean, *(slightly + np.arange(30) / 100)])
    assert (many.verdict, many.outliers) == ("misfit", [])
    assert misfit_text(many).startswith("30 of 230 frames fail")
    assert series_of([*clean, *[slightly] * 30]).verdict == "fits"
    assert series_of([slightly]).verdict == "doubtful"


@pytest.mark.parametrize("algorithm", ["wls", "map"])
def test_an_areas_share_raises_no_extra_alarms_and_still_shows_a_gross_error(algorithm):
    job = small_job(frames=300, algorithm=algorithm)
    last = job.frames[-1]
    frames = [*job.frames[:-1], replace(last, values=last.values + 60 * last.stds * (np.arange(len(last.stds)) == 3))]
    *clean, spoiled = (
        [judge(replace(report.estimate, group_fit=None), is_share=True).verdict for report in reports]
        for reports in InlineRun(job.plan).reports(frames)
    )
    assert np.isin(clean, ["doubtful", "misfit"]).sum(axis=0).max() <= stats.binom.isf(1e-3, 300, 0.01)
    assert "misfit" in spoiled


def test_the_groups_fit_is_judged_in_place_of_the_share():
    job = small_job()
    part = next(InlineRun(job.plan).reports(job.frames))[0].estimate
    verdicts = [judge(replace(part, group_fit=Fit(size, 10)), is_share=True).verdict for size in (23.2, 23.3, 50)]
    assert verdicts == ["fits", "doubtful", "misfit"]


def test_a_result_names_a_wild_frame_before_its_last():
    random, grid = np.random.default_rng(0), make_grid(MESH)
    meters = meters_at(grid, full_rows(grid))
    frames = [readings(random, grid, meters, STATE, time=START + timedelta(seconds=at)) for at in range(20)]
    assert tieline.estimate(grid, Measurements(meters, frames)).verdict == "fits"
    frames[7].values[14] += 40 * frames[7].stds[14]
    result = tieline.estimate(grid, Measurements(meters, frames))
    assert (result.verdict, result.worst_frame, result.frames[6].verdict) == ("misfit", result.frames[7], "fits")
    [warning] = result.warnings
    assert "T00:00:07Z" in warning
    assert f"Meter {meters.ids[14]} fits worst" in warning


def opened_line(charging=0.0):
    """A grid whose file has branch 5 open, with flow meters alone, so that nothing else shows it."""
    grid = make_grid(MESH)
    meters = meters_at(grid, [row for row in full_rows(grid) if row[0] == MeterType.VM or row[2] >= 0])
    frame = readings(np.random.default_rng(0), grid, meters, STATE, noise=0.1)
    shunts = {
        name: np.where(np.arange(5) == 4, 0.5j * charging, getattr(grid.branches, name))
        for name in ("from_shunt", "to_shunt")
    }
    return replace(grid, branches=replace(grid.branches, closed=np.arange(5) != 4, **shunts)), meters, frame


@pytest.mark.parametrize("areas", [1, {1: "a", 2: "a", 3: "b", 4: "b"}])
@pytest.mark.parametrize("algorithm", ["wls", "dc", "lav", "map", "gn-bp"])
def test_a_large_flow_on_an_open_branch_is_named(algorithm, areas):
    grid, meters, frame = opened_line()
    warnings = tieline.estimate(grid, Measurements(meters, [frame]), areas, algorithm).warnings
    assert sum(text.startswith("Branch 5 from bus 2 to 4 is open, but a large flow") for text in warnings) == 1


def test_noise_and_the_charging_of_a_line_that_is_open_at_one_end_are_no_flow():
    grid, meters, frame = opened_line(charging=0.8)
    on_it = meters.branch == 4
    frame.values[on_it] = 4 * frame.stds[on_it] - 0.9 * (meters.types[on_it] == MeterType.Q)
    assert tieline.estimate(grid, Measurements(meters, [frame])).warnings == []
