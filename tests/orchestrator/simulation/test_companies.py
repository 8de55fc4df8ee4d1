"""A grid cut into companies' models, which together must be that grid again."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import textbook
from support.commands import tieline_cli
from support.random_grids import make_grid, meters_at, random_problem
from tieline.formats.own_model import read_own_model
from tieline.grid.model import BusType
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.company_files import write_companies
from tieline_orchestrator.simulation.scenario import Sample
from tieline_orchestrator.simulation.tie_style import TieStyle


def sides_of(model, state):
    """For each border: the admittances in siemens with our own end first, our voltage in kV, and the outer base."""
    kv, sides = model.grid.buses.base_kv, {}
    kv = kv if kv.all() else np.ones(len(kv))
    for outer, border in enumerate(model.borders, model.own):
        ends, matrix = model.grid.branches.ends()[border.branch], model.grid.branches.admittances()[border.branch]
        siemens = matrix * model.grid.base_mva / np.outer(kv[ends], kv[ends])
        own = ends[ends != outer].item()
        voltage = state[own, 0] * kv[own] * np.exp(1j * state[own, 1])
        sides[border.name] = (siemens if ends[0] == own else siemens[::-1, ::-1]), voltage, kv[outer]
    return sides


def assert_read_their_truth(models, states, tolerance):
    """Each company's meters, on its own model with the neighbours' voltages behind it, read what they did before."""
    sides = {name: sides_of(models[name], states[name]) for name in models}
    for name, model in models.items():
        outer = []
        for border in model.borders:
            ours, voltage, base_kv = sides[name][border.name]
            theirs, far_voltage, _ = sides[border.neighbour][border.name]
            if not border.is_half:
                np.testing.assert_allclose(ours, theirs[::-1, ::-1], rtol=1e-12)
            elif ours.any():
                far_voltage = -(ours[1, 0] * voltage + theirs[1, 0] * far_voltage) / (ours[1, 1] + theirs[1, 1])
            outer.append((abs(far_voltage) / base_kv, np.angle(far_voltage)))
        state = np.vstack([states[name], np.reshape(outer, (-1, 2))])
        frame = next(iter(model.measurements.frames))
        if len(frame.values):
            gaps = textbook.Model(model.grid, model.measurements.meters).values(state) - frame.values
            np.testing.assert_allclose(np.sin(gaps / 2), 0, atol=tolerance)


def exact_problem(seed):
    grid, measurements, partition, state = random_problem(seed)
    random, meters = np.random.default_rng(seed), measurements.meters
    levels = [0.0] if seed % 5 == 0 else [380.0, 220.0, 110.0]
    grid = replace(grid, buses=replace(grid.buses, base_kv=random.choice(levels, len(state))))
    frame = Frame(textbook.Model(grid, meters).values(state), measurements.frames[0].stds)
    return grid, Measurements(meters, [frame]), partition, state


@pytest.mark.parametrize("ties", TieStyle)
@pytest.mark.parametrize("seed", range(20))
def test_the_companies_together_are_the_whole_grid(seed, ties):
    grid, measurements, partition, state = exact_problem(seed)
    companies = cut_into_companies(grid, measurements, partition, ties, seed)
    models = {company.name: company.own_model() for company in companies}
    assert_read_their_truth(models, {company.name: company.state_of(state) for company in companies}, 1e-11)
    for column, count in (("whole_buses", len(state)), ("whole_meters", len(measurements.meters))):
        assert sorted(np.concatenate([getattr(company, column) for company in companies])) == list(range(count))
    for company in companies:
        model, [whole] = models[company.name], measurements.frames
        assert BusType.REFERENCE in model.grid.buses.types[: model.own]
        assert {border.is_half for border in model.borders} <= {ties != TieStyle.WHOLE, ties == TieStyle.HALVES}
        [frame], rows = model.measurements.frames, company.whole_meters
        np.testing.assert_allclose(frame.values / frame.stds, whole.values[rows] / whole.stds[rows])


@pytest.mark.parametrize("seed", range(6))
def test_the_files_hold_the_same_models(seed, tmp_path):
    grid, measurements, partition, state = exact_problem(seed)
    samples = [Sample(measurements.frames[0], state, [])]
    write_companies(tmp_path, grid, measurements.meters, samples, partition, TieStyle.MIXED, seed)
    assert_read_their_truth(*read_back(tmp_path), 1e-9)


def read_back(folder):
    models, states = {}, {}
    for home in folder.iterdir():
        model = models[home.name] = read_own_model(
            *(home / name for name in ("grid.m", "measurements.csv", "borders.csv"))
        )
        rows = list(csv.DictReader((home / "truth.csv").read_text().splitlines()))
        assert [int(row["bus"]) for row in rows] == model.grid.buses.labels[: model.own].tolist()
        states[home.name] = np.array([(float(row["vm_pu"]), np.radians(float(row["va_deg"]))) for row in rows])
    return models, states


def test_the_command_writes_companies_that_differ_in_all_their_conventions(tmp_path):
    tieline_cli("simulate", "case118", "--meters=mixed", "--noise=0", "--companies", "--areas=4", "--out", tmp_path)
    models, states = read_back(tmp_path)
    assert_read_their_truth(models, states, 1e-9)
    assert len({model.grid.base_mva for model in models.values()}) == 4
    assert len({kv for model in models.values() for kv in model.grid.buses.base_kv}) > 3
    assert {model.measurements.meters.ids[0] for model in models.values()} == {"m1"}
    borders = [(model, border) for model in models.values() for border in model.borders]
    assert {border.is_half for _, border in borders} == {True, False}
    begins_at_home = [
        border.name for model, border in borders if model.grid.branches.from_bus[border.branch] < model.own
    ]
    assert {begins_at_home.count(border.name) for _, border in borders} == {0, 1, 2}
    again = tieline_cli("simulate", "case118", "--companies", "--areas=3", "--out", tmp_path, status=2)
    assert "already holds the companies 4" in again.stderr


def test_a_tie_line_whose_switch_is_read_stays_whole():
    grid = make_grid([(1, 2), (1, 2)])
    measurements = Measurements(meters_at(grid, [(6, 0, 1)]), [])
    for company in cut_into_companies(grid, measurements, Partition.from_names("ab"), TieStyle.HALVES):
        assert [border.name for border in company.own_model().borders] == ["X-1", "tie-2"]


def test_a_grid_that_matpower_cannot_hold_is_refused(tmp_path):
    grid = make_grid([(1, 2)])
    grid.branches.to_shunt[:] += 0.01
    with pytest.raises(
        tieline.InputError, match="cannot hold the shunt conductance or the unequal charging of branch 1"
    ):
        write_companies(tmp_path, grid, meters_at(grid, []), [], Partition.from_names("ab"), TieStyle.MIXED, 0)


def test_the_companies_keep_their_ratings_and_voltage_limits(tmp_path):
    tieline_cli("simulate", "case39", "--companies", "--areas=3", "--out", tmp_path)
    whole = tieline.read_grid("case39")
    for model in read_back(tmp_path)[0].values():
        buses = model.grid.buses.take(np.arange(model.own))
        np.testing.assert_allclose(buses.vm_max * buses.base_kv, 1.06 * 345)
        np.testing.assert_allclose(buses.vm_min * buses.base_kv, 0.94 * 345)
        assert set(model.grid.branches.from_mva) <= set(whole.branches.from_mva)
