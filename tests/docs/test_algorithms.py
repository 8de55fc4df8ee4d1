"""The examples on the pages of the other families of estimators."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from pypower.api import case14, ext2int, makeYbus

import tieline
from docs.outcomes import error_of
from docs.pages import Block, shown
from support import textbook
from support.cases import column, phasors
from support.histories import linear_system, measured, write_table
from tieline.estimators.particle.dynamics import Dynamics, operating_point
from tieline.measurements.meters import Measurements


@shown(block=Block("belief-propagation.md#belief-propagation"))
def test_belief_propagation(terminal, block):
    grid = tieline.read_grid("case14")
    terminal.run("tieline simulate case14 --out sim")
    (terminal.folder / "sim" / "measurements.csv").rename("scada.csv")
    scada = tieline.read_measurements("scada.csv", grid)
    (frame,), turn = scada.frames, np.arange(len(scada.meters)) % 3
    start = datetime(2026, 1, 1, tzinfo=UTC)
    arrivals = [replace(frame.without(turn != n), time=start + timedelta(milliseconds=n)) for n in range(3)]
    write_table(terminal.folder / "arrivals.csv", grid, Measurements(scada.meters, arrivals))

    checked, *estimated, followed = terminal.run_all(block)
    radii = dict(re.findall(r"spectral radius, (\w+): (\S+)", checked.stdout))
    assert list(radii) == ["damped", "synchronous"]
    assert 0 < float(radii["damped"]) < 1

    def gap(done, algorithm):
        (terminal.folder / "state.csv").write_text(done.stdout)
        found = phasors(terminal.rows("state.csv")[-14:])
        expected = tieline.estimate(grid, scada, algorithm=algorithm)
        return textbook.gap(np.column_stack([np.abs(found), np.angle(found)]), expected)

    assert [gap(done, "wls") < 1e-6 for done in estimated] == [True, True]
    # The first readings have aged by 2 ms of 1000 s, which adds 2% to their variance.
    assert gap(followed, "dc") < 1e-4


@shown(
    commands=Block("learned-filters.md#filters-learned-from-history"),
    code=Block("learned-filters.md#filters-learned-from-history", 2),
)
def test_the_learned_filters(terminal, commands, code):
    truth, std = np.hstack([linear_system(700, seed) for seed in range(2)]), 0.002
    grid, measurements = measured(truth, std)
    for name, frames in (("history.csv", measurements.frames[:600]), ("today.csv", measurements.frames[600:])):
        write_table(terminal.folder / name, grid, Measurements(measurements.meters, frames))

    def beats_the_meters(vm_pu):
        return np.sqrt(np.mean((np.ravel(vm_pu) - truth[600:, ::2].ravel()) ** 2)) < 0.9 * std

    terminal.run_all(commands)
    assert terminal.summary()["areas"] == 4
    assert beats_the_meters(column(terminal.rows("results/state.csv"), "vm_pu"))

    names = {"tieline": tieline}
    exec(code.text, names)
    assert beats_the_meters([frame.vm_pu for frame in names["result"].frames])
    estimate, forecast = eval(list(code)[-1], names)
    assert 0 < np.abs(forecast - estimate).max() < 0.01


@shown(block=Block("moving-horizon.md#moving-horizon-estimation"), bounds=Block("moving-horizon.md#bounds"))
def test_the_moving_horizon(terminal, block, bounds):
    terminal.run_all(block)
    free = terminal.rows("results/state.csv")
    assert error_of(free, terminal.rows("sim/truth.csv")) < 0.01
    assert {row["at_bound"] for row in free} == {"0"}

    # Every bus is above 1 pu, so a setting of that is in force wherever the table leaves it.
    (terminal.folder / "bounds.csv").write_text(bounds.text)
    grid = tieline.read_grid("case14")
    measurements = tieline.read_measurements("sim/measurements.csv", grid)
    first = Measurements(measurements.meters, list(measurements.frames)[:3])
    vm_pu = tieline.estimate(grid, first, algorithm="mhe", bounds="bounds.csv", vm_max=1.0).vm_pu
    assert np.delete(vm_pu, 7).max() < 1.0 + 1e-6 < vm_pu[7] < 1.1
    assert vm_pu[13] > 0.92


@shown(block=Block("particle-filter.md#the-particle-filter"), table=Block("particle-filter.md#the-particle-filter", 2))
def test_the_particle_filter(terminal, block, table):
    (terminal.folder / "machines.csv").write_text(table.text)
    terminal.run_all(block)
    state, truth = terminal.rows("results/state.csv"), terminal.rows("swing/truth.csv")
    assert (len(state), terminal.summary()["areas"]) == (100 * 14, 4)
    assert error_of(state, truth) < 0.03
    speed = column(truth, "rotor_speed_rad_s")
    error, running = column(state, "rotor_speed_rad_s") - speed, ~np.isnan(speed)
    assert np.linalg.norm(error[running]) < np.linalg.norm(speed[running])
    assert np.mean((np.abs(error) < 1.96 * column(state, "rotor_speed_std_rad_s"))[running & (speed != 0)]) > 0.85
    assert column(state, "effective_particles").min() > 5


@shown(block=Block("particle-filter.md#the-dynamics"))
def test_the_equations_are_those_that_are_integrated(block):
    grid, case = tieline.read_grid("case14"), ext2int(case14())
    point = operating_point(grid, None)
    machines, before = point.machines, point.rest + np.random.default_rng(0).normal(0, 0.02, (14, 3)) * point.free
    after, seconds = before[None].copy(), 1e-8
    Dynamics(grid, grid.branches.closed, machines, point.rest, point.free).advance(after, seconds)

    voltage = before[:, 0] * np.exp(1j * before[:, 1])
    power = voltage * (makeYbus(case["baseMVA"], case["bus"], case["branch"])[0] @ voltage).conj()
    power += grid.buses.load * (before[:, 0] / point.rest[:, 0]) ** machines.load_exponent
    names = machines.packed() | {"Ef": machines.field_voltage, "Pm": machines.mechanical_power}
    names |= {"P": power.real, "Q": power.imag, "V": before[:, 0], "ω": before[:, 2]}
    names |= dict(zip(("dV", "dθ", "dω"), (after[0] - before).T, strict=True)) | {"dt": seconds}

    def value(side):
        return eval(re.sub(r"(?<=\w) (?=\w)", " * ", side.replace("\N{MINUS SIGN}", "-")), names)

    for line in block:
        kind, *equations = re.split(r" {2,}", line)
        buses = {"generator": machines.generates, "load bus": ~machines.generates}[kind] & point.free[:, 1]
        assert len(equations) == point.free[buses][0].sum()
        for left, right in (equation.split(" = ") for equation in equations):
            np.testing.assert_allclose(value(left)[buses], value(right)[buses], atol=1e-6)
