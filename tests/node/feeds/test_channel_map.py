"""Reading channel maps and addresses."""

from dataclasses import replace

import numpy as np
import pytest

from support.small_area import small_area
from tieline.errors import InputError
from tieline_node.feeds import Channel, Device, FeedsConfig, Point, read_channel_map

HEADER = "meter,address,pmu,channel,type,base,shift_deg\n"


def read(tmp_path, rows, grid=None):
    (path := tmp_path / "map.csv").write_text(HEADER + rows)
    area = small_area()[0]
    return read_channel_map(path, grid or area.grid, area.meters)


def test_rows_gather_by_device_however_its_address_is_spelled(tmp_path):
    rows = "vm,pdc/60,61,VA,vm,,\n,pdc/60,61,VB,vm,,\nia,udp://[::1]/2,,#4,,,180\nva,TCP://PDC:4712/60,61,VA,,,\n"
    first, second = read(tmp_path, rows)
    assert (first.address, [channel.meter for channel in first.channels]) == ("tcp://pdc:4712/60", ["vm", "va"])
    assert (second.address, second.channels) == (
        "udp://[::1]:4713/2",
        (Channel(meter="ia", channel="#4", shift_deg=180),),
    )
    config = FeedsConfig(devices=(first, second))
    assert FeedsConfig.model_validate_json(config.model_dump_json()) == config


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (",pdc/1,,V,,,\n", "no row names a meter"),
        ("vmm,pdc/1,,V,,,\n", "line 2: there is no meter 'vmm'"),
        ("vm,pdc/1,,V,,,\nvm,pdc/1,,W,,,\n", "line 3: meter vm already has a channel, on line 2"),
        ("vm,pdc/1,,V,va,,\n", "line 2: the row is for a va reading, but meter vm reads vm"),
        ("vm,pdc/1,,,,,\n", "line 2: meter vm has no channel"),
        ("vm,pdc:4712,,V,,,\n", "line 2: .* lacks the stream's ID code"),
        ("vm,pdc/1,1.5,V,,,\n", "line 2: pmu is 1.5"),
        ("vm,pdc/1,,V,,0,\n", "line 2: base is 0.0, but it cannot be 0"),
        ("vm,pdc/1,,V,,,30\n", "line 2: .*shift_deg is for angles"),
        ("ia,pdc/1,,V,,-1,\n", "line 2: .*use shift_deg 180"),
        ("im,pdc/1,,V,,-250,\n", "line 2: .*use shift_deg 180"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, rows)


@pytest.mark.parametrize(
    ("heading", "meant"), [("shift_degs", "shift_deg"), ("Shift", "shift_deg"), ("bse", "base"), ("station", None)]
)
def test_a_misspelled_column_is_pointed_out(tmp_path, caplog, heading, meant):
    (path := tmp_path / "map.csv").write_text(f"meter,address,channel,{heading}\nia,pdc/1,I,180\n")
    area = small_area()[0]
    read_channel_map(path, area.grid, area.meters)
    warning = f"warning: {path}: column {heading!r} is skipped. If it means {meant}, call it that."
    assert caplog.messages == [warning] * bool(meant)


def test_two_meters_on_one_channel_are_pointed_out(tmp_path, caplog):
    read(tmp_path, "vm,pdc/1,,V,,,\nva,pdc/1,,V,,,\nkv,pdc/2,,V,,,\n")
    assert not caplog.messages
    read(tmp_path, "vm,pdc/1,,V,,,\nkv,pdc/1,,v,,,\n")
    assert caplog.messages == [f"warning: {tmp_path / 'map.csv'}, line 3: meter kv has the same channel as meter vm."]


def test_a_grid_without_base_voltages_needs_a_base_in_the_map(tmp_path):
    grid = small_area()[0].grid
    grid = replace(grid, buses=replace(grid.buses, base_kv=np.zeros(2)))
    with pytest.raises(InputError, match="needs the base kV of bus 1"):
        read(tmp_path, "vm,pdc/1,,V,,,\n", grid)
    assert read(tmp_path, "vm,pdc/1,,V,,63500,\n", grid)[0].channels[0].base == 63500


