"""What the warnings say of a small substation with a tap changer, whose loads have meters of their own."""

import pandapower as pp
import pandas as pd
import pytest

import tieline

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def estimated(*, tap_reading, low_voltage_error=0.0, **settings):
    net = pp.create_empty_network()
    high, *low = (pp.create_bus(net, kv) for kv in (110, 20, 20, 20))
    pp.create_ext_grid(net, high, 1.02)
    pp.create_transformer(net, high, low[0], "25 MVA 110/20 kV", tap_pos=-2, name="T1")
    for bus in low[1:]:
        pp.create_line(net, low[0], bus, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
        pp.create_load(net, bus, 5, 1.5)
    pp.runpp(net, numba=False)
    rows = [{"id": "tap", "type": "tap", "element": "T1", "value": tap_reading}]
    for bus, value in net.res_bus.vm_pu.items():
        error = low_voltage_error * (bus == low[1])
        rows += [{"id": f"V{bus}", "type": "vm", "bus": str(bus), "value": value + error, "std": 0.002}]
    for at, line in net.res_line.iterrows():
        for kind, flow, load in (("p", line.p_from_mw, 5), ("q", line.q_from_mvar, 1.5)):
            both = {"type": kind, "std": 0.05}
            rows += [both | {"id": f"{kind}-line{at}", "bus": str(low[0]), "branch": f"line {at}", "value": flow}]
            rows += [both | {"id": f"{kind}-load{at}", "element": f"load {at}", "value": load}]
    grid = tieline.read_grid(net)
    return tieline.estimate(grid, tieline.read_measurements(pd.DataFrame(rows), grid), zero_injections=True, **settings)


def test_loads_that_read_their_consumption_are_not_said_to_have_the_wrong_sign():
    warnings = " ".join(estimated(tap_reading=-2, low_voltage_error=0.05).warnings)
    assert "fails the chi-square test" in warnings
    assert "wrong sign" not in warnings


def test_a_voltmeter_that_cannot_be_told_from_the_tap_is_not_blamed_alone():
    result = estimated(tap_reading=0, bad_data=True)
    assert result.bad_data == ["V0"]
    assert any("cannot tell whether the fault is in meter V0 or in the" in text for text in result.warnings)
