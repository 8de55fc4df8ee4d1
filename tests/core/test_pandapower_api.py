"""A script for pandapower's estimator runs with one line changed."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

import tieline
from tieline import estimate_pandapower as estimate

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas", "ignore::DeprecationWarning")
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def run(net, **options):
    pp.runpp(net, numba=False, **options)
    return net


def meter(net, *buses):
    for bus in buses:
        pp.create_measurement(net, "p", "bus", net.res_bus.p_mw[bus], 0.01, bus)
        pp.create_measurement(net, "q", "bus", net.res_bus.q_mvar[bus], 0.01, bus)
    return net


@pytest.fixture(scope="module")
def feeder():
    """A transformer from bus 0 to the passive bus 1, and a cable to the coupled bars 2 and 3. Bus 0 has a meter."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, va_degree=10)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 8, CABLE)
    pp.create_switch(net, 2, 3, "b")
    pp.create_loads(net, [2, 3], [0.5, 6], [0.1, 2])
    pp.create_measurement(run(net), "v", "bus", 1, 0.004, 0)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def check(net):
    columns = ["vm_pu", "va_degree"]
    np.testing.assert_allclose(net.res_bus_est[columns], net.res_bus[columns], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "wls_with_zero_constraint"},
        {"algorithm": "irwls", "estimator": "wls", "debug_mode": True},
        {"algorithm": "irwls", "estimator": "shgm", "a": 3},
        {"algorithm": "lp", "maximum_iterations": 5},
        {"algorithm": "opt", "estimator": "lav", "opt_method": "Newton-CG"},
        {"init": "slack", "calculate_voltage_angles": True},
    ],
)
def test_their_algorithms_and_keywords(net, caplog, options):
    result = estimate(meter(net, 0, 1, 2, 3), **options)
    check(net)
    assert result["success"] is True
    assert dict(result)["num_iterations"] == result.get("num_iterations") == result.iterations
    assert isinstance(result, tieline.Result)
    assert ("no shgm estimator" in caplog.text) == ("a" in options)


def test_lp_shrugs_off_a_gross_error(net):
    for bus, error in enumerate([0, 0.2, 0, 0]):
        pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[bus] + error, 0.004, bus)
    estimate(meter(net, 0, 1, 2, 3), "lp")
    check(net)


def test_angles_can_be_left_out(net):
    estimate(meter(run(net, calculate_voltage_angles=False), 1, 2, 3), calculate_voltage_angles=False)
    check(net)
    assert net.trafo.shift_degree[0] == 150


@pytest.mark.parametrize("choice", ["no_inj_bus", "auto", "zero_pwr_bus", [1], np.array([1])])
def test_zero_injections(net, choice):
    estimate(meter(net, 2, 3), zero_injection=choice)
    check(net)
    assert len(net.measurement) == 5


def test_a_metered_bus_or_an_idle_load_is_not_taken_for_passive(net):
    meter(net, 2, 3).load["in_service"] = False
    estimate(net, zero_injection="no_inj_bus")
    check(net)
    pp.create_load(net, 1, 0)
    with pytest.raises(UserWarning):
        estimate(net, zero_injection="no_inj_bus")
    assert estimate(net, zero_injection="zero_pwr_bus")["success"]


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "best"},
        {"algorithm": "af-wls"},
        {"algorithm": "irwls", "estimator": "qc"},
        {"init": "no"},
        {"zero_injection": "no"},
        {"zero_injection": [9]},
        {"fuse_buses_with_bb_switch": "no"},
    ],
)
def test_a_refusal_is_a_user_warning_too(net, options):
    with pytest.raises(UserWarning) as caught:
        estimate(meter(net, 1, 2, 3), **options)
    assert isinstance(caught.value, tieline.InputError)


def test_nothing_observable_raises(net):
    with pytest.raises(UserWarning, match="determine no"):
        estimate(net)
    net.measurement = net.measurement.assign(measurement_type="p")
    with pytest.raises(UserWarning, match="determine no"):
        estimate(net)
    assert net.res_bus_est.empty


