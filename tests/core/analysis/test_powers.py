"""Injections, currents and their deviations, against power flows and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

from support import textbook
from support.random_grids import meters_at
from tieline import Estimator, read_grid
from tieline.estimates import merge
from tieline.grid.partition import balanced_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.scenario import Scenario, true_states

VM, VA, P, Q, IM, IA = range(6)


def problem(case, kind):
    """Few injections have a meter, so most are off the factor's pattern."""
    grid = read_grid(case)
    buses, ends = range(len(grid.buses)), grid.branches.ends().tolist()
    if kind == "linear":
        rows = [(part, bus, -1) for bus in buses for part in (VM, VA)]
        rows += [(part, ends[at][0], at) for at in range(0, len(ends), 5) for part in (IM, IA)]
    else:
        rows = [(VM, bus, -1) for bus in buses[::3]] + [(part, bus, -1) for bus in buses[::7] for part in (P, Q)]
        rows += [(part, pair[0], at) for at, pair in enumerate(ends) for part in (P, Q)]
    meters = meters_at(grid, rows)
    truth = next(iter(true_states(grid, Scenario())))
    return grid, meters, truth, np.array([0.004, 0.001, 0.01, 0.01, 0.0002, 0.002])[meters.types]


@pytest.mark.parametrize("areas", [1, 4])
@pytest.mark.parametrize(("algorithm", "settings"), [("wls", {}), ("wls", {"bad_data": True}), ("linear", {})])
def test_deviations_are_those_of_the_dense_covariance(algorithm, settings, areas):
    grid, meters, truth, stds = problem("case57", algorithm)
    model = textbook.Model(grid, meters)
    plan = make_plan(grid, meters, balanced_areas(grid, areas), algorithm, settings)
    frames = [
        Frame(model.values(truth + np.array([0, turn * (algorithm == "linear")])), stds) for turn in (0.3, 0.1, 0)
    ]
    *_, reports = (run := InlineRun(plan)).reports(frames)
    estimate = merge(plan.areas, [report.estimate for report in reports])
    for estimator, report in zip(run.estimators, reports, strict=True):
        some = np.array([7, 0, len(report.estimate.closed) - 1])
        np.testing.assert_array_equal(estimator.flow_deviations(report.estimate, some), report.estimate.flow_std[some])

    free = estimate.state_std.ravel() > 0
    weighted = (model.jacobian(truth) / stds[:, None])[:, free]
    covariance = np.linalg.inv(weighted.T @ weighted)

    def expected(rows):
        jacobian = textbook.Model(grid, meters_at(grid, rows)).jacobian(truth)[:, free]
        return np.sqrt(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian))

    ends = [(bus, at) for at, pair in enumerate(grid.branches.ends().tolist()) for bus in pair]
    for column, part in ((0, P), (1, Q), (3, IM)):
        assert estimate.flow_std[..., column].ravel() == pytest.approx(expected([(part, *e) for e in ends]), rel=2e-3)
    injections = expected([(part, bus, -1) for bus in range(57) for part in (P, Q)])
    assert estimate.injection_std.ravel() == pytest.approx(injections, rel=2e-3)


def test_intervals_cover_the_truth():
    grid, meters, truth, stds = problem("case118", "wls")
    exact, random = textbook.Model(grid, meters).values(truth), np.random.default_rng(0)
    estimator = Estimator(grid, Measurements(meters, [Frame(exact, stds)]), areas=3)
    places = {
        "injections": [(part, bus, -1) for bus in range(118) for part in (P, Q)],
        "flows": [(part, bus, at) for at, bus in enumerate(grid.branches.from_bus.tolist()) for part in (P, Q)],
    }
    true = {name: 100 * textbook.Model(grid, meters_at(grid, rows)).values(truth) for name, rows in places.items()}
    covered = {"injections": [], "flows": []}
    for _ in range(200):
        result = estimator.estimate((exact + stds * random.standard_normal(len(stds))) / meters.scale)
        for name, end in (("injections", ""), ("flows", "_from")):
            table = result.to_pandas(name)
            error = table[[f"p{end}_mw", f"q{end}_mvar"]].to_numpy().ravel() - true[name]
            covered[name].append(abs(error) < 1.96 * table[[f"p{end}_std_mw", f"q{end}_std_mvar"]].to_numpy().ravel())
    shares = {name: np.mean(hits) for name, hits in covered.items()}
    assert all(0.93 < share < 0.97 for share in shares.values()), shares


def test_a_corrected_reactance_widens_the_interval_of_its_flow():
    grid, _, truth, _ = problem("case14", "wls")
    rows = [(part, bus, -1) for bus in range(14) for part in (VM, P, Q)]
    rows += [(part, bus, at) for at, bus in enumerate(grid.branches.from_bus.tolist()) for part in (P, Q)]
    meters = meters_at(grid, rows)
    stds, exact = np.where(meters.types == VM, 0.004, 0.01), textbook.Model(grid, meters).values(truth)
    impedance = grid.branches.impedance.copy()
    impedance[3] += 0.6j * impedance[3].imag
    wrong = replace(grid, branches=replace(grid.branches, impedance=impedance))
    estimator = Estimator(wrong, Measurements(meters, [Frame(exact, stds)]), bad_data=True)
    random, values, claimed = np.random.default_rng(0), [], []
    for _ in range(150):
        result = estimator.estimate((exact + stds * random.standard_normal(len(stds))) / meters.scale)
        if [(row["kind"], str(row["element"])) for row in result.findings] == [("impedance", "4")]:
            flow = result.to_pandas("flows").iloc[3]
            values.append(flow.p_from_mw)
            claimed.append(flow.p_from_std_mw)
    assert len(values) > 100
    assert np.mean(claimed) == pytest.approx(np.std(values), rel=0.15)
