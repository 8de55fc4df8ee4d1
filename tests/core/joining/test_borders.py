"""What two operators make of a border on which their files differ, and of boundary nodes that must stay buses."""

from dataclasses import replace

import numpy as np
import pytest

from support import textbook
from support.operators import jobs_of, joined
from support.random_grids import full_rows, make_grid, meters_at, readings
from tieline.errors import InputError
from tieline.formats.own_model import cut_out
from tieline.grid.borders import Border, Crossing
from tieline.measurements.meters import Frame, Measurements

VM, VA, P, Q, IM, IA, STATUS = range(7)
# Buses 1 and 2 are a's, 3 and 4 are b's, and 5 is a boundary node between 2 and 4.
INSIDE = {"a": (1, 2, 0.01, 0.1, 0.02), "b": (3, 4, 0.02, 0.15, 0.01)}
WHOLE, HALVES = (1, 3, 0.01, 0.08, 0.04), {"a": (2, 5, 0.005, 0.05, 0.06), "b": (5, 4, 0.01, 0.07, 0.08)}
GRID = make_grid([*INSIDE.values(), WHOLE, *HALVES.values()])
OWN = {"a": (1, 2), "b": (3, 4)}


def whole_state(grid=GRID):
    """One in which nothing is injected at the boundary node."""
    voltage = np.array([1.02, 1.0, 0.99, 1.01, 0]) * np.exp(1j * np.array([0, -0.03, -0.02, -0.06, 0]))
    matrix, ends = np.zeros((5, 5), complex), grid.branches.ends()
    np.add.at(matrix, (ends[:, :, None], ends[:, None, :]), grid.branches.admittances())
    voltage[4] = -matrix[4] @ voltage / matrix[4, 4]
    return np.column_stack([np.abs(voltage), np.angle(voltage)])


def rows_of(name):
    return [row for row in full_rows(GRID) if row[1] + 1 in OWN[name]]


def operator(name, rows, values, stds, *, whole=WHOLE, kv=110.0, names=("W", "X"), neighbour=None, half=None):
    """One side's model, on a base voltage of its own. `rows` are places in the whole grid."""
    grid = make_grid([INSIDE[name], whole, half or HALVES[name]], labels=[*OWN[name], 4 - OWN[name][0], 5])
    ohms, buses, branches = (kv / 110) ** 2, grid.buses, grid.branches
    shunts = {end: getattr(branches, end) * ohms for end in ("from_shunt", "to_shunt")}
    branches = replace(branches, impedance=branches.impedance / ohms, **shunts)
    grid = replace(grid, buses=replace(buses, base_kv=np.full(4, kv)), branches=branches)
    branch_at = {-1: -1, 0: 0, 1: 0, 2: 1, 3: 2, 4: 2}
    meters = meters_at(grid, [(kind, grid.bus_index[bus + 1], branch_at[branch]) for kind, bus, branch in rows])
    factor = np.select([meters.types == VM, meters.types == IM], [110 / kv, kv / 110], 1)
    other, side = "ab".replace(name, "") if neighbour is None else neighbour, int(name == "b")
    crossings = [Crossing(Border(border, other, at, at == 2), side, "") for at, border in enumerate(names, 1) if border]
    return cut_out(grid, Measurements(meters, [Frame(values * factor, stds * factor)]), crossings)


def two(extra=None, grid=GRID, **changes):
    """Both models, and the textbook estimate of the whole grid from their readings."""
    extra, state = {"a": [], "b": []} | (extra or {}), whole_state(grid)
    rows = {name: rows_of(name) + extra[name] for name in "ab"}
    meters = meters_at(grid, [*rows["a"], *rows["b"], (P, 4, -1), (Q, 4, -1)])
    frame = readings(np.random.default_rng(0), grid, meters, state)
    frame.values[-2:], frame.stds[-2:] = 0, 1e-8
    parts = dict(zip("ab", np.split(np.arange(len(meters) - 2), [len(rows["a"])]), strict=True))
    models = {
        name: operator(name, rows[name], frame.values[part], frame.stds[part], **changes.get(name, {}))
        for name, part in parts.items()
    }
    return models, textbook.least_squares(textbook.Model(grid, meters), frame, state, [0])[0]


