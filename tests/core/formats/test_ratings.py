"""Ratings and voltage limits from each format, and the violations that follow."""

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pypowsybl
import pytest
from pypower.api import case30, ppoption, runpf

from support.random_grids import meters_at
from tieline import InputError, estimate, read_grid, read_measurements
from tieline.area import join
from tieline.grid.partition import balanced_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import make_plan
from tieline_node.bundle.model_file import decode_model, encode_model


def at_state(grid, vm, va_deg, std=1e-4, **options):
    meters = meters_at(grid, [(part, bus, -1) for bus in range(len(vm)) for part in (0, 1)])
    values = np.column_stack([vm, np.radians(va_deg)]).ravel()
    return estimate(grid, Measurements(meters, [Frame(values, np.full(len(values), std))]), **options)


@pytest.fixture(scope="module")
def stressed():
    case = case30()
    case["bus"][:, 2:4] *= 1.8
    case["gen"][:, 1] *= 1.8
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


@pytest.mark.parametrize("areas", [1, 3])
def test_violations_are_those_of_the_power_flow(stressed, areas):
    bus, branch = stressed["bus"], stressed["branch"]
    result = at_state(read_grid(stressed), bus[:, 7], bus[:, 8], areas=areas)
    mva = np.maximum(np.hypot(branch[:, 13], branch[:, 14]), np.hypot(branch[:, 15], branch[:, 16]))
    expected = {("overload", str(row + 1)): mva[row] for row in np.flatnonzero(mva > branch[:, 5])}
    expected |= {("undervoltage", f"{row[0]:.0f}"): row[7] for row in bus if row[7] < row[12]}
    assert len(expected) > 8
    assert {(row["kind"], row["element"]): row["value"] for row in result.violations} == pytest.approx(expected)
    assert result.to_pandas("flows").loading_percent.to_numpy() == pytest.approx(100 * mva / branch[:, 5], abs=1e-5)
    injected = -bus[:, 2]
    np.add.at(injected, stressed["gen"][:, 0].astype(int) - 1, stressed["gen"][:, 1])
    table = result.to_pandas("injections")
    assert table.p_mw.to_numpy() == pytest.approx(injected, abs=1e-5)
    assert table.v_kv.to_numpy() == pytest.approx(135 * bus[:, 7])


def test_interchange_is_what_leaves_on_the_tie_lines(stressed):
    bus, expected = stressed["bus"], {}
    for row in stressed["branch"]:
        one, other = (f"{bus[int(end) - 1, 6]:.0f}" for end in row[:2])
        for pair, mw in (((one, other), row[13]), ((other, one), row[15])) if one != other else ():
            expected[pair] = expected.get(pair, 0) + mw
    table = at_state(read_grid(stressed), bus[:, 7], bus[:, 8], areas="grid").to_pandas("interchange")
    assert table.set_index(["area", "neighbour"]).p_mw.to_dict() == pytest.approx(expected, abs=1e-5)