@pytest.mark.parametrize("bars", [(2, 3), (2,), (3,)])
def test_bars_that_are_not_fused_get_their_own_power(net, bars):
    pp.create_shunt(net, 3, -0.5)
    run(net).res_bus.loc[3, "q_mvar"] -= net.res_shunt.q_mvar[0]
    estimate(meter(net, 0, 1, *bars), fuse_buses_with_bb_switch=None)
    np.testing.assert_allclose(net.res_bus_est, run(net).res_bus, atol=1e-5)
    estimate(net, fuse_buses_with_bb_switch=[3])
    assert net.res_bus_est.p_mw[[2, 3]].tolist() == pytest.approx([6.5, 0], abs=1e-5)


@pytest.mark.parametrize("bar", [2, 3])
def test_a_meter_on_one_of_two_coupled_bars_is_not_their_total(net, caplog, bar):
    result = estimate(meter(net, 0, 1, bar))
    check(net)
    assert result.objective < 1e-6
    assert f"bus {5 - bar} has a load or generator and no meter" in caplog.text


def test_a_total_can_be_declared_or_be_plain(net, tmp_path):
    def kept(text, **options):
        (path := tmp_path / "scada.csv").write_text(f"type,bus,value,std,coupled\nvm,0,1,0.01\n{text}\n")
        return len(tieline.read_measurements(path, tieline.read_grid(net), **options).meters) == 2

    assert not kept("p,2,-6.5,0.01")
    assert kept("p,2,-6.5,0.01,total")
    assert kept("p,3,-6.5,0.01", coupled="total")
    net.load["bus"] = 3
    assert kept("p,2,-6.5,0.01")
    assert not kept("p,2,0,0.01")


@pytest.mark.parametrize(
    "options", [{"trafo_model": "pi"}, {"consider_line_temperature": True}, {"switch_rx_ratio": 0.5}]
)
def test_user_pf_options_are_applied(net, tmp_path, options):
    net.trafo["i0_percent"], net.switch["z_ohm"] = 5.0, 0.5
    net.line[["temperature_degree_celsius", "alpha"]] = 80.0, 0.004
    before = run(net).res_bus.vm_pu.copy()
    pp.set_user_pf_options(net, **options)
    pp.to_json(meter(run(net), 1, 2, 3), path := str(tmp_path / "net.json"))
    grid = tieline.read_grid(path)
    assert (net.res_bus.vm_pu - before).abs().max() > 1e-5
    np.testing.assert_allclose(tieline.estimate(grid, tieline.read_measurements(path, grid)).vm_pu, net.res_bus.vm_pu)


def test_other_user_pf_options_are_named(net):
    pp.set_user_pf_options(net, neglect_open_switch_branches=True, enforce_q_lims=True, max_iteration=5)
    origin = tieline.read_grid(net).origin
    assert [note.split(":")[0] for note in (*origin.notes, *origin.power_flow_notes)] == [
        "user_pf_options neglect_open_switch_branches=True",
        "user_pf_options enforce_q_lims",
    ]


def test_a_file_of_pandapower_1_is_read_in_its_units(tmp_path):
    def table(*rows):
        return {name: {str(at): row[name] for at, row in enumerate(rows)} for name in rows[0]}

    bus = {"name": None, "vn_kv": 20.0, "type": "b", "zone": None, "in_service": True}
    own = {"name": None, "in_service": True}
    line = {"from_bus": 0, "to_bus": 1, "length_km": 2.0, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.4, "c_nf_per_km": 0.0}
    stored = {
        "bus": table(bus, bus),
        "ext_grid": table(own | {"bus": 0, "vm_pu": 1.0, "va_degree": 0.0}),
        "line": table(own | line | {"imax_ka": 0.4, "df": 1.0, "parallel": 1, "type": "cs", "std_type": None}),
        "load": table(own | {"bus": 1, "p_kw": 500.0, "q_kvar": 100.0, "sn_kva": None, "scaling": 1.0, "type": None}),
        "version": 1.2,
        "f_hz": 50.0,
        "sn_kva": 1000.0,
    }
    (path := tmp_path / "old.json").write_text(json.dumps(stored))
    grid = tieline.read_grid(path)
    assert grid.buses.load[1] * grid.base_mva == pytest.approx(0.5 + 0.1j)
    assert grid.branches.impedance[0] * 20**2 / grid.base_mva == pytest.approx(0.4 + 0.8j)
    path.write_text(json.dumps(stored | {"bus": {"name": {"first": "A"}}}))
    with pytest.raises(tieline.InputError, match="too old"):
        tieline.read_grid(path)