def estimates_of(models, **options):
    return {name: estimates[0] for name, (_, estimates) in joined(jobs_of(models, **options)).items()}


def assert_exact(estimates, expected, b_kv=110):
    assert textbook.gap(estimates["a"].state[[0, 1, 2, 3]], expected[[0, 1, 2, 4]]) < 1e-8
    assert textbook.gap(estimates["b"].state[[0, 1, 2, 3]] * [b_kv / 110, 1], expected[[2, 3, 0, 4]]) < 1e-8


AT_NODE = {"a": [(VM, 4, -1), (P, 4, 3), (Q, 4, 3)], "b": [(VM, 4, -1), (P, 4, 4), (IM, 4, 4)]}


@pytest.mark.parametrize("metering", ["", "a", "b", "ab"])
def test_a_boundary_node_has_its_voltage_whoever_has_meters_there(metering):
    models, expected = two({name: AT_NODE[name] for name in metering}, b={"kv": 115.0})
    estimates = estimates_of(models)
    assert_exact(estimates, expected, 115)
    for name, estimate in estimates.items():
        assert estimate.warnings == ()
        assert np.abs((estimate.fitted - estimate.frame.values) / estimate.frame.stds).max() < 4
        np.testing.assert_array_equal(estimate.frame.values, next(iter(models[name].measurements.frames)).values)


@pytest.mark.parametrize("opened", ["a", "b"])
@pytest.mark.parametrize("by", ["file", "switch"])
def test_a_half_stays_charged_when_the_other_is_open(opened, by):
    closed = np.arange(5) != 3 + "ab".index(opened)
    grid = replace(GRID, branches=replace(GRID.branches, closed=closed))
    models, expected = two(grid=grid, **{opened: {"half": (*HALVES[opened], 0, 0, by == "switch")}})
    if by == "switch":
        model = models[opened]
        meters, [frame] = model.measurements.meters, model.measurements.frames
        meters = meters_at(model.grid, [*zip(meters.types, meters.bus, meters.branch, strict=True), (STATUS, 1, 2)])
        frames = [Frame(np.append(frame.values, 0), np.append(frame.stds, 0))]
        models[opened] = replace(model, measurements=Measurements(meters, frames))
    estimates = estimates_of(models)
    assert_exact(estimates, expected)
    assert [estimates[name].closed[2] for name in "ab"] == [name != opened for name in "ab"]


def test_data_that_differ_are_named_by_both_sides_and_their_mean_is_used():
    models, expected = two(a={"whole": (1, 3, 0.01, 0.078, 0.04)}, b={"whole": (1, 3, 0.01, 0.082, 0.04)})
    estimates = estimates_of(models)
    assert_exact(estimates, expected)
    for estimate in estimates.values():
        assert estimate.warnings == (
            "Border W: its reactance is 9.438 ohm in a and 9.922 ohm in b. Both use the mean.",
        )
        np.testing.assert_allclose(estimate.flows[1], GRID.branches.flows(textbook.voltages(expected))[2], atol=1e-7)


