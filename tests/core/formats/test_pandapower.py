import copy
import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from pandapower.estimation import estimate as their_estimate

import tieline
from tieline.formats.tables.areas import resolve_areas

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas", "ignore::DeprecationWarning")
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv"), "impedance": ("from", "to")}


def awkward():
    """Every kind of element, with taps on each side and something open of each kind."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {7: 110, 3: 110, 12: 110, 40: 20, 41: 20, 42: 20, 5: 10, 50: 20, 51: 20, 52: 20, 9: 10}.items():
        pp.create_bus(net, kv, index=index, name=f"Bar {index}", zone=1 + (kv < 100))
    pp.create_bus(net, 20, index=60, in_service=False, zone=2)
    pp.create_ext_grid(net, 7, vm_pu=1.02, va_degree=12)
    overhead, cable = "149-AL1/24-ST1A 110.0", "NA2XS2Y 1x185 RM/25 12/20 kV"
    pp.create_line(net, 7, 3, 20, overhead, parallel=2, name="Feeder")
    pp.create_line_from_parameters(net, 3, 12, 9, 0.2, 0.4, 9, 0.5, g_us_per_km=0.5)
    pp.create_line(net, 12, 7, 25, overhead)
    pp.create_line(net, 7, 12, 25, overhead, in_service=False)
    for ends in ((41, 50), (50, 51), (51, 42), (50, 60)):
        pp.create_line(net, *ends, 3, cable)
    pp.create_switch(net, 42, 6, "l", closed=False)
    pp.create_switch(net, 41, 4, "l")
    pp.create_switch(net, 40, 41, "b")
    pp.create_switch(net, 41, 42, "b", closed=False)
    pp.create_switch(net, 51, 52, "b", z_ohm=0.2, in_ka=1)
    pp.create_switch(net, 50, 52, "b", z_ohm=0.2, closed=False)
    taps = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "shift_degree": 150}
    for extra in (
        {"tap_side": "hv", "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"},
        {"tap_side": "lv", "tap_pos": -1, "tap_step_percent": 1, "tap_step_degree": 30, "tap_changer_type": "Ratio"},
        {"tap_side": "hv", "tap_pos": 1, "tap_step_degree": 0.5, "tap_changer_type": "Ideal"},
        {},
    ):
        pp.create_transformer_from_parameters(net, 3, 40, 25, 115, 21, 0.3, 12, 14, 0.2, **taps, **extra)
    pp.create_switch(net, 40, 3, "t", closed=False)
    for low in (5, 9, 9):
        pp.create_transformer3w(net, 12, 42, low, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    net.trafo3w.loc[2, "in_service"] = False
    pp.create_switch(net, 42, 1, "t3", closed=False)
    pp.create_impedance(net, 5, 9, 0.02, 0.1, 10, gf_pu=0.001, bf_pu=0.01, gt_pu=0.002, bt_pu=0.03)
    for bus, mw in {40: 4, 41: 3, 42: 6, 5: 5, 52: 1, 9: 2, 60: 1}.items():
        pp.create_load(net, bus, mw, mw / 4)
    pp.create_sgen(net, 50, 1.5, scaling=0.5)
    pp.create_gen(net, 12, 9, 1.015)
    pp.create_shunt(net, 51, -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    pp.create_shunt(net, 42, -3, in_service=False)
    pp.create_ward(net, 3, 1, 0.5, 0.4, 0.3)
    return net


def with_equivalents():
    net = awkward()
    pp.create_xward(net, 42, 1, 0.5, 0.2, 0.1, 0.5, 6, 1.0)
    pp.create_dcline(net, 12, 3, 2, 1, 0.05, 1.015, 1.01)
    return net


def solved(net):
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-9, trafo_loading="power")
    return net


def phasors(table):
    return (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).to_numpy()


def metered(net, noise=1):
    """Noisy readings in pandapower's convention: consumption is positive, without shunts."""
    rng, rows, power = np.random.default_rng(1), [], 0.002 * net.res_ext_grid.p_mw.abs().max()
    drawn = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    for shunt in net.shunt.itertuples():
        drawn[shunt.bus] -= complex(*net.res_shunt.loc[shunt.Index, ["p_mw", "q_mvar"]])
    for name in ("ward", "xward"):
        for ward in net[name].itertuples():
            drawn[ward.bus] -= complex(*net[f"res_{name}"].loc[ward.Index, ["p_mw", "q_mvar"]])
            drawn[ward.bus] += complex(ward.ps_mw, ward.qs_mvar)
    for bus, vm in net.res_bus.vm_pu.dropna().items():
        rows += [("v", "bus", bus, vm, 0.004, None)]
        rows += [("p", "bus", bus, drawn[bus].real, power, None), ("q", "bus", bus, drawn[bus].imag, power, None)]
    for kind in ("line", "trafo", "trafo3w"):
        for index, flows in net[f"res_{kind}"][net[kind].in_service].iterrows():
            for side in SIDES[kind]:
                rows += [("p", kind, index, flows[f"p_{side}_mw"], power, side)]
                rows += [("q", kind, index, flows[f"q_{side}_mvar"], power, side)]
    table = pd.DataFrame(rows, columns=net.measurement.columns[1:]).assign(name=None)
    net.measurement = table.assign(value=table.value + noise * table.std_dev * rng.standard_normal(len(table)))
    return net


