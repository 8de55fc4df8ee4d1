"""With `bad_data`, a breaker or a position that is reported wrongly is named. pypowsybl's load flow is the truth."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest

import tieline
from support.switchyards import gap, noisy, readings, solve

FEEDER, COUPLER, LOAD = "SS1_Disj SS1 SOO1 1", "SS1_SS1_DJ_OMN", "SEI1_Disj SEI11_L"
PHASE = "at NE_NO_1 phase"


@cache
def grid():
    return tieline.read_grid(pp.network.create_metrix_tutorial_six_buses_network())


@cache
def truth(*opened):
    network = pp.network.create_metrix_tutorial_six_buses_network()
    switches = network.get_switches()
    for name in opened:
        network.update_switches(id=switches.index[(switches.name == name) | (switches.index == name)][0], open=True)
    assert solve(network)
    return network, readings(network)


def misreported(table, *names, steps=0):
    table, keys = table.copy(), truth()[0].get_switches().name
    for key in keys.index[keys.isin(names) | keys.index.isin(names)]:
        table.loc[table.id == f"is {key}", "value"] = 1 - table.value
    table.loc[table.id == PHASE, "value"] += steps
    return table


def estimated(table, areas=1, **settings):
    measurements = tieline.read_measurements(table, grid())
    return tieline.estimate(grid(), measurements, areas, zero_injections=True, bad_data=True, **settings)


def blamed(result):
    return [(row["kind"], row["element"], row["given"], row["estimated"]) for row in result.findings]


def group_of(row):
    return {f"{row['kind']} {row['element']}", *row["also_possible"].split("; ")}


@pytest.mark.parametrize(
    ("name", "is_open"), [(FEEDER, True), (FEEDER, False), (COUPLER, True), (COUPLER, False), (LOAD, False)]
)
def test_a_wrong_breaker_is_in_the_same_group_in_one_area_and_in_three(name, is_open):
    network, table = truth(*[name] * is_open)
    one, three = (estimated(misreported(table, name), areas) for areas in (1, 3))
    for result in (one, three):
        [row] = result.findings
        assert f"switch {name}" in group_of(row)
        assert (row["given"], row["estimated"], row["action"]) == (is_open, not is_open, "corrected")
        assert gap(result, network) < 1e-9
    assert blamed(one) == blamed(three)
    assert group_of(one.findings[0]) == group_of(three.findings[0])


@pytest.mark.parametrize(("steps", "areas"), [(3, 1), (-7, 3)])
def test_a_wrong_position_is_put_right_to_the_step(steps, areas):
    network, table = truth()
    result, real = estimated(misreported(table, steps=steps), areas), table.set_index("id").value[PHASE]
    assert blamed(result) == [("tap", "13", real + steps, real)]
    said = rf"position of NE_NO_1 is {real:g} ± 0.\d, though it is read as {real + steps:g}"
    assert re.search(said, " ".join(result.warnings))  # a step is 0.01 degrees, which one frame does not resolve
    assert gap(result, network) < 1e-9


def test_a_bad_meter_is_not_blamed_on_a_breaker_and_does_not_hide_one():
    table = noisy(truth()[1], 0)
    table.loc[table.id == "p NO_N_1 1", "value"] += 30
    assert [row[:2] for row in blamed(estimated(table))] == [("meter", "p NO_N_1 1")]
    both = estimated(misreported(table, FEEDER), 3)
    assert [row[:2] for row in blamed(both)] == [("switch", FEEDER), ("meter", "p NO_N_1 1")]


@pytest.mark.parametrize("algorithm", ["wls", "map"])
def test_a_finding_lasts_until_the_report_or_the_breaker_changes(algorithm):
    closed, opened = truth()[1], truth(COUPLER)[1]
    wrong = misreported(opened, COUPLER)
    frames = [closed, wrong, wrong, opened, wrong, closed]
    table = pd.concat([one.assign(time=f"2026-01-01T00:00:0{at}") for at, one in enumerate(frames)])
    results = estimated(table, 2, algorithm=algorithm).frames
    assert [len(result.findings) for result in results] == [0, 1, 1, 0, 1, 0]
    for result, state in zip(results, [(), *[(COUPLER,)] * 4, ()], strict=True):
        assert gap(result, truth(*state)[0]) < 1e-8


def test_a_finding_can_be_only_reported_or_not_sought():
    table = misreported(truth()[1], FEEDER)
    reported, off = (estimated(table, model_errors=word) for word in ("report", "off"))
    assert {(row["element"], row["action"]) for row in reported.findings} >= {(FEEDER, "reported")}
    assert {row["kind"] for row in off.findings} == {"meter"}
    np.testing.assert_allclose(reported.vm_pu, off.vm_pu, atol=1e-9)


def test_power_behind_an_open_breaker_is_named_without_bad_data():
    result = tieline.estimate(grid(), tieline.read_measurements(misreported(truth()[1], LOAD), grid()))
    assert any("SE_L1 reads a large flow where the switches leave no supply" in text for text in result.warnings)


def test_a_spare_busbars_voltage_shows_its_coupler_closed_unless_the_voltmeter_is_wrong():
    coupler = "NOD1_NOD1_DJ_OMN"
    [row] = estimated(misreported(truth()[1], coupler)).findings
    assert (row["element"], row["estimated"]) == (coupler, 1)
    assert "meter vm NOD1_" in row["also_possible"]
