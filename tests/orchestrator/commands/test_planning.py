"""`tieline check` and `tieline place-pmus`."""

import json
from itertools import combinations

import numpy as np
import pytest

import tieline
from support.cases import case_files, public_grid
from support.commands import tieline_cli
from support.random_grids import full_rows, meters_at, random_grid, random_partition, random_state, readings
from tieline.analysis.pmu_placement import place_pmus
from tieline.measurements.meters import Measurements
from tieline.measurements.zero_injections import zero_injection_meters
from tieline_orchestrator.job import make_job
from tieline_orchestrator.results.audit import audit


def missing_rank(grid, rows, pmus=()):
    """Of the decoupled model with random branch weights, by dense algebra."""
    size, closed = len(grid.buses), grid.branches.closed
    incidence = np.eye(size)[grid.branches.from_bus] - np.eye(size)[grid.branches.to_bus]
    laplacian = incidence.T @ (incidence * (closed * np.random.default_rng(1).uniform(1, 2, len(closed)))[:, None])
    seen = [np.eye(size)[other] for bus in pmus for other in np.flatnonzero(laplacian[bus])]
    missing = 0
    for voltage, power in ((0, 3), (1, 2)):
        matrix = [np.zeros(size), *seen, *(np.eye(size)[bus] for kind, bus, _ in rows if kind == voltage)]
        if voltage == 1 and len(matrix) == 1:
            matrix.append(np.eye(size)[0])
        matrix += [laplacian[bus] if k < 0 else incidence[k] for kind, bus, k in rows if kind == power]
        missing += size - np.linalg.matrix_rank(np.array(matrix))
    return missing


@pytest.mark.parametrize(
    ("name", "passive", "survive", "published"),
    [
        ("case14", 0, 0, 4),
        ("case118", 0, 0, 32),
        ("case14", 0, 1, 9),
        ("case118", 0, 1, 68),
        ("case14", 1, 0, 3),
        ("case118", 1, 0, 28),
    ],
)
def test_published_pmu_counts(name, passive, survive, published):
    grid = public_grid(name)
    placement = place_pmus(grid, zero_injection_meters(grid) if passive else None, survive_loss=bool(survive))
    assert (len(placement.buses), placement.is_minimal) == (published, True)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("survive", [False, True])
def test_placement_around_existing_meters_equals_brute_force(seed, survive):
    random = np.random.default_rng(seed)
    grid = random_grid(random, 8)
    rows = [(kind, *row[1:]) for row in full_rows(grid) if row[0] == 2 and random.random() < 0.25 for kind in (2, 3)]
    rows += [(0, 3, -1)] * (seed % 2)

    def works(buses):
        return all(missing_rank(grid, rows, set(buses) - {lost}) == 0 for lost in (None, *(buses if survive else ())))

    placed = place_pmus(grid, meters_at(grid, rows), survive_loss=survive).buses.tolist()
    assert works(placed)
    assert not placed or not any(map(works, combinations(range(8), len(placed) - 1)))


@pytest.mark.parametrize("seed", range(20))
def test_pseudo_measurements_are_fewest_and_sufficient(seed):
    random = np.random.default_rng(seed)
    grid = random_grid(random, 15)
    rows, truth = [row for row in full_rows(grid) if random.random() < 0.2], random_state(random, grid)

    def measured(rows):
        meters = meters_at(grid, rows)
        return Measurements(meters, [readings(random, grid, meters, truth, 0)])

    facts = audit(make_job(grid, measured(rows), random_partition(random, grid), "wls", {}))
    added = [
        (["vm", "va", "p", "q"].index(row["type"]), grid.bus_index[row["bus"]], -1)
        for row in facts["pseudo_measurements"]
    ]
    assert len(added) == missing_rank(grid, rows)
    assert missing_rank(grid, rows + added) == 0
    assert facts["observable"] == (not added)
    assert facts["unobservable_buses"] == tieline.estimate(grid, measured(rows)).unobservable_buses
    assert audit(make_job(grid, measured(rows + added), 1, "wls", {}))["observable"]


def test_check_on_a_grid_with_two_dark_buses():
    grid, measurements, areas = case_files("ieee118-dark")
    facts = json.loads(tieline_cli("check", grid, measurements, "--areas", areas, "--json").stdout)
    assert [len(island["buses"]) for island in facts["observable_islands"]] == [116, 1, 1]
    assert facts["unobservable_buses"] == [111, 117]
    assert len(facts["pseudo_measurements"]) == 4
    assert sum(area["readings"] - area["unknowns"] for area in facts["areas"]) == 481
    assert (facts["round_bound"], facts["loop"], len(facts["links"])) == (4, None, 5)
    assert "Unobservable buses (2): 111 and 117" in tieline_cli("check", grid, measurements, "--areas", areas).stdout


def test_place_pmus_lists_the_buses():
    done = tieline_cli("place-pmus", "case14", "--zero-injections")
    assert done.stdout.split() == ["bus", "2", "6", "9"]


@pytest.mark.parametrize("grace", [1000, -1], ids=["repaired", "out of time"])
def test_a_placement_past_its_time_limit_still_works(monkeypatch, grace):
    monkeypatch.setattr("tieline.analysis.pmu_placement._GRACE_SECONDS", grace)
    grid = public_grid("case118")
    meters = zero_injection_meters(grid)
    placement = place_pmus(grid, meters, survive_loss=True, seconds=0)
    rows, buses = (
        [(kind, bus, -1) for kind, bus in zip(meters.types, meters.bus, strict=True)],
        placement.buses.tolist(),
    )
    assert not any(missing_rank(grid, rows, set(buses) - {lost}) for lost in buses)
    assert not placement.is_minimal
    assert len(buses) < 75  # 68 do without the zero injections
