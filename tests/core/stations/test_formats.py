"""Switches, positions and units of pandapower, RAW and MATPOWER. The truth is another program's power flow."""

import copy

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from pypower.api import case14, ppoption, runpf

import tieline
from tieline.estimators.wls import Wls
from tieline.jobs import make_job

RAW = (
    """0, 100.0, 35, 0, 0, 60.0
Two parallel lines from a substation, and a transformer with a switched shunt behind it.

0 / system
1,'A',138.0,3,1,1,1,1.0,0.0
2,'B',138.0,1,1,1,1,1.0,0.0
3,'C',20.0,1,1,1,1,1.0,0.0
0 / buses
3,'1',1,1,1,50.0,10.0,0,0,0,0,1,1,0
0 / loads
0 / fixed shunts
1,'1',50.0,0,999,-999,1.0,0,0,100,0,1,0,0,1,1,100,999,0
0 / generators
1,2,'1',0.01,0.1,0.02,'',0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1,1,0
1,2,'2',0.02,0.2,0,'',0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1,1,0
0 / branches
0 / switching devices
2,3,0,'1',1,1,1,0,0,2,'T',1
0.0,0.08,100
1.0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1,3,0,1.1,0.9,1.1,0.9,21
1.0,0
0 / transformers
"""
    + "0\n" * 10
    + """3,'1',1,0,1,1.05,0.95,0,0,100.0,'',5.0,1,3,5.0
0 / switched shunts
0 / GNE
0 / machines
1,'YARD',0.0,0.0,0.1
1,'BAR',1,1,1.0,0.0
2,'L1',1,1,1.0,0.0
3,'L2',1,1,1.0,0.0
0 / nodes
1,2,'1','CB1',2,1,1,0,0,0,0
1,3,'1','CB2',2,0,1,0,0,0,0
0 / switches
1,1,'M','1'
1,2,'B',2,'1'
1,3,'B',2,'2'
0 / terminals
0 / substations
Q
"""
)


def table_of(*rows):
    return pd.DataFrame(rows, columns=["type", "bus", "element", "value", "std"])


def estimated(grid, table, *arguments, **settings):
    return tieline.estimate(grid, tieline.read_measurements(table, grid), *arguments, **settings)


def phasors(result, labels):
    state = result.to_pandas().set_index("bus").loc[list(labels)]
    return (state.vm_pu * np.exp(1j * np.radians(state.va_deg))).to_numpy()


def power_flow(case):
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    assert converged
    return solved, solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))


def test_pandapowers_switches_taps_and_shunts():
    net = pandapower.networks.example_simple()
    net.shunt["max_step"] = 4
    grid, net = tieline.read_grid(net), copy.deepcopy(net)
    net.switch["closed"] = True  # the file has a line open at one end
    net.switch.loc[2, "closed"], net.trafo["tap_pos"], net.shunt["step"] = False, -3, 3
    pandapower.runpp(net, tolerance_mva=1e-11, numba=False)
    rows = [("status", "", f"switch {index}", int(closed), 0) for index, closed in net.switch.closed.items()]
    rows += [("tap", "", "trafo 0", -3, 0), ("tap", "", "shunt 0", 3, 0)]
    rows += [("vm", bus, "", vm, 0.004) for bus, vm in net.res_bus.vm_pu.items()]
    for kind in ("load", "gen", "sgen"):
        rows += [(name[0], "", f"{kind} 0", net[f"res_{kind}"][name][0], 0.1) for name in ("p_mw", "q_mvar")]
    result = estimated(grid, table_of(*rows), 2, zero_injections=True)
    want = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(phasors(result, net.bus.index), want, atol=1e-8)
    [source] = [row for row in result.units if row["element"] == "ext_grid 0"]
    assert (source["p_mw"], source["q_mvar"]) == pytest.approx(tuple(net.res_ext_grid.iloc[0]), abs=1e-6)


@pytest.mark.parametrize(("second_line", "tap", "steps"), [(0, 11, 1), (1, 14, 3)])
def test_raws_breakers_windings_and_switched_shunts(tmp_path, second_line, tap, steps):
    (tmp_path / "grid.raw").write_text(RAW)
    bus = [[1, 3, 0, 0, 0, 0], [2, 1, 0, 0, 0, 0], [3, 1, 50, 10, 0, 5 * steps]]
    lines = [
        [1, 2, 0.01, 0.1, 0.02, 0, 1],
        [1, 2, 0.02, 0.2, 0, 0, second_line],
        [2, 3, 0, 0.08, 0, 0.89 + tap / 100, 1],
    ]
    case = {
        "baseMVA": 100.0,
        "version": "2",
        "bus": np.array([[*row, 1, 1, 0, 138, 1, 1.1, 0.9] for row in bus], float),
        "gen": np.array([[1, 50, 0, 999, -999, 1, 100, 1, 999, *[0] * 12]], float),
        "branch": np.array([[*row[:5], 0, 0, 0, row[5], 0, row[6], -360, 360] for row in lines], float),
    }
    rows = [("status", "", "CB2", second_line, 0), ("tap", "", "T", tap, 0), ("tap", "", "shunt 3", steps, 0)]
    rows += [("vm", "YARD BAR", "", 1.0, 0.004), ("p", "", "load 3", 50, 1), ("q", "", "load 3", 10, 1)]
    result = estimated(tieline.read_grid(tmp_path / "grid.raw"), table_of(*rows), zero_injections=True)
    np.testing.assert_allclose(phasors(result, [1, 2, 3]), power_flow(case)[1], atol=1e-8)


