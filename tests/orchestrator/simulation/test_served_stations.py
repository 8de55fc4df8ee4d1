"""The simulator as IEC 104 stations, read by c104, by Wireshark and by `tieline channels`."""

import csv
import io
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf
from typer.testing import CliRunner

from support.c104_station import c104
from support.c37118_frames import until
from support.containers import require
from support.relay import HOST, Relay
from support.shift import METERS, scenes, write_table
from support.wireshark import complaints, dissected
from tieline.errors import LinkError
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.read_options import AS_MARKED
from tieline_node.feeds import read_channel_map
from tieline_orchestrator.cli import app
from tieline_orchestrator.simulation.files import plan_from
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.serving import Serving

SERVING = Serving(rate=10, scan_seconds=0.1, iec104=True)


@contextmanager
def c104_client(port):
    client = c104.Client()
    station = client.add_connection(HOST, port, c104.Init.INTERROGATION).add_station(1)

    def found(client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type) -> None:
        station.add_point(io_address, point_type)

    client.on_new_point(found)
    client.start()
    try:
        yield station
    finally:
        client.stop()


def test_c104_and_wireshark_read_the_power_flow_and_a_command_is_refused(tmp_path):
    require(shutil.which("tshark"), "tshark is not installed")
    grid = read_grid("case14")
    lines = write_table(tmp_path / "meters.csv", [scenes()["at first"]]).read_text().splitlines()
    (tmp_path / "meters.csv").write_text("\n".join(lines[:-1]))
    plan = plan_from(grid, str(tmp_path / "meters.csv"), None, AS_MARKED)
    with LiveGrid(grid, plan, 1, Scenario(noise=1e-3), SERVING) as live:
        (served,) = live.devices
        with Relay(served.port) as cable, c104_client(cable.port) as station:
            until(lambda: len(station.points) == len(METERS) - 1)
            values = {point.meter: station.get_point(point.channel) for point in served.channels}
            until(lambda: values["v14"].value and values["breaker"].value == c104.Double.ON)
            voltages = [values[f"v{bus}"].value for bus in range(1, 15)]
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
