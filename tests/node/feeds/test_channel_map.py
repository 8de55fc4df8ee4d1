"""Reading channel maps and addresses."""

from dataclasses import replace

import numpy as np
import pytest

from support.small_area import small_area
from tieline.errors import InputError
from tieline_node.feeds import Channel, Device, FeedsConfig, read_channel_map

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