def check_model(net):
    """Our branches and shunts, at pandapower's voltages, give its flows and balance every bus."""
    grid = tieline.read_grid(solved(net))
    at = [grid.origin.bus_names[str(index)] for index in net.bus.index]
    voltage, names = np.zeros(len(grid.buses), complex), grid.branches.names.tolist()
    voltage[at] = np.nan_to_num(phasors(net.res_bus))
    ends, matrix = grid.branches.ends(), np.diag(grid.buses.shunt)
    np.add.at(matrix, (ends[:, :, None], ends[:, None, :]), grid.branches.admittances())
    for index, source in net.res_xward.iterrows():
        phasor = source.vm_internal_pu * np.exp(1j * np.radians(source.va_internal_degree))
        voltage[grid.bus_index[f"xward {index} source"]] = phasor
    inner = [bus for bus in grid.origin.inner if not voltage[bus] and matrix[bus, bus]]
    voltage[inner] = np.linalg.solve(matrix[np.ix_(inner, inner)], -matrix[inner] @ voltage)
    flows = grid.branches.flows(voltage) * grid.base_mva
    for kind, sides in SIDES.items():
        for end, side in enumerate(sides):
            rows = [names.index(f"{kind} {index}" + f" {side}" * (kind == "trafo3w")) for index in net[kind].index]
            theirs = (net[f"res_{kind}"][f"p_{side}_mw"] + 1j * net[f"res_{kind}"][f"q_{side}_mvar"]).fillna(0)
            np.testing.assert_allclose(flows[rows, min(end, 1)], theirs.to_numpy(complex), atol=1e-6)
    mismatch = voltage * (matrix @ voltage).conj() - grid.buses.generation + grid.buses.load
    assert np.abs(mismatch.real[(grid.buses.types < 3) & (voltage != 0)]).max() < 1e-7
    assert np.abs(mismatch.imag[(grid.buses.types < 2) & (voltage != 0)]).max(initial=0) < 1e-7


NETS = [awkward, with_equivalents, networks.example_simple]


@pytest.mark.parametrize("make", NETS)
def test_the_model_gives_pandapowers_power_flow(make):
    check_model(make())


def test_a_line_beside_a_closed_switch_keeps_its_charging():
    net = networks.example_simple()
    before = tieline.read_grid(net)
    pp.create_line_from_parameters(net, 3, 4, 2, 0.1, 0.1, 300, 1)
    grid = tieline.read_grid(net)
    mvar = (grid.buses.shunt.sum() - before.buses.shunt.sum()) * grid.base_mva
    assert mvar == pytest.approx(2j * np.pi * 50 * 600e-9 * 20**2)
    assert "line 4" in grid.origin.notes[0]


@pytest.fixture(scope="module")
def measured():
    return metered(solved(awkward()))


@pytest.mark.parametrize("make", [awkward, networks.example_simple])
def test_the_estimate_and_its_tables_are_pandapowers(make):
    theirs = metered(solved(make()))
    ours = copy.deepcopy(theirs)
    assert their_estimate(theirs, init="results", tolerance=1e-9)["success"]
    tieline.estimate_pandapower(ours)
    np.testing.assert_allclose(phasors(ours.res_bus_est), phasors(theirs.res_bus_est), rtol=0, atol=1e-6)
    for kind in SIDES:
        table, running = theirs[f"res_{kind}_est"], theirs[kind].in_service
        assert list(ours[f"res_{kind}_est"]) == list(table)
        np.testing.assert_allclose(ours[f"res_{kind}_est"][running], table[running].astype(float), atol=5e-3)


def test_exact_readings_give_back_the_power_flows_tables():
    net = metered(solved(awkward()), noise=0)
    tieline.estimate_pandapower(net, areas=2)
    apart = [7, 3, 12, 42, 5, 50, 51, 52, 9]
    np.testing.assert_allclose(net.res_bus_est.loc[apart], net.res_bus.loc[apart], atol=1e-5)
    assert net.res_bus_est.p_mw[[40, 41]].sum() == pytest.approx(7, abs=0.01)
    np.testing.assert_allclose(net.res_shunt_est.p_mw, net.res_shunt.p_mw, atol=1e-6)
    np.testing.assert_allclose(net.res_switch_est.loc[4], net.res_switch.loc[4], atol=1e-5)


