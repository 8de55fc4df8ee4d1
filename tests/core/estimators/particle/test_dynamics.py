"""The generator and load dynamics, their table, and the simulator."""

import numpy as np
import pytest
from pypower.api import case14, ext2int, makeYbus, ppoption, runpf
from scipy.integrate import solve_ivp

import tieline
from tieline.estimators.particle.dynamics import Dynamics, operating_point
from tieline_orchestrator.simulation.scenario import LoadStep, Scenario
from tieline_orchestrator.simulation.swings import swings


def dynamics_of(grid, table=None):
    point = operating_point(grid, table)
    return point, Dynamics(grid, grid.branches.closed, point.machines, point.rest, point.free)


@pytest.mark.parametrize("name", ["case14", "case39", "case118", "case300"])
def test_the_power_flow_is_a_stable_equilibrium(name):
    point, dynamics = dynamics_of(tieline.read_grid(name))
    places = np.flatnonzero(point.free)
    states = np.tile(point.rest, (len(places) + 1, 1, 1))
    states.reshape(len(states), -1)[np.arange(len(places)) + 1, places] += 1e-7
    dynamics.advance(states, 0.01)
    np.testing.assert_allclose(states[0], point.rest, atol=1e-9)
    assert np.abs(np.linalg.eigvals((states[1:] - states[0])[:, point.free] / 1e-7)).max() < 1


def test_follows_the_equations_with_the_parameters_of_a_table(tmp_path):
    (tmp_path / "table.csv").write_text("bus,inertia,kappa_p,load_exponent,Notes\n2.0,0.5,,,a\n9,,7,1,\n")
    point, dynamics = dynamics_of(tieline.read_grid("case14"), tmp_path / "table.csv")
    assert point.free.sum() == 32
    case = ext2int(runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0])
    admittance = makeYbus(100, case["bus"], case["branch"])[0].toarray()
    rest, load = case["bus"][:, 7], (case["bus"][:, 2] + 1j * case["bus"][:, 3]) / 100
    output, generates = np.zeros(14, complex), np.isin(np.arange(14), case["gen"][:, 0])
    output[case["gen"][:, 0].astype(int)] = (case["gen"][:, 1] + 1j * case["gen"][:, 2]) / 100
    inertia, exponent, kappa_q = np.full(14, 1.26), np.full(14, 2), 0.1 * np.abs(admittance.diagonal())
    kappa_p = kappa_q.copy()
    inertia[1], kappa_p[8], exponent[8] = 0.5, 7, 1

    def rates(_, flat):
        vm, va, speed = flat.reshape(14, 3).T
        voltage = vm * np.exp(1j * va)
        power = voltage * (admittance @ voltage).conj() + load * (vm / rest) ** exponent
        field = (rest - vm + 0.865 * (output.imag / rest - power.imag / vm)) / 0.25
        turning = np.where(generates, speed, -power.real / kappa_p) * (np.arange(14) > 0)
        swing = generates * (output.real - power.real - 2 * speed) / inertia
        return np.column_stack([np.where(generates, field, -power.imag / kappa_q), turning, swing]).ravel()

    states = (point.rest + 0.03 * point.free * np.random.default_rng(0).standard_normal((14, 3)))[None]
    expected = solve_ivp(rates, (0, 0.2), states.ravel(), rtol=1e-8, atol=1e-10).y[:, -1]
    for _ in range(4000):
        dynamics.advance(states, 5e-5)
    np.testing.assert_allclose(states.ravel(), expected, atol=5e-5)


def test_more_load_slows_the_rotors_and_lowers_the_angles():
    scenario = Scenario(frames=30, period=0.02, load_steps=[LoadStep(5, 1.3)])
    states = np.array(list(swings(tieline.read_grid("case14"), scenario, None, 0.0)))
    np.testing.assert_allclose(states[5], states[0], atol=1e-8)
    assert (states[-1, [1, 2, 5], 2] < -0.01).all()
    assert (states[-1, 1:, 1] < states[0, 1:, 1]).all()
    assert np.isnan(states[:, 3, 2]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,inertia\n99,1\n", "line 2: the grid has no bus '99'"),
        ("bus,inertia\n2,1\n2,3\n", "line 3: bus 2 is listed twice"),
        ("bus,inertia\n2,0\n", "line 2: inertia is 0"),
        ("bus,inertia\n4,1\n", "line 2: bus 4 has no running generator"),
        ("bus,inertia,dampng\n2,1,1\n", "no parameter dampng"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(tieline.InputError, match=message):
        operating_point(tieline.read_grid("case14"), tmp_path / "table.csv")
