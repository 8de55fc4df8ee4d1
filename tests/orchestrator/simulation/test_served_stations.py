"""The simulator as IEC 104 stations, read by c104, by Wireshark and by `tieline channels`."""

import csv
import io
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pypowsybl as pp
import pytest
from pypower.api import case14, ppoption, runpf
from typer.testing import CliRunner

from support.c104_station import c104
from support.c37118_frames import until
from support.containers import require
from support.relay import HOST, Relay
from support.shift import METERS, scenes, write_table
from support.switchyards import positions
from support.wireshark import complaints, dissected
from tieline.errors import LinkError
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.read_options import AS_MARKED
from tieline_node.feeds import read_channel_map
from tieline_node.feeds.listing import channel_listing
from tieline_orchestrator.cli import app
from tieline_orchestrator.simulation.files import plan_from
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.serving import Serving

SERVING = Serving(rate=10, scan_seconds=0.1, iec104=True)


@contextmanager
def c104_client(port, points):
    """It is led step by step, as its own start-up may never ask for the data."""
    client = c104.Client()
    connection = client.add_connection(HOST, port, c104.Init.MUTED)
    station = connection.add_station(1)
    for point in points:
        station.add_point(point.channel, c104.Type.M_DP_NA_1 if point.meter == "breaker" else c104.Type.M_ME_NC_1)
    client.start()
    try:
        until(lambda: connection.is_connected)
        connection.unmute()
        until(lambda: not connection.is_muted)
        connection.interrogation(1, wait_for_response=False)
        yield station
    finally:
        client.stop()


def test_c104_and_wireshark_read_the_power_flow_and_a_command_is_refused(tmp_path):
    require(shutil.which("tshark"), "tshark is not installed")
    grid = read_grid("case14")
    grid, plan = plan_from(grid, str(write_table(tmp_path / "meters.csv", [scenes()["at first"]])), None, AS_MARKED)
    with LiveGrid(grid, plan, 1, Scenario(noise=1e-3), SERVING) as live:
        (served,) = live.devices
        with Relay(served.port) as cable, c104_client(cable.port, served.channels) as station:
            values = {point.meter: station.get_point(point.channel) for point in served.channels}
            until(lambda: all(values[name].value for name in METERS) and values["breaker"].value == c104.Double.ON)
            voltages = [values[f"v{bus}"].value for bus in range(1, 15)]
            assert values["tap"].value == pytest.approx(0.978)
            assert not station.add_point(9000, c104.Type.C_SC_NA_1).transmit(c104.Cot.ACTIVATION)
            until(lambda: sum(len(data) for _, data in cable.conversations[0]) > 4000)
    solved = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]
    np.testing.assert_allclose(voltages, solved, atol=1e-4)
    text = dissected(cable.conversations[0], "tcp", 2404, tmp_path)
    assert not complaints(text)
    assert set(re.findall(r"TypeId: (\w+)", text)) == {"C_IC_NA_1", "M_DP_NA_1", "M_ME_NC_1", "M_ME_TF_1", "C_SC_NA_1"}
    assert "UkTypeId" in text


def test_the_listing_of_stations_and_pmus_is_a_map_once_its_meters_are_filled_in(tmp_path):
    grid = read_grid("case30")
    with LiveGrid(grid, meter_plan(grid, "mixed", [0]), 2, Scenario(noise=0), SERVING) as live:
        pmu, first, second = live.devices
        addresses = pmu.address, first.address, f"iec104://{HOST}:{second.port}"
        listing = CliRunner().invoke(app, ["channels", *addresses, "--timeout=60"], catch_exceptions=False)
        with pytest.raises(LinkError, match="it does not know this common address"):
            CliRunner().invoke(app, ["channels", f"{first.address}9", "--timeout=60"], catch_exceptions=False)
    assert f"{len(second.channels)} points at common address 2." in listing.stderr
    rows = list(csv.DictReader(io.StringIO(listing.stdout)))
    assert (rows[-1]["signal"], rows[-1]["quality"]) == ("floating value", "good")
    for row, channel in zip(rows, [channel for device in live.devices for channel in device.channels], strict=True):
        row["meter"] = channel.meter
    with (tmp_path / "channels.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)
    assert read_channel_map(tmp_path / "channels.csv", grid, live.plan.meters) == live.devices


def test_a_substations_breakers_are_double_points_and_its_taps_step_positions():
    network = pp.network.create_four_substations_node_breaker_network()
    grid, plan = plan_from(read_grid(network), "stations", None)
    with LiveGrid(grid, plan, serving=SERVING) as live:
        _, listed = channel_listing(live.devices, 60)

    def readings(signal):
        return sorted(
            float(value) for kind, value in zip(listed["signal"], listed["reading"], strict=True) if kind == signal
        )

    assert readings("double point") == sorted(~network.get_switches().open)
    assert readings("step position") == sorted(position for _, position in positions(network))