@pytest.mark.parametrize(
    ("whole", "words"),
    [
        ((1, 3, 0.01005, 0.0805, 0.0403), None),
        ((1, 3, 0.0102, 0.08, 0.04), "its resistance is 1.21 ohm in a and 1.2342 ohm in b"),
        ((1, 3, 0.01, 0.08, 0), "its charging is 0.00033058 S in a and 0 S in b"),
        ((1, 3, 0.01, 0.08, 0.04, 1.005), "its ratio is 1 in a and 1.005 in b"),
        ((1, 3, 0.01, 0.08, 0.04, 1, 2), "its phase shift is 0 degrees in a and 2 degrees in b"),
        ((1, 3, 0.01, 0.08, 0.04, 0, 0, 0), "Border W is closed in a and open in b"),
    ],
)
def test_each_kind_of_difference_is_named(whole, words):
    for estimate in estimates_of(two(b={"whole": whole})[0]).values():
        assert [words in text for text in estimate.warnings if "Border" in text] == [True] * bool(words)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"whole": (1, 3, 0.03, 0.24, 0.04)}, "its impedance is 1.21+9.68j ohm in a and 3.63+29.04j ohm in b"),
        ({"whole": (1, 3, 0.01, -0.08, 0.04)}, "its impedance is 1.21+9.68j ohm in a and 1.21-9.68j ohm in b"),
        ({"whole": (1, 3, 0.01, 0.08, 0.04, 1.5)}, "its ratio is 1 in a and 1.5 in b"),
        ({"whole": (1, 3, 0.01, 0.08, 0.04, 1, 30)}, "its phase shift is 0 degrees in a and 30 degrees in b"),
        ({"names": ("V", "X")}, "Border W leads from a to b, but b does not have it: its borders with a are V and X"),
    ],
)
def test_a_border_that_cannot_be_one_line_is_refused_and_the_other_still_joins(change, words):
    models, expected = two(b=change)
    for name, (placement, [estimate]) in joined(jobs_of(models)).items():
        assert words in " ".join(estimate.warnings)
        assert ("W", "a", "b") in placement.chart.unjoined
        assert [tie.border for tie in placement.chart.graph.ties] == ["X"]
        assert textbook.gap(estimate.state[:2], expected[np.array(OWN[name]) - 1]) < 0.005


def test_halves_at_different_voltage_levels_and_a_half_against_a_whole_line_are_refused():
    for change, words in (
        ({"kv": 220.0}, "Border X is refused: its boundary node is at 110 kV in a and at 220 kV in b"),
        ({"names": ("X", "W")}, "Border X is refused: it is a boundary node in a and a whole tie line in b"),
    ):
        for placement, [estimate] in joined(jobs_of(two(b=change)[0])).values():
            assert words in " ".join(estimate.warnings)
            assert placement.area.group.alone


def three(connected):
    """b's model twice, as b and as c, and no border that names its neighbour."""
    models, expected = two(a={"neighbour": ""}, b={"neighbour": ""})
    third = two(b={"neighbour": "", "names": ("V", "X"), "half": (*HALVES["b"], 0, 0, connected)})[0]["b"]
    return models | {"c": third}, expected


def test_of_three_models_with_one_key_the_two_that_are_connected_pair_up():
    models, expected = three(connected=False)
    jobs = jobs_of(models)
    for cards in ({}, {"c": {"a": jobs["a"].own.listing}, "b": {"a": jobs["a"].own.listing}}):
        results = joined(jobs, cards)
        assert_exact({name: results[name][1][0] for name in "ab"}, expected)
        assert [placement.chart.unjoined for placement, _ in results.values()] == [()] * 3
        assert results["c"][0].area.group.alone


def test_a_key_that_three_connected_models_share_is_refused_by_all():
    for placement, [estimate] in joined(jobs_of(three(connected=True)[0])).values():
        assert "Border X is in the models of a, b and c, but a border has two sides" in " ".join(estimate.warnings)
        assert "X" in [border.name for border in placement.chart.unjoined]
        assert "X" not in [tie.border for tie in placement.chart.graph.ties]


def test_a_file_without_base_voltages_takes_the_neighbours_and_says_so():
    models, expected = two()
    grid = models["b"].grid
    models["b"] = replace(models["b"], grid=replace(grid, buses=replace(grid.buses, base_kv=np.zeros(4))))
    estimates = estimates_of(models)
    assert_exact(estimates, expected)
    assert (
        "the file of b has no base voltage there, so its per unit is taken to be on 110 kV"
        in estimates["a"].warnings[0]
    )


def test_an_operator_whose_contract_no_neighbour_shares_is_told_both_values():
    models = two()[0]
    jobs = jobs_of({"a": models["a"]}) | jobs_of({"b": models["b"]}, "lav")
    with pytest.raises(InputError, match=r"the algorithm is (wls in a and lav in b|lav in b and wls in a)"):
        joined(jobs)


def test_a_border_cannot_lead_to_ourselves():
    with pytest.raises(InputError, match="leads to b, which is our own name"):
        jobs_of({"b": two()[0]["a"]})
