"""With `bad_data`, a wrong model is blamed and corrected, in one area and in several."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tieline
from support import textbook
from support.operators import gap_to, jobs_of, joined
from support.random_grids import full_rows, make_grid, meters_at, readings
from support.simulated import World
from tieline.analysis.blame import Wording, model_warnings
from tieline.estimates import merge
from tieline.estimators.diagnosis.shortlist import Shortlist
from tieline.estimators.registry import ALGORITHMS
from tieline.exchange.inline import InlineNetwork
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.model_errors import Action, FindingKind
from tieline.runs import InlineRun, Report, make_plan
from tieline_node.wire.codec import check_fit, decode_report, encode_report
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.mistakes import parse_mistake
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.stages import simulate_mistakes
from tieline_orchestrator.simulation.tie_style import TieStyle

WHOLE, THREE = Partition.from_names("a" * 14), Partition.from_names("aaabacbbbbcccc")
# With the tie lines 2-4 (branch 4), 4-5 (7) and 5-6 (10), and the interior 1-5 (2) and 4-7 (8).
MISTAKES = {
    "switch:2": ("switch", "2"),
    "switch:4": ("switch", "4"),
    "tap:8:3": ("tap", "8"),
    "tap:10:-3": ("tap", "10"),
    "impedance:2:40": ("impedance", "2"),
    "impedance:4:40": ("impedance", "4"),
    "angle-offset:2:2": ("angle-offset", "pmu at bus 2"),
    "bus-split:4:4,8": ("bus-split", "4"),
}


@cache
def system(meters="mixed"):
    grid = tieline.read_grid("case14")
    return grid, meter_plan(grid, meters, [1, 3, 4, 5, 6, 8] if meters != "scada" else None)


def samples(*mistakes, meters="mixed", **scenario):
    (grid, plan), scenario = system(meters), Scenario(**scenario)
    return list(
        simulate_mistakes(grid, plan, scenario, [parse_mistake(grid, plan, one, scenario.frames) for one in mistakes])
    )


def estimates(frames, partition=WHOLE, algorithm="wls", meters="mixed", grid=None, **settings):
    grid = grid or system(meters)[0]
    plan = make_plan(grid, system(meters)[1].meters, partition, algorithm, {"bad_data": True} | settings)
    return [merge(plan.areas, [one.estimate for one in parts]) for parts in InlineRun(plan).reports(frames)]


def rows_of(estimate, meters="mixed"):
    return Wording(system(meters)[0], system(meters)[1].meters, estimate).rows()


def named(mistake, meters="mixed"):
    kind, element, *_ = mistake.split(":")
    return kind, f"{'pmu' if meters == 'mixed' else 'the PMU'} at bus {element}" if kind == "angle-offset" else element


def blamed(estimate, meters="mixed"):
    return [(row.kind, row.element) for row in rows_of(estimate, meters)]


@pytest.mark.parametrize(("mistake", "expected"), MISTAKES.items())
def test_each_kind_is_named_alike_in_one_area_and_in_three(mistake, expected):
    [sample] = samples(mistake)
    [one], [three] = (estimates([sample.frame], partition) for partition in (WHOLE, THREE))
    of_model = [row for row in blamed(one) if row[0] != "meter"]
    assert of_model == [expected]
    assert blamed(three) == blamed(one)
    assert len(one.dropped) == 0
    assert textbook.gap(one.state, three.state) < 1e-6
    np.testing.assert_allclose(three.state_std, one.state_std, rtol=1e-3)
    assert textbook.gap(one.state, sample.truth) < 0.003
    assert one.frame is sample.frame


def test_a_corrected_status_gives_the_textbook_estimate_of_the_true_grid():
    (grid, plan), [sample] = system("scada"), samples("switch:4", meters="scada")
    closed = grid.branches.closed & (np.arange(20) != 3)
    frame = sample.frame.without(plan.meters.branch == 3)
    expected = textbook.least_squares(textbook.Model(grid, plan.meters, closed), frame, sample.truth, [0])[0]
    [estimate] = estimates([sample.frame], THREE, meters="scada")
    assert textbook.gap(estimate.state, expected) < 1e-8
    assert estimate.closed.tolist() == closed.tolist()
    assert grid.branches.closed.all()
    assert model_warnings(grid, plan.meters, estimate) == [
        "The readings show that branch 4 from bus 2 to 4 is open, though it is given as closed. "
        "The estimate allows for that."
    ]


def test_a_corrected_tap_and_the_deviations_are_those_of_a_dense_fit_with_the_tap_as_an_unknown():
    (grid, plan), [sample] = system("scada"), samples("tap:10:3", meters="scada")

    def model(ratio):
        ratios = np.where(np.arange(20) == 9, ratio, grid.branches.ratio)
        return textbook.Model(replace(grid, branches=replace(grid.branches, ratio=ratios)), plan.meters)

    [estimate] = estimates([sample.frame], THREE, meters="scada")
    [row], ratio = rows_of(estimate, "scada"), 0.932
    for _ in range(6):
        state = textbook.least_squares(model(ratio), sample.frame, sample.truth, [0])[0]
        column = (model(ratio + 1e-6).values(state) - model(ratio - 1e-6).values(state)) / 2e-6
        matrix = np.delete(np.column_stack([model(ratio).jacobian(state), column]), 1, axis=1) / plan.stds[:, None]
        ratio += np.linalg.lstsq(matrix, (sample.frame.values - model(ratio).values(state)) / plan.stds, rcond=None)[0][
            -1
        ]
    deviations = np.sqrt(np.linalg.inv(matrix.T @ matrix).diagonal())
    assert (row.given, row.unit, row.quantity) == (0.932, "pu", "ratio")
    assert row.estimated == pytest.approx(ratio, abs=0.05 * deviations[-1])
    assert row.std == pytest.approx(deviations[-1], rel=0.01)
    np.testing.assert_allclose(np.delete(estimate.state_std, 1), deviations[:-1], rtol=0.01)
    assert estimate.degrees_of_freedom == len(plan.stds) - 28
    np.testing.assert_allclose(
        estimate.flows[9, 0].imag, model(ratio).values(state)[(plan.meters.branch == 9)][1], atol=1e-3
    )


@pytest.mark.parametrize("partition", [WHOLE, THREE])
def test_a_branch_that_is_given_as_open_is_closed_by_its_readings(partition):
    grid, [sample] = system()[0], samples()
    opened = replace(grid, branches=replace(grid.branches, closed=np.arange(20) != 3))
    [estimate] = estimates([sample.frame], partition, grid=opened)
    assert [(one.kind, one.at, one.given, one.estimated) for one in estimate.findings] == [("switch", 3, 0, 1)]
    assert textbook.gap(estimate.state, estimates([sample.frame])[0].state) < 1e-7


def test_a_bad_meter_beside_a_wrong_status_is_still_dropped_and_alone_is_never_the_models_fault():
    plan, [wrong], [right] = system()[1], samples("switch:4"), samples()
    for meter in range(0, len(plan.stds), 5):
        error = 25 * plan.stds * (np.arange(len(plan.stds)) == meter)
        [estimate] = estimates([replace(right.frame, values=right.frame.values + error)])
        assert [row.kind for row in rows_of(estimate)] == ["meter"] * len(estimate.dropped)
    [beside] = np.flatnonzero((plan.meters.branch == 4) & (plan.meters.types == 2))
    wrong.frame.values[beside] += 25 * plan.stds[beside]
    assert blamed(estimates([wrong.frame], THREE)[0]) == [("switch", "4"), ("meter", plan.meters.ids[beside])]


def test_two_mistakes_in_one_frame():
    [sample] = samples("switch:2", "tap:10:4")
    assert sorted(blamed(estimates([sample.frame], THREE)[0])) == [("switch", "2"), ("tap", "10")]


def test_twin_lines_without_meters_of_their_own_are_reported_as_a_group():
    grid = make_grid([(1, 2), (2, 3), (2, 3), (3, 4), (4, 1), (1, 3)])
    meters = meters_at(grid, [row for row in full_rows(grid) if row[2] not in (1, 2)])
    state = np.array([[1, 0], [1, 0.1], [1, -0.1], [1, -0.05]])
    frame = readings(np.random.default_rng(0), grid, meters, state, closed=np.arange(6) != 2)
    [row] = tieline.estimate(grid, Measurements(meters, [frame]), bad_data=True).findings
    assert (row["kind"], row["element"]) == ("switch", "2")
    assert "switch 3" in row["also_possible"].split("; ")


@pytest.mark.parametrize("choice", ["report", "off"])
def test_without_correcting_the_estimate_is_that_of_dropping_meters(choice):
    [sample] = samples("switch:4")
    [estimate] = estimates([sample.frame], THREE, model_errors=choice)
    assert len(estimate.dropped) > 2
    assert estimate.closed.all()
    assert estimate.dropped.tolist() == estimates([sample.frame], model_errors="off")[0].dropped.tolist()
    assert [(one.kind, one.at, one.action) for one in estimate.findings] == [("switch", 3, "reported")] * (
        choice == "report"
    )


@pytest.mark.parametrize(
    ("algorithm", "meters", "mistake"),
    [("linear", "pmu", "switch:7"), ("linear", "pmu", "angle-offset:2:2"), ("linear", "pmu", "tap:10:3")]
    + [
        (name, "mixed", mistake)
        for name in ("map", "track")
        if name in ALGORITHMS
        for mistake in ("switch:4", "tap:10:3")
    ],
)
def test_other_algorithms(algorithm, meters, mistake):
    series = samples(f"{mistake}@2", meters=meters, frames=5)
    found = estimates([one.frame for one in series], THREE, algorithm, meters)
    assert [blamed(one, meters) for one in found] == [[]] * 2 + [[named(mistake, meters)]] * 3
    assert max(textbook.gap(one.state, sample.truth) for one, sample in zip(found, series, strict=True)) < 0.003


@pytest.mark.parametrize("mistake", ["switch:4", "tap:10:3", "angle-offset:2:2"])
def test_a_finding_lasts_without_a_new_search_and_ends_with_its_evidence(mistake):
    frames = [one.frame for one in samples(mistake, frames=3) + samples(frames=2, seed=1)]
    plan, kinds = make_plan(system()[0], system()[1].meters, THREE, "wls", {"bad_data": True}), []
    run = InlineRun(plan)
    send = run.network.send
    run.network.send = lambda *words, **more: (kinds[-1].add(type(words[2].body).__name__), send(*words, **more))
    found = []
    for parts in run.paced(frames):
        kinds.append(set())
        found.append(merge(plan.areas, run.step(parts)))
    assert [blamed(one) for one in found] == [[named(mistake)]] * 3 + [[]] * 2
    assert ["Nominees" in one for one in kinds] == [True, False, False, True, False]
    assert textbook.gap(found[-1].state, estimates(frames[-1:])[0].state) < 1e-7


@pytest.mark.parametrize(
    ("mistake", "size"), [("bias:m21:2", 0.02), ("tap:10:0.5", 0.932 * 1.005), ("impedance:3:6", 0.19797 * 1.06)]
)
def test_what_no_frame_shows_many_do(mistake, size):
    frames = [one.frame for one in samples(mistake, meters="scada", frames=130, drift=0.002)]
    one, three = (estimates(frames, partition, meters="scada") for partition in (WHOLE, THREE))
    assert not any(finding.action == Action.CORRECTED for finding in one[0].findings)
    assert [blamed(estimate, "scada") for estimate in one] == [blamed(estimate, "scada") for estimate in three]
    [finding] = [finding for finding in three[-1].findings if finding.action == Action.CORRECTED]
    assert blamed(three[-1], "scada")[0] == tuple(mistake.split(":")[:2])
    assert abs(finding.estimated - size) < 3 * finding.std


@pytest.mark.parametrize("repeats", ["none", "in a loop", "held"])
def test_noise_is_no_bias_even_when_it_is_repeated(repeats):
    frames = [one.frame for one in samples(meters="scada", frames=130)]
    if repeats == "in a loop":
        frames = frames[:3] * 43
    elif repeats == "held":
        slow = np.arange(len(frames[0].values)) % 4 == 0
        frames = [
            replace(one, values=np.where(slow, frames[at - at % 40].values, one.values))
            for at, one in enumerate(frames)
        ]
    assert not [
        one
        for estimate in estimates(frames, meters="scada")
        for one in estimate.findings
        if one.action == Action.CORRECTED
    ]


@pytest.mark.parametrize("mistake", ["switch:4", "tap:10:3", "impedance:4:40", "tap:8:3"])
def test_among_operators_only_the_owners_learn_which_element_it_was(mistake):
    (grid, plan), [sample] = system("scada"), samples(mistake, meters="scada")
    companies = cut_into_companies(grid, Measurements(plan.meters, [sample.frame]), THREE, TieStyle.WHOLE)
    network, told = InlineNetwork(), set()
    send = network.send

    def spy(sender, receiver, message, **more):
        if type(message.body).__name__ == "SharedNominees":
            told.update([(sender, receiver)] * len(message.body.ties))
        send(sender, receiver, message, **more)

    network.send = spy
    results = joined(
        jobs_of({one.name: one.own_model() for one in companies}, settings={"bad_data": True}, reference="a"),
        network=network,
    )
    kind, branch = mistake.split(":")[0], int(mistake.split(":")[1]) - 1
    owners = {THREE.names[THREE.of_bus[bus]] for bus in grid.branches.ends()[branch]}
    for company in companies:
        placement, [estimate] = results[company.name]
        assert gap_to(company, estimate, estimates([sample.frame], meters="scada")[0].state) < 1e-6
        found = [one for one in estimate.findings if one.action == Action.CORRECTED]
        assert [one.kind for one in found] == [kind] * (company.name in owners)
        for one in found:
            ends = placement.area.grid.branches.ends()[one.at]
            assert set(company.whole_buses[ends[ends < placement.area.own]]) <= set(grid.branches.ends()[branch])
        check_fit(estimate, placement.area)
    assert told


def test_live_nodes_find_a_status_and_their_reports_carry_it():
    grid, plan = system("scada")
    truth = samples("switch:4", meters="scada")[0].truth
    world = World(0, 3, "wls", {"bad_data": True}, problem=(grid, plan.meters, THREE), truth=truth)
    world.model = textbook.Model(grid, plan.meters, np.arange(20) != 3)
    world.through_the_wire()
    world.run(2)
    assert not any(node.session.errors for node in world.nodes)
    for name in "abc":
        done = world.last(name)
        sent = decode_report(encode_report(name, Report(done.estimate, 0, 0))).estimate
        assert [(one.kind, done.area.grid.branches.numbers[one.at]) for one in sent.findings] == [
            (FindingKind.SWITCH, 4)
        ] * (name != "c")


@pytest.mark.parametrize("areas", [1, 3])
@pytest.mark.parametrize("section", ["4,5", "5,19", "4,20"])
def test_a_split_bus_is_not_taken_for_two_faulty_branches(section, areas):
    grid = tieline.read_grid("case57")
    plan = meter_plan(grid, "scada")
    [sample] = simulate_mistakes(grid, plan, Scenario(), [parse_mistake(grid, plan, f"bus-split:4:{section}", 1)])
    findings = tieline.estimate(grid, Measurements(plan.meters, [sample.frame]), areas, bad_data=True).findings
    [row] = [row for row in findings if row["kind"] != "meter"]
    assert "bus-split 4" in [f"{row['kind']} {row['element']}", *row["also_possible"].split("; ")]


@pytest.mark.parametrize("algorithm", ["map", "track"])
def test_an_examined_filter_gives_the_deviations_of_flows_unless_it_runs_on_a_fitted_value(algorithm):
    def deviations(*mistakes, **settings):
        grid, plan = system("scada")
        frames = [one.frame for one in samples(*mistakes, meters="scada", frames=3)]
        result = tieline.estimate(grid, Measurements(plan.meters, frames), 3, algorithm, **settings)
        return result.to_pandas("flows").p_from_std_mw.to_numpy()

    np.testing.assert_allclose(deviations(bad_data=True), deviations(), rtol=1e-6, equal_nan=False)
    assert np.isnan(deviations("impedance:2:40", bad_data=True)).all()


@pytest.mark.parametrize("partition", [WHOLE, THREE])
def test_a_meter_that_stays_bad_is_examined_once_and_hides_no_later_fault(partition, monkeypatch):
    frames = [one.frame for one in samples("switch:2@8", meters="scada", frames=10)]
    for frame in frames:
        frame.values[40] += 20 * frame.stds[40]
    searches, make = [], Shortlist.make
    monkeypatch.setattr(Shortlist, "make", lambda *words, **rest: (searches.append(1), make(*words, **rest))[1])
    steady = estimates(frames[:8], partition, meters="scada")
    assert [blamed(one, "scada") for one in steady] == [[("meter", "m41")]] * 8
    assert len(searches) <= 2 * len(partition.names)
    assert blamed(estimates(frames, partition, meters="scada")[-1], "scada") == [("switch", "2"), ("meter", "m41")]
