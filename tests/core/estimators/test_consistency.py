"""No filter states deviations that are too small without saying so, and each follows a jump unasked."""

from functools import cache

import numpy as np
import pytest

import tieline
from support.commands import tieline_cli
from tieline.measurements.meters import Measurements, MeterType
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import LoadStep, Scenario, simulate


@cache
def series(meters, drift=0.0, step=None, frames=30):
    grid = tieline.read_grid("case14")
    plan = meter_plan(grid, "pmu", range(14)) if meters == "pmu" else meter_plan(grid, meters)
    steps = [LoadStep(frames - 3, step)] if step else []
    samples = list(simulate(grid, plan, Scenario(frames, 0.02, drift=drift, load_steps=steps)))
    return grid, Measurements(plan.meters, [one.frame for one in samples]), np.array([one.truth for one in samples])


def scores(frames, truths):
    """Each angle's error, in its stated deviations."""
    errors = np.array([one.va_deg for one in frames]) - np.degrees(truths[..., 1])
    return np.abs(errors[:, 1:] / np.array([one.va_std_deg[1:] for one in frames]))


def warned(frames, words):
    return [any(words in text for text in one.warnings) for one in frames]


@pytest.mark.parametrize(
    ("algorithm", "meters", "areas", "stiff", "cure"),
    [
        ("map", "scada", 3, {"process_std": 1e-5, "transition": "random-walk"}, "--algorithm track"),
        ("mhe", "pmu", 1, {"process_std": 1e-5}, "--algorithm track"),
        ("mpmhe", "pmu", 3, {"process_std": 1e-5}, "--algorithm track"),
        ("track", "scada", 3, {"drift": 1e-5}, "Leave drift unset"),
        ("upf", "scada", 1, {"load_std": 1e-6, "process_std": 1e-6}, "raise load_std"),
    ],
)
def test_a_filter_that_is_too_stiff_says_so_with_the_cure(algorithm, meters, areas, stiff, cure):
    grid, measurements, truths = series(meters, 0.004, frames=60)
    frames = tieline.estimate(grid, measurements, areas, algorithm, **stiff).frames
    assert np.mean(scores(frames, truths) < 1.96) < 0.85
    assert any(warned(frames, cure))


@pytest.mark.parametrize(
    ("algorithm", "meters", "areas"),
    [("map", "scada", 1), ("mhe", "pmu", 1), ("pmhe", "pmu", 3), ("track", "scada", 3), ("upf", "scada", 1)],
)
def test_a_quiet_grid_gives_no_warning(algorithm, meters, areas):
    grid, measurements, _ = series(meters)
    frames = tieline.estimate(grid, measurements, areas, algorithm).frames
    assert not any(warned(frames, "too small") + warned(frames, "sudden change"))


@pytest.mark.parametrize(
    ("algorithm", "meters", "areas"),
    [("map", "scada", 3), ("local", "mixed", 1), ("mhe", "pmu", 1), ("mmhe", "pmu", 1), ("mpmhe", "pmu", 3)],
)
def test_a_jump_is_followed_without_the_test_for_bad_data(algorithm, meters, areas):
    grid, measurements, truths = series(meters, step=1.3, frames=10)
    frames = tieline.estimate(grid, measurements, areas, algorithm).frames
    assert warned(frames, "sudden change")[:8] == [False] * 7 + [True]
    assert scores(frames, truths)[7:].max() < 4


@pytest.mark.parametrize(("algorithm", "is_advised"), [("mhe", False), ("linear", True)])
def test_only_an_algorithm_with_a_test_for_bad_data_recommends_it(algorithm, is_advised):
    grid, measurements, _ = series("pmu", frames=2)
    [*_, last] = frames = [one.without([]) for one in measurements.frames]
    last.values[0] += 0.05
    text = " ".join(tieline.estimate(grid, Measurements(measurements.meters, frames), 1, algorithm).warnings)
    assert "fails the chi-square test" in text
    assert ("--bad-data" in text) == is_advised


@pytest.mark.parametrize("case", ["case30", "case57"])
def test_a_number_of_areas_is_cut_to_suit_the_pmus(case, tmp_path):
    tieline_cli("simulate", case, "--meters", "pmu", "--frames", 2, "--out", tmp_path)
    grid = tieline.read_grid(case)
    result = tieline.estimate(grid, tieline.read_measurements(tmp_path / "measurements.csv", grid), 3, "pmhe")
    assert set(result.status) == {"ok"}


@pytest.mark.parametrize(
    ("algorithm", "settings"), [("map", {"process_std": 1e-5, "transition": "random-walk"}), ("track", {"drift": 1e-5})]
)
def test_an_audited_frame_has_the_filters_own_deviations_of_flows(algorithm, settings):
    grid, measurements, _ = series("scada", frames=10)
    filtered, static = (
        tieline.estimate(grid, measurements, 1, *how, **more).to_pandas("flows").p_from_std_mw[-20:].mean()
        for how, more in (([algorithm], settings), ([], {}))
    )
    assert filtered < 0.5 * static


@pytest.mark.parametrize(("algorithm", "areas"), [("mhe", 1), ("mpmhe", 3)])
def test_a_huge_outlier_is_no_jump(algorithm, areas):
    grid, measurements, _ = series("pmu", frames=6)
    frames = [one.without([]) for one in measurements.frames]
    frames[4].values[np.flatnonzero(measurements.meters.of_type(MeterType.IM))[7]] += 5
    found = tieline.estimate(grid, Measurements(measurements.meters, frames), areas, algorithm).frames
    assert not any(warned(found[:5], "sudden change"))
