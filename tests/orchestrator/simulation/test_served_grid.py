"""The live simulator, as our own client, Wireshark and the command line see it."""

import csv
import io
import math
import re
import shutil
import signal
import socket
import struct
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf
from typer.testing import CliRunner

from support.c37118_frames import COMMAND, frame, until
from support.commands import command
from support.wireshark import complaints, dissected
from tieline.area import split
from tieline.arrays import wrapped
from tieline.errors import InputError, LinkError
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.measurement_table import read_measurements
from tieline_node.feeds import Feeds, FeedsConfig, read_channel_map, share_of
from tieline_node.feeds.c37118.listing import look_at
from tieline_orchestrator.cli import app
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.serving import Numbers, Serving, Transport

PATIENT = {"max_skew": 600, "window": 30}


def whole_frame(feeds):
    return until(lambda: [found for found in feeds.take(0.1) if not np.isnan(found.frame.values).any()])[-1].frame


@pytest.mark.parametrize(
    ("name", "serving", "deviations"),
    [
        ("case30", Serving(), 1e-3),
        ("case14", Serving(transport=Transport.UDP, numbers=Numbers.FLOAT_RECTANGULAR, single=True), 1e-3),
        ("case30", Serving(rate=25, nominal_hz=50, numbers=Numbers.INT_POLAR), 0.1),
    ],
)
def test_each_area_receives_its_own_readings_through_the_written_tables(name, serving, deviations, tmp_path):
    grid = read_grid(name)
    with ExitStack() as stack:
        live = stack.enter_context(LiveGrid(grid, None, 2, Scenario(3, drift=0.01), serving, remember=10_000))
        live.write(tmp_path)
        table = read_measurements(tmp_path / "measurements.csv", grid)
        devices = read_channel_map(tmp_path / "channels.csv", grid, table.meters)
        config, streams = FeedsConfig(period=1 / serving.rate, devices=devices, **PATIENT), []
        for area in split(grid, table.meters, live.partition):
            recorded = [recorded.take(area.meters.rows) for recorded in table.frames]
            with Feeds(share_of(config, area), area, recorded) as feeds:
                found, streams = whole_frame(feeds), streams + list(feeds.counters.devices)
            sent = live.sent(found.time).frame.take(area.meters.rows)
            assert np.abs(wrapped(found.values - sent.values) / sent.stds).max() < deviations
            assert found.stds == pytest.approx(sent.stds)
    assert streams == [device.address for device in devices]
    assert len(streams) == (4 if serving.single else 2)


def test_off_nominal_frequency_turns_all_angles_and_a_meter_can_be_spoiled():
    grid = read_grid("case14")
    with LiveGrid(grid, scenario=Scenario(noise=0), serving=Serving(off_nominal_hz=-0.5)) as live:
        (area,) = split(grid, live.plan.meters, live.partition)
        with Feeds(
            FeedsConfig(period=1 / 60, devices=live.devices, **PATIENT), area, live.measurements.frames
        ) as feeds:
            first = whole_frame(feeds)
            live.spoil("m1", 30)
            later = until(lambda: (found := whole_frame(feeds)).values[0] > first.values[0] + 0.01 and found)
        turn = -math.pi * round(60 * (later.time - first.time).total_seconds()) / 60
        expected = np.where(area.meters.types % 2, turn, 0) + 0.03 * (area.meters.ids == "m1")
        assert np.abs(wrapped(later.values - first.values - expected)).max() < 1e-6
        assert live.truth(first.time)[area.meters.bus[0]] == pytest.approx(first.values[:2], abs=1e-6)


def test_an_area_too_large_for_one_configuration_frame_gets_several_streams(monkeypatch):
    monkeypatch.setattr("tieline_orchestrator.simulation.devices._LARGEST_CFG2", 600)
    monkeypatch.setattr("tieline_orchestrator.simulation.device_server._LARGEST_DATAGRAM", 200)
    with LiveGrid(read_grid("case30")) as live:
        views = [look_at(device, 60) for device in live.devices]
    assert len(views) > 1
    assert sum(len(view.data.magnitudes) for view in views) == len(live.plan.meters) // 2
    assert views[0].configuration.pmus[0].phasors[0].component == 1