@pytest.mark.parametrize(
    "address",
    ["http://pdc/1", "pdc:99999/1", "pdc/70000", "pdc/one", "/1", "pdc/1?speed=9", "pdc/1?cfg=1", "[::1/1", ""],
)
def test_bad_addresses(address):
    with pytest.raises(InputError, match="is not a device's address"):
        Device.parse(address)


def test_an_address_with_options_reads_back():
    assert Device.parse(address := "tcp://pdc:5000/3?data_port=4714&cfg=2").address == address


POINTS = "meter,address,channel,base,scale,offset,shift_deg\n"


def test_points_and_pmu_channels_share_a_map_and_a_node_json(tmp_path):
    rows = "p,IEC104://RTU/7?standby=[::1]&t3=20,4001.0,,0.1,-5,0\nvm,pdc/60,V,,1,0,\n"
    rows += "switch,iec104://rtu:2404/7?t3=20.0&standby=[::1]:2404,12,-1,,,\n"
    (path := tmp_path / "map.csv").write_text(POINTS + rows)
    station, pmu = read_channel_map(path, small_area()[0].grid, small_area()[0].meters)
    assert station.address == "iec104://rtu:2404/7?standby=[::1]:2404&t3=20"
    assert station.channels == (
        Point(meter="p", channel=4001, scale=0.1, offset=-5),
        Point(meter="switch", channel=12, base=-1),
    )
    config = FeedsConfig(devices=(station, pmu))
    assert FeedsConfig.model_validate_json(config.model_dump_json()) == config


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("p,iec104://rtu,1,,,,", "line 2: the station at rtu:2404 lacks its common address"),
        ("p,iec104://rtu/0,1,,,,", "line 2: .*common_address is '0'"),
        ("p,iec104://rtu/1?backup=b,1,,,,", "line 2: .*the only options are standby"),
        ("p,iec104://rtu/1?standby=iec104://b,1,,,,", "line 2: .*HOST or HOST:PORT"),
        ("p,iec104://rtu/1,P1,,,,", "line 2: channel is 'P1', but a point's is its information object address"),
        ("p,iec104://rtu/1,4.000,,,,", "line 2: channel is '4.000'"),
        ("p,iec104://rtu/1,16777216,,,,", "line 2: channel is '16777216'"),
        ("p,iec104://rtu/1,1,2,3,,", "line 2: meter p has a base and a scale"),
        ("p,iec104://rtu/1,1,,0,,", "line 2: scale is 0.0, but it cannot be 0"),
        ("p,iec104://rtu/1,1,,,,30", "line 2: meter p has a shift_deg, which only PMU channels take"),
        ("p,pdc/1,P,,2,,\nvm,iec104://rtu/1,1,,,,", "line 2: meter p has a scale, which only IEC 104 points take"),
        ("va,iec104://rtu/1,1,,,,", "line 2: meter va reads an angle"),
        ("switch,iec104://rtu/1,1,,-1,,", "line 2: .*A base of -1 inverts it"),
        ("p,iec104://rtu/1,1,,,,\nvm,iec104://rtu/2?standby=b,1,,,,", "line 3: .*share a connection"),
    ],
)
def test_a_faulty_point_is_named(tmp_path, rows, message):
    (path := tmp_path / "map.csv").write_text(POINTS + rows)
    with pytest.raises(InputError, match=message):
        read_channel_map(path, small_area()[0].grid, small_area()[0].meters)


def test_a_map_of_pmus_with_its_own_column_scale_is_read_as_ever(tmp_path, caplog):
    (path := tmp_path / "map.csv").write_text(POINTS + "vm,pdc/1,V,,1:2000,,")
    (pmu,) = read_channel_map(path, small_area()[0].grid, small_area()[0].meters)
    assert pmu.channels == (Channel(meter="vm", channel="V"),)
    assert "column scale is for IEC 104 points, and is skipped" in caplog.text
