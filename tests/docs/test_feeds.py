"""The examples of IEC 104 and MQTT."""

import csv
import json
import shutil
import time

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

from docs.pages import Block, shown
from docs.test_live import complete_estimates
from support.c104_station import c104_server
from support.cases import CASES, read_rows
from support.mosquitto import Mosquitto
from support.running import eventually
from tieline_node.feeds import Feeds
from tieline_orchestrator.bundles import read_bundles

METERS = "id,type,bus,branch,value,std\nload-14,p,14,,,1\nbus14-vm,vm,14,,,0.004\nline7-cb,status,4,7,,\n"


@pytest.mark.faults
@shown(block=Block("feeds.md#iec-104-stations"))
def test_simulated_stations(terminal, block):
    simulate, channels, split, up = block
    with terminal.running(simulate) as simulator:
        first, _ = (simulator.stdout.readline().strip() for _ in range(2))
        listed = terminal.run(channels.replace("iec104://127.0.0.1:2404/1", first)).stdout.splitlines()
        terminal.run(split)
        with terminal.running(up):
            estimates = complete_estimates(terminal.folder / "site")
    mapped = [row["channel"] for row in terminal.rows("sim/channels.csv") if row["address"] == first]
    assert [row["channel"] for row in csv.DictReader(listed)] == mapped
    solved = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]
    for area, estimate in estimates:
        assert estimate.state[: area.own, 0] == pytest.approx(solved[area.grid.buses.rows[: area.own]], abs=0.01)


@shown(block=Block("feeds.md#iec-104-stations", 2))
def test_a_stations_map(terminal, block):
    (terminal.folder / "meters.csv").write_text(METERS)
    with c104_server() as peer:
        for point in [(4001, "M_ME_NB", 482), (4002, "M_ME_NA", 8192), (12, "M_DP_NA", 2)]:
            peer.add(1, *point)
        here = f"127.0.0.1:{peer.port}"
        (terminal.folder / "map.csv").write_text(
            block.text.replace("rtu.example:2404", here).replace("rtu-b.example", here)
        )
        terminal.run("tieline split case14 meters.csv --live --channels map.csv --rate 50 --out site")
        (bundle,) = read_bundles(terminal.folder / "site")
        with Feeds(bundle.config.feeds, bundle.area, bundle.frames()) as feeds:
            np.testing.assert_allclose(feeds.take(60)[0].frame.values, [-0.482, 1.05, 1])


@pytest.mark.faults
@shown(
    split=Block("feeds.md#mqtt"),
    scan=Block("feed-formats.md#scans"),
    estimate=Block("feed-formats.md#estimates-as-json"),
)
def test_scans_in_and_estimates_out(terminal, split, scan, estimate):
    others = read_rows(CASES / "ieee14-ring" / "measurements.csv")
    lines = [",".join(row[name] for name in ("id", "type", "bus", "branch", "value", "std")) for row in others]
    (terminal.folder / "meters.csv").write_text(METERS.replace("14,,,1", "3,,,1") + "\n".join(lines))
    message, shown_estimate = json.loads(scan.text), json.loads(estimate.text)
    message["readings"] += [{"id": row["id"], "value": float(row["value"])} for row in others]
    with Mosquitto(terminal.folder, secure=True) as broker, broker.client("grid/1/estimate") as client:
        (line,) = split
        terminal.run(
            line.replace("mqtts://broker.example:8883", broker.address),
            "--node=mqtt.tables=state,flows,violations,residuals",
        )
        shutil.copy(broker.ca_file, terminal.folder / "site/area-1/ca.pem")
        shutil.copy(broker.login_file, terminal.folder / "site/area-1/login")

        def answered():
            client.publish("grid/1/scans", json.dumps(message | {"time": time.time()}))
            time.sleep(0.2)
            return client.received

        with terminal.running("tieline-node run site/area-1"):
            sent = eventually(answered)[0]
    assert [row["value"] for row in sent.pop("residuals")[:3]] == [pytest.approx(-48.2), None, 1]
    assert {key: type(value) for key, value in sent.items()} == {
        key: type(value) for key, value in shown_estimate.items()
    }
    row, (shown_row,) = sent["state"][-1], shown_estimate["state"]
    assert {key: type(value) for key, value in row.items()} == {key: type(value) for key, value in shown_row.items()}
