"""Companies that share only their borders get the estimate of the whole grid."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import tieline
from support import textbook
from support.operators import gap_to, jobs_of, joined, owner_of_reference
from support.random_grids import full_rows, make_grid, meters_at, random_problem, random_state, readings
from support.simulated import START
from tieline.estimates import BusStatus, merge
from tieline.estimators.particle.dynamics import operating_point
from tieline.estimators.registry import ALGORITHMS
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.tie_style import TieStyle

VM, VA, P, Q, IM, IA = range(6)


def as_companies(grid, measurements, partition, ties, seed=0, algorithm="wls", settings=None, state=None):
    companies = cut_into_companies(grid, measurements, partition, ties, seed, state)
    models = {company.name: company.own_model() for company in companies}
    results = joined(jobs_of(models, algorithm, settings, owner_of_reference(grid, partition)))
    return [(company, *results[company.name]) for company in companies]


def centrally(grid, measurements, algorithm="wls", settings=None):
    plan = make_plan(grid, measurements.meters, Partition.from_names([1] * len(grid.buses)), algorithm, settings)
    return [report.estimate for (report,) in InlineRun(plan).reports(measurements.frames)]


@pytest.mark.parametrize("seed", range(90))
def test_random_grids_cuts_labels_and_bases_give_the_textbook_estimate(seed):
    grid, measurements, partition, truth = random_problem(seed, largest=18)
    meters, [frame] = measurements.meters, measurements.frames
    fixed = () if meters.of_type(VA, IA).any() else (0,)
    state, covariance, objective = textbook.least_squares(textbook.Model(grid, meters), frame, truth, fixed)
    deviations, total = np.sqrt(covariance.diagonal()).reshape(-1, 2), 0.0
    for company, placement, [estimate] in as_companies(grid, measurements, partition, list(TieStyle)[seed % 3], seed):
        own = len(company.own_buses)
        assert gap_to(company, estimate, state) < 1e-8
        np.testing.assert_allclose(estimate.state_std[:own], company.state_of(deviations), rtol=1e-5, atol=1e-12)
        assert estimate.rounds <= placement.area.group.eccentricity
        assert not [text for text in estimate.warnings if "order" in text]
        total += estimate.objective
    assert total == pytest.approx(objective, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_the_same_meters_are_dropped(seed):
    grid, _, partition, truth = random_problem(seed, largest=14)
    random, meters = np.random.default_rng(seed), meters_at(grid, full_rows(grid))
    frame = readings(random, grid, meters, truth)
    wrong = random.choice(len(meters), 2, replace=False)
    frame.values[wrong] += random.choice([-30, 30], 2) * frame.stds[wrong]
    measurements, settings = Measurements(meters, [frame]), {"bad_data": True}
    [central], dropped = centrally(grid, measurements, settings=settings), []
    ties = list(TieStyle)[seed % 3]
    for company, _, [estimate] in as_companies(grid, measurements, partition, ties, seed, settings=settings):
        assert gap_to(company, estimate, central.state) < 1e-8
        dropped += [[turn, company.whole_meters[meter]] for turn, meter in estimate.dropped]
    assert len(dropped) > 0
    assert sorted(dropped) == central.dropped.tolist()


@pytest.mark.parametrize("seed", range(30))
def test_what_is_observable_is_the_same_across_borders(seed):
    grid, _, partition, truth = random_problem(seed, largest=14)
    random, size = np.random.default_rng(seed), len(grid.buses)
    places = [(bus, -1) for bus in range(size) if random.random() < 0.75]
    places += [(pair[0], k) for k, pair in enumerate(grid.branches.ends()[: size - 1]) if random.random() < 0.25]
    meters = meters_at(grid, [(VM, 0, -1), (VA, 0, -1)] + [(kind, *place) for place in places for kind in (P, Q)])
    measurements = Measurements(meters, [readings(random, grid, meters, truth, noise=0.1)])
    [central] = centrally(grid, measurements)
    for company, _, [estimate] in as_companies(grid, measurements, partition, list(TieStyle)[seed % 3], seed):
        is_seen = np.isin(estimate.bus_status[: len(company.own_buses)], [BusStatus.OK, BusStatus.NO_REFERENCE])
        assert is_seen.tolist() == (central.bus_status[company.whole_buses] == BusStatus.OK).tolist()


@pytest.mark.parametrize("ties", TieStyle)
def test_exact_constraints_hold_at_border_buses(ties):
    grid = tieline.read_grid("case9")
    meters, truth = meters_at(grid, full_rows(grid)), operating_point(grid, None).rest[:, :2]
    frame = readings(np.random.default_rng(0), grid, meters, truth)
    exact = np.isin(meters.bus, [3, 5, 7]) & (meters.branch < 0) & meters.of_type(P, Q)
    frame.values[exact] = frame.stds[exact] = 0
    measurements = Measurements(meters, [frame])
    [central] = centrally(grid, measurements)
    for company, _, [estimate] in as_companies(grid, measurements, Partition.from_names("abcaaccbb"), ties):
        assert gap_to(company, estimate, central.state) < 1e-8
        assert np.abs(estimate.fitted[exact[company.whole_meters]]).max() < 1e-9


def test_without_a_named_reference_that_of_the_first_name_counts():
    grid = make_grid([(1, 2), (2, 3), (3, 1)], reference_angle=10)
    random, meters = np.random.default_rng(0), meters_at(grid, full_rows(grid))
    measurements = Measurements(meters, [readings(random, grid, meters, random_state(random, grid))])
    companies = cut_into_companies(grid, measurements, Partition.from_names("zab"))
    models = {company.name: company.own_model() for company in companies}
    for reference, holder in (("", "a"), ("z", "z"), ("absent", "a")):
        for name, (_, [estimate]) in joined(jobs_of(models, reference=reference)).items():
            assert (estimate.state_std[0, 1] == 0) == (name == holder)
            assert estimate.bus_status[0] == BusStatus.OK


CHOICES = [(name, {}) for name, one in ALGORITHMS.items() if not one.learned and name not in ("mhe", "mmhe")]
CHOICES += [("dc-bp", {"real_time": True}), ("map", {"scada_period": 0.5}), ("pmhe", {"coupling": "paper"})]


def ring(frames=4):
    """Case 9 in three areas, without base voltages, so that all have one per unit as the DC model and priors assume."""
    grid = tieline.read_grid("case9")
    grid = replace(grid, buses=replace(grid.buses, base_kv=np.zeros(9)))
    rows = [(kind, bus, -1) for bus in range(9) for kind in (VM, VA)]
    rows += [(kind, bus, k) for k, pair in enumerate(grid.branches.ends()) for bus in pair for kind in (P, Q, IM, IA)]
    meters, truth, random = meters_at(grid, rows), operating_point(grid, None).rest[:, :2], np.random.default_rng(0)
    series = [readings(random, grid, meters, truth, time=START + timedelta(seconds=at / 4)) for at in range(frames)]
    return grid, Measurements(meters, series), Partition.from_names("abcaaccbb"), truth


@pytest.mark.parametrize(("algorithm", "settings"), CHOICES, ids=str)
@pytest.mark.parametrize("ties", [TieStyle.WHOLE, TieStyle.HALVES])
def test_every_algorithm_gives_what_a_central_split_gives(algorithm, settings, ties):
    grid, measurements, partition, truth = ring()
    plan = make_plan(grid, measurements.meters, partition, algorithm, settings)
    split = [
        merge(plan.areas, [one.estimate for one in parts]) for parts in InlineRun(plan).reports(measurements.frames)
    ]
    for company, _, estimates in as_companies(grid, measurements, partition, ties, 0, algorithm, settings, truth):
        assert [estimate.converged for estimate in estimates] == [estimate.converged for estimate in split]
        assert estimates[-1].converged
        if algorithm == "upf":  # its particles are drawn in the order of each area's buses
            assert gap_to(company, estimates[-1], truth) < 0.01
        else:
            assert gap_to(company, estimates[-1], split[-1].state) < 1e-6


@pytest.mark.parametrize(("algorithm", "settings"), CHOICES, ids=str)
def test_every_algorithm_goes_on_past_a_refused_border_and_one_without_a_card(algorithm, settings):
    grid, measurements, partition, truth = ring()
    companies = {one.name: one for one in cut_into_companies(grid, measurements, partition, TieStyle.WHOLE, 0, truth)}
    models = {name: company.own_model() for name, company in companies.items()}
    models["a"] = replace(models["a"], borders=(replace(models["a"].borders[0], name="other"), models["a"].borders[1]))
    for present in ("abc", "ab"):
        for name, (_, estimates) in joined(
            jobs_of({name: models[name] for name in present}, algorithm, settings, "a")
        ).items():
            expected = np.column_stack([np.ones(9), truth[:, 1]]) if ALGORITHMS[algorithm].model == "dc" else truth
            assert estimates[-1].converged
            assert gap_to(companies[name], estimates[-1], expected) < 0.02
