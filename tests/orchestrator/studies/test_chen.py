import csv

import numpy as np
import pytest
from scipy import stats

from support import kalman
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.scenario import Instruments, Scenario, unit_noise
from tieline_orchestrator.studies.chen import run, study
from tieline_orchestrator.studies.chen.methods import METHODS
from tieline_orchestrator.studies.chen.setups import ieee14_setup
from tieline_orchestrator.studies.output import Request


@pytest.mark.parametrize(("is_voltage", "heavy"), [(True, stats.norm(0, 10)), (False, stats.uniform(-10, 20))])
def test_the_noise_has_the_papers_mixtures(is_voltage, heavy):
    noise = unit_noise(np.random.default_rng(0), np.full(400_000, is_voltage), 0.03)
    for limit in (1, 4, 8, 12):
        assert np.mean(np.abs(noise) > limit) == pytest.approx(
            2 * (0.97 * stats.norm.sf(limit) + 0.03 * heavy.sf(limit)), rel=0.1, abs=1e-9
        )


def test_the_simulator_reads_with_outliers():
    setup, state = ieee14_setup(redundant=True), np.column_stack([np.ones(14), -0.02 * np.arange(14)])
    instruments = Instruments(setup.grid, MeterPlan(setup.meters, np.full(58, 1e-6)), Scenario(outliers=0.5))
    noise = (
        np.array([instruments.read(state).frame.values - instruments.exact(state) for _ in range(50)])[:, ::2] / 1e-6
    )
    is_voltage = setup.meters.types[::2] == 0
    assert 9 < np.abs(noise[:, ~is_voltage]).max() <= 10 < np.abs(noise[:, is_voltage]).max()


def test_windowed_least_squares_is_equation_7():
    setup = ieee14_setup(redundant=True)
    _, readings = setup.series(4, 0.03, [0])
    frames = [setup.frame(frame) for frame in readings[1:]]
    expected = np.linalg.solve(*kalman.window_cost(setup.grid, setup.meters, frames, None, 1, modified=True))
    assert kalman.rectangular(METHODS["windowed WLS"].voltages(setup, readings)[-1]) == pytest.approx(
        expected, abs=1e-7
    )


def test_the_study_writes_table_2_near_the_published_values(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "CASES", study.CASES[:1])
    run(Request(tmp_path, quick=True))

    def rows(name):
        with (tmp_path / name).open() as file:
            return list(csv.DictReader(file))

    for row in rows("table-2.csv"):
        if row["noise"] == "Gaussian" and "paper" not in row["estimator"]:
            assert float(row["error (1e-3)"]) == pytest.approx(float(row["published (1e-3)"]), rel=0.3)
    worst = {row["estimator"]: float(row["imaginary part"]) for row in rows("outliers.csv")}
    assert worst["LAV"] < worst["MHE"] < worst["MHE without bounds"] < worst["WLS"]
    assert {path.name for path in tmp_path.glob("*.png")} == {"convergence.png", "outliers.png"}