def test_the_channel_listing_is_a_map_once_its_meters_are_filled_in(tmp_path):
    grid = read_grid("case30")
    with LiveGrid(grid, meter_plan(grid, "pmu", [0]), scenario=Scenario(noise=0)) as live:
        (device,) = live.devices
        listing = CliRunner().invoke(app, ["channels", device.address, "--timeout", "60"], catch_exceptions=False)
        with pytest.raises(LinkError, match="ID code"):
            look_at(device.model_copy(update={"id_code": 9}), 0.3)
    rows = list(csv.DictReader(io.StringIO(listing.stdout)))
    assert (rows[0]["station"], rows[0]["reading"]) == ("BUS 1", f"{135e3 / math.sqrt(3):.7g} V")
    filled = [line if not index else f"m{index}{line}" for index, line in enumerate(listing.stdout.splitlines())]
    (path := tmp_path / "channels.csv").write_text("\n".join(filled))
    assert read_channel_map(path, grid, live.plan.meters) == (device,)


def test_a_port_in_use_is_named():
    with LiveGrid(grid := read_grid("case14")) as first, pytest.raises(InputError, match="address already in use"):
        LiveGrid(grid, serving=Serving(port=first.devices[0].port)).__enter__()


def test_the_command_serves_until_it_is_told_to_stop(tmp_path):
    arguments = command("simulate", "case14", "--serve", "--port", 0, "--out", tmp_path)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            grid = read_grid("case14")
            meters = read_measurements(tmp_path / "measurements.csv", grid).meters
            (device,) = read_channel_map(tmp_path / "channels.csv", grid, meters)
            assert (device.address, look_at(device, 60).data.frequencies[0]) == (address, pytest.approx(60.02))
            process.send_signal(signal.SIGTERM)
            assert (process.wait(60), "Sent" in process.stderr.read()) == (0, True)
        finally:
            process.kill()


def conversation(device, requests):
    """(whether it is the device's, frame) for each request and its answer, and then three data frames."""
    kind, frames = socket.SOCK_STREAM if device.protocol == "tcp" else socket.SOCK_DGRAM, []
    with socket.socket(type=kind) as sock:
        sock.settimeout(60)
        sock.connect((device.host, device.port))
        with sock.makefile("rb", 1 << 17) as file:
            for what in (*requests, 2):
                frames.append((False, frame(COMMAND, struct.pack(">H", what), device.id_code)))
                sock.send(frames[-1][1])
                for _ in range(3 if what == 2 else 1):
                    head = file.read(4)
                    frames.append((True, head + file.read(int.from_bytes(head[2:]) - 4)))
    return frames


@pytest.mark.skipif(not shutil.which("tshark"), reason="Wireshark's tshark is not installed")
@pytest.mark.parametrize(("numbers", "transport"), list(zip(Numbers, [*Transport, *reversed(Transport)], strict=True)))
def test_wireshark_reads_the_power_flow_from_our_frames_without_complaint(numbers, transport, tmp_path):
    grid, serving = read_grid("case30"), Serving(numbers=numbers, transport=transport, off_nominal_hz=0)
    with LiveGrid(grid, meter_plan(grid, "pmu", [1, 9]), 1, Scenario(noise=0), serving) as live:
        frames = conversation(live.devices[0], (3, 4, 6, 5)) + conversation(live.devices[0], (6,))
    text = dissected(frames, transport, 4712 if transport == "tcp" else 4713, tmp_path)
    assert not complaints(text)
    assert len(re.findall(r"Synchrophasor Protocol, .* \[correct\]", text)) == len(frames)
    found = np.array(re.findall(r'Phasor #1: "V *", +(\S+)V ∠ *(\S+)°', text), float)
    solved = runpf(case30(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][[1, 9]]
    assert found[:, 0] == pytest.approx(np.tile(solved[:, 7] * 135e3 / math.sqrt(3), 6), rel=1e-4)
    assert found[:, 1] == pytest.approx(np.tile(solved[:, 8], 6), abs=0.005)
