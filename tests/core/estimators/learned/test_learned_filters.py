"""The learned filters, and the file that holds their model."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import tieline
from support.cases import column, read_rows
from support.commands import tieline_cli
from support.histories import FIRST_LAG, SECOND_LAG, STEP_STD, linear_system, measured, write_table
from tieline.estimates import merge
from tieline.estimators.learned.transition import Transition
from tieline.formats import trained_model
from tieline.formats.trained_model import Predictor, read_model, write_model
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.job import load_job
from tieline_orchestrator.training.fit import train
from tieline_orchestrator.training.history import history_of
from tieline_orchestrator.training.options import Options, Sharing

STD = 0.001
TRUTH = linear_system(150, seed=5)
GRID, TEST = measured(TRUTH, STD, seed=6)


@cache
def model_of(areas=1, sharing=Sharing.NONE):
    return train(history(), areas, Options(sharing, overlap=2)).model


@cache
def history():
    return history_of(*measured(linear_system(3000), STD))


def run_of(model, algorithm="mlr-kf"):
    return InlineRun(make_plan(model, TEST.meters, model.partition, algorithm))


def estimates(run, frames=TEST.frames):
    return [merge(run.plan.areas, run.step(parts)) for parts in run.paced(frames)]


def forecasts(found):
    pairs = [(one.columns["vm_forecast_pu"], np.radians(one.columns["va_forecast_deg"])) for one in found]
    return np.array(pairs).transpose(0, 2, 1).reshape(len(found), -1)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_a_grid_that_moves_faster_than_its_history_gives_a_warning_with_the_cure():
    faster = measured(TRUTH[0] + 3 * (TRUTH - TRUTH[0]), STD)[1]
    for frames, warns in ((TEST.frames, False), (faster.frames, True)):
        texts = [text for one in estimates(run_of(model_of()), frames) for text in one.warnings]
        assert any("too small" in text and "Train on" in text for text in texts) == warns


def test_noisy_readings_are_not_taken_for_movement():
    """Forty channels follow one slow factor. A short history seems to show movement in many more directions."""
    random = np.random.default_rng(0)
    truth = np.tile([1.0, -0.2], 20) + 0.002 * random.standard_normal((500, 1)).cumsum(axis=0)
    grid, given = measured(truth, 0.02)
    model = train(history_of(grid, replace(given, frames=given.frames[:400])), 1, Options()).model
    found = estimates(InlineRun(make_plan(model, given.meters, model.partition, "mlr-kf")), given.frames[400:])
    filtered = np.array([one.state.ravel() for one in found])
    assert rms(filtered[10:] - truth[410:]) < rms(forecasts(found)[9:-1] - truth[410:])


def textbook(matrix, intercept, noise, frames):
    """The Kalman filter's estimates, their deviations and its forecasts."""
    move = np.vstack([matrix, np.eye(6, 12)])
    mean, covariance, rows = np.tile(TRUTH[0], 2), np.eye(12), []
    for frame in frames:
        read = np.eye(6, 12)[~np.isnan(frame.values)]
        gain = covariance @ read.T @ np.linalg.inv(read @ covariance @ read.T + STD**2 * np.eye(len(read)))
        mean = mean + gain @ (frame.values[~np.isnan(frame.values)] - read @ mean)
        covariance = covariance - gain @ read @ covariance
        rows.append([mean[:6], np.sqrt(covariance.diagonal()[:6]), (move @ mean)[:6] + intercept])
        mean, covariance = move @ mean + np.pad(intercept, (0, 6)), move @ covariance @ move.T + np.pad(noise, (0, 6))
    return np.array(rows).transpose(1, 0, 2)


def test_is_the_textbook_filter_on_its_model_also_through_missing_readings():
    (region,) = model_of().regions
    mean, scale = region.layout.mean, region.layout.scale
    matrix = (region.linear.linear * scale[:, None, None] / scale).reshape(6, 12)
    intercept = mean + scale * region.linear.intercept - matrix @ np.tile(mean, 2)
    frames = [frame.without([2, 3]) if 100 <= at < 110 else frame for at, frame in enumerate(TEST.frames)]
    expected = textbook(matrix, intercept, region.linear.noise * np.outer(scale, scale), frames)
    found = estimates(run_of(model_of()), frames)
    ours = [one.state.ravel() for one in found], [one.state_std.ravel() for one in found], forecasts(found)
    np.testing.assert_allclose(np.array(ours)[:, 30:], expected[:, 30:], atol=1e-10)
    assert found[105].state_std[1, 0] > 2 * found[99].state_std[1, 0]
    assert found[105].degrees_of_freedom == 4


def test_comes_near_the_filter_that_knows_the_system_and_sharing_helps():
    matrix, rest = np.hstack([FIRST_LAG, SECOND_LAG]), np.tile([1.0, -0.2], 3)
    best = textbook(matrix, rest - matrix @ np.tile(rest, 2), STEP_STD**2 * np.eye(6), TEST.frames)[2]
    errors = {
        (areas, sharing): rms((forecasts(estimates(run_of(model_of(areas, sharing))))[:-1] - TRUTH[1:])[5:])
        for areas, sharing in [(1, Sharing.NONE), (3, Sharing.NONE), (3, Sharing.PCA), (3, Sharing.OVERLAP)]
    }
    alone, least = errors.pop((3, Sharing.NONE)), rms((best[:-1] - TRUTH[1:])[5:])
    assert max(errors.values()) < 1.03 * least < alone