def test_a_json_file_is_grid_and_measurements(measured, tmp_path):
    pp.to_json(measured, path := str(tmp_path / "net.json"))
    (areas := tmp_path / "areas.csv").write_text(measured.bus.zone.rename("area").rename_axis("bus").to_csv())
    grid = tieline.read_grid(path)
    measurements, partition = tieline.read_measurements(path, grid), resolve_areas(grid, areas)
    assert partition.of_bus[grid.bus_index["trafo3w 0 star"]] == partition.of_bus[grid.bus_index[12]]
    result = tieline.estimate(grid, measurements, partition)
    np.testing.assert_allclose(result.vm_pu, tieline.estimate_pandapower(copy.deepcopy(measured)).vm_pu, atol=1e-8)


def test_new_values_keep_pandapowers_sign():
    net = metered(solved(networks.example_simple()))
    net.measurement = net.measurement.query("element_type != 'bus' or element in (0, 5, 6)")
    grid = tieline.read_grid(net)
    estimator = tieline.Estimator(grid, tieline.read_measurements(net, grid))
    np.testing.assert_allclose(estimator.estimate(net.measurement.value).va_deg, estimator.estimate().va_deg)


def test_our_table_finds_branches_by_name_and_circuit(measured):
    grid = tieline.read_grid(measured)
    rows = [(7, "Feeder", "", ""), ("Bar 42", "trafo3w 0", "", ""), (41, "", 3, 2), (42, "line 6", "", "")]
    table = pd.DataFrame(rows, columns=["bus", "branch", "to_bus", "circuit"]).assign(type="p", value=1, std=1)
    meters = tieline.read_measurements(table, grid).meters
    assert grid.branches.names[meters.branch].tolist() == ["line 0", "trafo3w 0 mv", "trafo 1", "line 6"]
    assert grid.buses.labels[meters.bus].tolist() == [7, 42, 40, "line 6 to end"]


def test_reading_leaves_the_network_as_it_was(measured):
    before = pp.to_json(measured)
    tieline.read_measurements(measured, tieline.read_grid(measured))
    assert pp.to_json(measured) == before


def test_what_cannot_be_modelled_is_named(measured):
    net = copy.deepcopy(measured)
    pp.create_svc(net, 50, 1, -10, 1.0, 140)
    assert any(note.startswith("svc 0") for note in tieline.read_grid(net).origin.notes)
    pp.create_measurement(net, "p", "load", 4, 0.1, 0, check_existing=False)
    with pytest.raises(tieline.InputError, match="on a 'load' cannot be used"):
        tieline.read_measurements(net, tieline.read_grid(net))
    pp.create_tcsc(net, 7, 3, 1, -10, 5, 140)
    pp.create_impedance(net, 7, 3, 0.01, 0.1, 10, xtf_pu=0.2)
    with pytest.raises(tieline.InputError, match=r"(?s)tcsc 0 cannot.*impedance 1 differs"):
        tieline.read_grid(net)


def test_objects_in_a_json_file_are_never_made(measured, tmp_path, monkeypatch):
    (tmp_path / "own_controller.py").write_text("class Controller: ...")
    monkeypatch.syspath_prepend(tmp_path)
    stored, named = (
        json.loads(pp.to_json(measured)),
        {"_module": "own_controller", "_class": "Controller", "_object": "{}"},
    )
    buses = json.loads(stored["_object"]["bus"]["_object"])
    buses["data"][0][0] = stored["_object"]["extra"] = named
    stored["_object"]["bus"]["_object"] = json.dumps(buses)
    (path := tmp_path / "net.json").write_text(json.dumps(stored))
    assert len(tieline.read_grid(path).buses) == len(tieline.read_grid(measured).buses)
    assert "own_controller" not in sys.modules


def test_every_kind_of_load_counts_and_a_table_that_we_do_not_know_is_refused():
    net = networks.example_simple()
    pp.create_motor(net, 5, 0.4, 0.9, efficiency_percent=90, loading_percent=80)
    pp.create_storage(net, 6, 0.3, 1, q_mvar=0.1, scaling=0.5)
    pp.create_asymmetric_load(net, 6, 0.1, 0.2, 0.3, 0.05)
    pp.create_asymmetric_sgen(net, 2, 0.3, 0.1)
    check_model(net)
    assert [note.split()[0] for note in tieline.read_grid(net).origin.notes] == ["asymmetric_load", "asymmetric_sgen"]
    net["upfc"] = pd.DataFrame({"from_bus": [1], "to_bus": [2], "in_service": [True]})
    with pytest.raises(tieline.InputError, match="upfc 0 cannot be modelled"):
        tieline.read_grid(net)