def matpower_readings(case):
    solved, voltage = power_flow(case)
    rows = [("vm", int(bus[0]), "", bus[7], 0.004) for bus in solved["bus"]]
    for kind, column in (("p", 1), ("q", 2)):
        rows += [(kind, "", f"gen {row}", gen[column], 1) for row, gen in enumerate(solved["gen"], 1)]
        rows += [(kind, "", f"load {bus[0]:g}", bus[column + 1], 1) for bus in solved["bus"] if bus[2]]
    return table_of(*rows), voltage


def test_matpowers_ratio_and_units_and_a_generator_that_the_file_has_off():
    case, given = case14(), case14()
    case["branch"][9, 8], case["gen"][4, 1] = 0.96, 15
    given["gen"][4, 7], given["bus"][7, 1] = 0, 1
    table, voltage = matpower_readings(case)
    table.loc[len(table)] = "tap", "", "branch 10", 0.96, 0
    result = estimated(tieline.read_grid(given), table, 3, zero_injections=True)
    np.testing.assert_allclose(phasors(result, range(1, 15)), voltage, atol=1e-8)
    assert {row["element"]: row["p_mw"] for row in result.units}["gen 5"] == pytest.approx(15)


def test_a_buss_error_is_shared_among_its_units_by_their_variances():
    """Bus 2 has gen 2 and a load. Their own meters and the rest of the grid are independent."""
    table, grid = matpower_readings(case14())[0], tieline.read_grid(case14())
    gen, load = ((table.element == name) & (table.type == "p") for name in ("gen 2", "load 2"))
    table.loc[gen, ["value", "std"]] = 44, 2
    result = estimated(grid, table, zero_injections=True)
    units, net = result.to_pandas("units").set_index("element").p_mw, result.to_pandas("injections").p_mw[1]
    assert units["gen 2"] - units["load 2"] == pytest.approx(net)
    assert 44 - units["gen 2"] == pytest.approx(4 * (units["load 2"] - table.value[load].item()))
    assert 40 < units["gen 2"] < 43.9


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("status", "", "CB9", 1, 0), "the grid has no switch 'CB9'. It has names such as 'CB1'"),
        (("tap", "", "T", 22, 0), "has the positions 1 to 21, not 22"),
        (("tap", "", "CB1", 2, 0), "a switch has no tap"),
        (("p", 2, "load 3", 1, 1), "load 3 stands at bus 3, not 2"),
        (("im", "", "load 3", 1, 1), "Give its p and q"),
    ],
)
def test_a_row_that_fits_no_element_is_refused(tmp_path, row, cause):
    (tmp_path / "grid.raw").write_text(RAW)
    with pytest.raises(tieline.InputError, match=cause):
        tieline.read_measurements(table_of(("status", "", "CB1", 1, 0), row), tieline.read_grid(tmp_path / "grid.raw"))


@pytest.mark.parametrize("areas", [1, {bus: "ab"[bus in (9, 10, 14, 15)] for bus in range(1, 16)}], ids=["one", "tie"])
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_matpower_coupler_that_is_not_as_in_the_file_is_named_also_between_two_areas(areas, is_closed):
    """Bar 15 has two of bus 4's branches, and branch 21 couples the two."""
    real, given = case14(), case14()
    for case in (given,) if is_closed else (given, real):
        case["bus"] = np.vstack([case["bus"], [15, 1, 0, 0, *case["bus"][3, 4:]]])
        case["branch"][[6, 8], 0] = 15
    given["branch"] = np.vstack([given["branch"], [4, 15, *[0] * 8, not is_closed, -360, 360]])
    table, voltage = matpower_readings(real)
    for number, line in enumerate(power_flow(real)[0]["branch"], 1):
        for kind, value in zip("pq", line[15:17], strict=True):
            table.loc[len(table)] = kind, int(line[1]), f"branch {number}", value, 1
    result = estimated(tieline.read_grid(given), table, areas, zero_injections=True, bad_data=True)
    assert [(row["kind"], row["element"], row["estimated"]) for row in result.findings] == [("switch", "21", is_closed)]
    np.testing.assert_allclose(phasors(result, range(1, len(voltage) + 1)), voltage, atol=1e-6)


def test_a_table_without_switches_taps_or_units_gets_the_plain_grid_and_estimator():
    grid = tieline.read_grid(case14())
    table = matpower_readings(case14())[0].query("type == 'vm'")
    job = make_job(grid, tieline.read_measurements(table, grid), 1, "wls", {"bad_data": True})
    assert job.grid is grid
    assert type(job.plan.estimator(job.plan.areas[0])) is Wls
