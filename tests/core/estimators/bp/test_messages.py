"""The messages themselves, against published numbers and dense algebra."""

from decimal import Decimal

import numpy as np
import pytest

from support import textbook
from support.cases import load_case
from support.random_grids import random_problem
from tieline.area import split, whole_area
from tieline.estimators.bp.convergence import spectral_radius
from tieline.estimators.bp.settings import Schedule
from tieline.estimators.registry import find_algorithm
from tieline.exchange.inline import InlineNetwork


def opened(name, grid, measurements, **settings):
    algorithm, [frame] = find_algorithm(name), measurements.frames
    program = algorithm.estimator(whole_area(grid, measurements.meters), algorithm.settings(settings))
    InlineNetwork().run({"": program.open(frame, program.readable(~np.isnan(frame.values)))})
    return program


def linearized(*arguments, **settings):
    program = opened(*arguments, **settings)
    program.linearize()
    program.anchor()
    return program


def assert_printed(found, printed):
    """Each number agrees with the thesis's to half a unit of its last printed digit."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        unit = 10.0 ** Decimal(text).as_tuple().exponent if text != "0" else 1e-50
        assert abs(value - float(text)) <= 0.5 * unit * (1 + 1e-9), (value, text)


def test_appendix_b():
    program = linearized("dc-bp", *load_case("dc-3")[:2], reference="fixed", schedule="synchronous")
    graph = program.graph
    meter = program.ports.meter.flat[graph.row][graph.factor]
    # The flow's edges to buses 1 and 2, and the injection's to buses 1, 2 and 3.
    edges = np.lexsort((graph.variable, meter))[:5]

    def from_factors():
        precision, mean = graph.messages.to_variable[edges].T
        return np.column_stack([mean, 1 / precision])

    assert graph.factors.coefficient[edges] == pytest.approx([25, -25, -50, -40, 90])
    graph.begin()
    assert_printed(graph.messages.to_factor[edges, ::-1], "0 1e-60  -0.066 1e-6  0 1e-60  -0.066 1e-6  0 1e60")
    graph.iterate(1)
    assert_printed(
        from_factors(), "0.0058 1.7e-5  -0.0718 1.6e-5  0.0135 3.24e60  -0.0491 5.0625e60  -0.0075 1.4321e-6"
    )
    assert_printed(
        graph.messages.to_factor[edges, ::-1], "0 1e-60  -0.066 1e-6  3.4118e-58 1e-60  -0.0663 9.4118e-7  0 1e60"
    )
    changes = []
    for _ in range(2):
        earlier = graph.messages.to_variable.copy()
        graph.iterate(1)
        changes.append(graph.motion(earlier).means)
    assert changes[0] > 1e-14 > changes[1]
    assert_printed(
        from_factors(), "0.0058 1.7e-5  -0.0718 1.6e-5  0.0138 3.24e60  -0.0491 5.0625e60  -0.0076 1.4205e-6"
    )
    assert_printed(graph.messages.marginal[:, ::-1], "0 1e-60  -0.0663 9.4118e-7  -0.0076 1.4205e-6")


def dense_radius(graph):
    """The thesis's (3.22) and (3.32), with the variances that the graph has settled on."""
    slope, precision = graph.factors.coefficient, graph.messages.to_variable[:, 0]
    others = 1 - np.eye(len(slope))
    same_factor, same_variable = ((owner[:, None] == owner) * others for owner in (graph.factor, graph.variable))
    total = same_variable @ precision + graph.variables.local[graph.variable, 0]
    inverse = np.divide(1, slope, out=np.zeros_like(slope), where=slope != 0)
    omega = (inverse[:, None] * same_factor * slope) @ (same_variable * precision / total[:, None])
    kept = graph.factors.damping
    return np.abs(np.linalg.eigvals((1 - kept)[:, None] * omega - np.diag(kept))).max()


@pytest.mark.parametrize("schedule", Schedule)
@pytest.mark.parametrize("name", ["dc-bp", "gn-bp"])
def test_spectral_radius_is_that_of_the_dense_matrix(name, schedule):
    graph = linearized(name, *load_case("ieee14-ring")[:2], schedule=schedule).graph
    radius = spectral_radius(graph)
    assert not radius.rough
    assert radius.value == pytest.approx(dense_radius(graph), abs=1e-6)


def test_a_tree_has_radius_zero_without_damping():
    graph = linearized("dc-bp", *load_case("textbook-3")[:2], schedule="synchronous").graph
    assert spectral_radius(graph).value < 1e-3


def test_the_damped_edges_depend_on_the_seed_and_not_on_the_split():
    grid, measurements, partition, _ = random_problem(5)
    algorithm = find_algorithm("gn-bp")

    def damped(areas, seed):
        found = {}
        for area in areas:
            program = algorithm.estimator(area, algorithm.settings({"seed": seed}))
            graph = program.new_graph(program.ports.meter >= 0)
            meter = area.meters.rows[program.ports.meter.flat[graph.row]][graph.factor]
            edges = zip(meter, area.grid.buses.rows[graph.variable // 2], graph.variable % 2, strict=True)
            found |= dict(zip(edges, graph.factors.damping, strict=True))
        return found

    whole = [whole_area(grid, measurements.meters)]
    assert damped(split(grid, measurements.meters, partition), 1) == damped(whole, 1) != damped(whole, 2)
    assert 0.7 < np.mean(np.array(list(damped(whole, 1).values())) == 0.4) < 0.85


@pytest.mark.parametrize("seed", range(4))
def test_native_messages_solve_the_reading_and_carry_its_derivatives(seed):
    """Every kind of meter, with taps and shifts, against the textbook's functions."""
    grid, measurements, _, truth = random_problem(seed, pmus=True, largest=8)
    program, [frame] = opened("ac-bp", grid, measurements), measurements.frames
    graph, model = program.graph, textbook.Model(grid, measurements.meters)
    variances = np.random.default_rng(seed).uniform(1e-6, 1e-5, truth.size)
    graph.weigh(program.variance)
    graph.read(program.ports, program.reading, truth)
    graph.messages.to_factor[:] = np.column_stack([variances, truth.ravel()])[graph.variable]
    graph.from_factors()

    meters, solved = program.ports.meter.flat[graph.row][graph.factor], set()
    for edge in np.flatnonzero(~graph.direct[graph.factor]):
        (precision, mean), meter, variable = graph.messages.to_variable[edge], meters[edge], graph.variable[edge]
        state = truth.copy()
        state.flat[variable] = mean
        if mean == truth.flat[variable] or (variable % 2 == 0 and mean <= 0):
            continue  # no root, or none that the textbook's polar form can express
        miss = model.difference(frame.values, model.values(state))[meter]
        kind = measurements.meters.types[meter]
        assert abs(np.sin(miss) if kind == textbook.IA else miss) < 1e-8
        slopes = model.jacobian(state)[meter]
        spread = frame.stds[meter] ** 2 + np.delete(slopes**2 * variances, variable).sum()
        spread *= 1 + ((mean - truth.flat[variable]) / 0.2) ** 4
        assert precision == pytest.approx(slopes[variable] ** 2 / spread, rel=1e-6)
        solved.add((kind, variable % 2))
    assert len(solved) == 8