def test_a_frame_that_never_came_is_one_without_readings():
    blank = [frame.without(np.arange(6)) if at in (5, 6) else frame for at, frame in enumerate(TEST.frames[:8])]
    skipped = estimates(run_of(model_of()), blank[:5] + blank[7:])[-1]
    np.testing.assert_allclose(skipped.state, estimates(run_of(model_of()), blank)[-1].state, atol=1e-14)


def test_a_snapshot_continues_and_a_lost_region_is_named():
    model = model_of(3, Sharing.MEAN)
    run, again = run_of(model), run_of(model)
    estimates(run, TEST.frames[:5])
    left = InlineRun(replace(run.plan, areas=[area.over({frozenset("12")}) for area in run.plan.areas[:2]]))
    for other in (again, left):
        for estimator, old in zip(other.estimators, run.estimators, strict=False):
            estimator.restore(old.snapshot())
    whole = estimates(run, TEST.frames[5:6])
    assert np.array_equal(forecasts(whole), forecasts(estimates(again, TEST.frames[5:6])))
    part = left.step(next(left.paced(TEST.frames[5:6])))[1]
    assert part.warnings == ("Area 3 shares nothing at present.",)
    assert part.columns["va_forecast_std_deg"][0] > whole[0].columns["va_forecast_std_deg"][1]


def test_the_derivative_and_the_sigma_points_of_a_polynomial():
    random = np.random.default_rng(0)
    factors = np.array([[0, 0, -1], [1, 3, -1], [0, 2, 4]])
    terms = np.array([0, 1, 1]), factors, np.array([0.5, -0.7, 0.3]), np.full(6, -9.0), np.full(6, 9.0)
    transition = Transition(Predictor(np.zeros(2), random.normal(size=(2, 2, 3)), np.eye(2), *terms))
    state, features, root = random.normal(size=4), random.normal(size=(2, 1)), 0.3 * np.eye(4)
    up, down = (transition.values(state + sign * 1e-6 * np.eye(4), features) for sign in (1, -1))
    np.testing.assert_allclose(transition.jacobian(state, features), (up - down).T / 2e-6, atol=1e-7)
    draws = random.standard_normal((100_000, 4)) @ root
    samples = transition.values(state + np.vstack([draws, -draws]), features)
    moments = transition.unscented(state, root @ root, features)
    np.testing.assert_allclose(moments.mean, samples.mean(axis=0), atol=2e-3)
    np.testing.assert_allclose(moments.covariance.diagonal(), samples.var(axis=0), rtol=0.05)
    assert abs(transition.linearized(state, root @ root, features).mean[0] - samples[:, 0].mean()) > 0.04


def test_a_model_of_format_version_1_still_gives_its_numbers():
    folder = Path(__file__).parent / "stored"
    model = read_model(folder / "version-1.model")
    for algorithm, expected in json.loads((folder / "version-1.json").read_text()).items():
        result = tieline.estimate(model, tieline.read_measurements(folder / "readings.csv", model), algorithm=algorithm)
        np.testing.assert_allclose(result.va_deg, expected, rtol=1e-9)


def test_files_and_choices_that_cannot_work_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "grid.model"
    write_model(path, model_of(3, Sharing.MEAN))
    table = write_table(tmp_path / "test.csv", GRID, replace(TEST, frames=TEST.frames[:2]))
    for arguments, message in [
        ((str(path), table, "1", "wls"), "is a trained model, not a grid"),
        ((str(path), table, "2", "mlr-kf"), "chosen when it is trained"),
        ((str(table), table, "1", "mlr-kf"), "not a trained model"),
    ]:
        with pytest.raises(tieline.InputError, match=message):
            load_job(*arguments, None)
    with pytest.raises(tieline.InputError, match="takes a trained model"):
        tieline.estimate(GRID, TEST, algorithm="mpr-ekf")
    monkeypatch.setattr(trained_model, "FORMAT_VERSION", 0)
    with pytest.raises(tieline.InputError, match="later release"):
        read_model(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(tieline.InputError, match="damaged"):
        read_model(path)


def test_nodes_need_neither_scikit_learn_nor_scipy():
    code = (
        "import sys, tieline.estimators.learned.filters, tieline.estimators.particle.filter;"
        "assert not {'sklearn', 'scipy.sparse', 'scipy.optimize', 'pypower'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_train_and_run_as_nodes_without_a_grid_file(tmp_path):
    past = write_table(tmp_path / "history.csv", *measured(linear_system(300), STD))
    table = write_table(tmp_path / "test.csv", GRID, replace(TEST, frames=TEST.frames[:10]))
    with table.open("a") as file:
        file.write("2026-01-01T00:09:00Z,flow,p,1,7,12.5,1,MW\n")
    path, out = tmp_path / "grid.model", tmp_path / "out"
    tieline_cli("train", past, "--areas", 2, "--share", "mutual-correlation", "--out", path)
    done = tieline_cli("estimate", path, table, "--algorithm", "mpr-ukf", "--verify", "--out", out)
    assert "readings on branches are left out" in done.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["runtime"], summary["areas"]) == ("process", 2)
    assert summary["max_gap_to_inline"] < 1e-12
    rows = read_rows(out / "state.csv")
    np.testing.assert_allclose(column(rows, "vm_pu"), TRUTH[:10, ::2].ravel(), atol=4 * STD)
    np.testing.assert_allclose(column(rows, "vm_forecast_pu"), TRUTH[1:11, ::2].ravel(), atol=5 * STEP_STD)
    assert read_rows(out / "flows.csv") == []