def test_a_table_replaces_limits_and_the_error_bar_is_judged(stressed):
    bus = stressed["bus"]
    table = pd.DataFrame({"bus": [3, 4, 8], "v_max_kv": [135 * (bus[2, 7] - 0.001), 135 * (bus[3, 7] - 0.005), None]})
    table = pd.concat([table.assign(vm_min_pu=0), pd.DataFrame({"branch": [10, 1], "rating_ka": [0, 0.01]})])
    rows = at_state(read_grid(stressed, limits=table), bus[:, 7], bus[:, 8], std=0.001).violations
    found = {(row["kind"], row["element"]): row for row in rows}
    assert [found["overvoltage", name]["within_error_bar"] for name in "34"] == ["true", "false"]
    assert found["overload", "1"]["unit"] == "kA"
    assert not found.keys() & {("overload", "10"), ("undervoltage", "8")}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("branch,rating_mva\n99,10", "line 2: the grid has no branch"),
        ("branch,rating_mva\n1,-10", "line 2: a limit cannot be negative"),
        ("bus,rating_mva\n1,10", "line 2: a rating needs a branch"),
        ("bus,vm_min_pu\n1,128", "line 2: vm_min_pu is 128"),
        ("bus,vm_min_pu\n1,1.2", "line 2: the lower limit"),
        ("bus,limit\n1,1.2", "there is no column"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, cause):
    (tmp_path / "limits.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_grid("case30", limits=tmp_path / "limits.csv")


def test_bundles_keep_the_limits(tmp_path):
    grid = read_grid("case30")
    plan = make_plan(grid, meters_at(grid, [(0, bus, -1) for bus in range(30)]), balanced_areas(grid, 3), "wls", {})
    whole = join([decode_model(encode_model(plan, area), tmp_path).plan.areas[0] for area in plan.areas])[0]
    assert whole.branches.to_mva.tolist() == case30()["branch"][:, 5].tolist()
    assert whole.buses.vm_min.tolist() == case30()["bus"][:, 12].tolist()


def test_loading_is_that_of_pandapower():
    net = pandapower.networks.create_cigre_network_mv()
    net.switch["closed"], net.line["df"], net.trafo["parallel"], net.bus["min_vm_pu"] = True, 0.8, 2, 0.99
    pandapower.runpp(net, calculate_voltage_angles=True, numba=False)
    result = at_state(read_grid(net), net.res_bus.vm_pu, net.res_bus.va_degree)
    flows = result.to_pandas("flows").set_index("name")
    for kind in ("line", "trafo"):
        ours = flows.loading_percent[[f"{kind} {index}" for index in net[kind].index]]
        assert ours.to_numpy() == pytest.approx(net[f"res_{kind}"].loading_percent.to_numpy(), abs=1e-4)
    assert flows.i_to_ka["trafo 0"] == pytest.approx(net.res_trafo.i_lv_ka[0])
    low = {row["element"] for row in result.violations if row["kind"] == "undervoltage"}
    assert low == set(map(str, net.bus.index[net.res_bus.vm_pu < 0.99])) != set()


def test_powsybl_rates_each_end_and_winding():
    grid = read_grid(pypowsybl.network.create_micro_grid_be_network())
    ends, kv = grid.branches.ends(), grid.buses.base_kv
    rated = {(kv[bus], ka) for bus, ka in zip(ends[:, 0], grid.branches.from_ka.round(4), strict=True)}
    rated |= {(kv[bus], ka) for bus, ka in zip(ends[:, 1], grid.branches.to_ka.round(4), strict=True)}
    assert {(380, 0.9382), (110, 3.4116), (21, 17.8704), (10.5, 13.7464), (225, 1.443), (380, 1.371)} <= rated
    assert grid.buses.vm_max[:6] == pytest.approx(1.1)


@pytest.mark.parametrize("as_current", [0, 1])
def test_raw_ratings(tmp_path, as_current):
    (tmp_path / "grid.raw").write_text(
        f"0,100,33,0,{as_current},60\n\n\n1,'A',220,3,1,1,1,1,0,1.08,0.92\n2,'B',220,1\n3,'C',110,1\n0\n0\n0\n"
        "1,'1',10\n0\n1,2,'1',0.01,0.1,0,300,350\n0\n2,3,0,'1'\n0,0.1,100\n1,0,0,150,170\n1,0\n0\nQ\n"
    )
    grid = read_grid(tmp_path / "grid.raw")
    assert (grid.buses.vm_min[0], grid.buses.vm_max[0], grid.branches.to_mva[1]) == (0.92, 1.08, 150)
    rating = grid.branches.from_ka[0] * 220 * 3**0.5 if as_current else grid.branches.from_mva[0]
    assert rating == pytest.approx(300)


@pytest.mark.parametrize("areas", [1, 2])
def test_a_substation_s_nodes_show_what_its_buses_do(areas):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    pypowsybl.loadflow.run_ac(network)
    grid = read_grid(network, limits=pd.DataFrame({"bus": ["S1VL2_BBS1"], "v_max_kv": [399]}))
    rows = [
        (kind, str(label), value, 1e-3)
        for kind, values in (("vm", grid.buses.vm), ("va", np.degrees(grid.buses.va)))
        for label, value in zip(grid.buses.labels, values, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["type", "bus", "value", "std"])
    status = pd.DataFrame({"type": ["status"], "element": ["S1VL2_COUPLER"], "value": [1]})
    plain, detailed = (
        estimate(grid, read_measurements(one, grid), areas) for one in (table, pd.concat([table, status]))
    )
    assert len(detailed.vm_pu) > 5 * len(plain.vm_pu)
    values = [[(row["kind"], round(row["value"], 6)) for row in one.violations] for one in (plain, detailed)]
    assert values[0] == values[1]
    assert ("overvoltage", 1) in values[0]
    columns = ["loading_percent", "p_from_std_mw", "q_from_std_mvar"]
    flows = plain.to_pandas("flows")[columns].to_numpy()
    assert detailed.to_pandas("flows")[columns].to_numpy()[: len(flows)] == pytest.approx(flows, rel=1e-4, nan_ok=True)
    buses, nodes = (one.to_pandas("injections").set_index("bus") for one in (plain, detailed))
    assert nodes.loc[buses.index].to_numpy() == pytest.approx(buses.to_numpy(), rel=1e-4, abs=1e-6)
    assert nodes.p_mw.count() == len(buses)
