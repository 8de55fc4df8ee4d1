"""Real nodes on another IEC 104 implementation and on a real broker equal the estimate from a file."""

import csv
import json
import re
import shutil
import time
from contextlib import ExitStack
from datetime import datetime
from itertools import cycle, pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest

from support.c104_station import c104_server
from support.cases import column, read_rows
from support.commands import tieline_cli
from support.company_folders import write_operators
from support.containers import require
from support.mosquitto import PASSWORD, USER, Mosquitto
from support.operators import init, peer_all
from support.relay import Relay
from support.running import eventually
from support.shift import AREAS, METERS, NEUTRAL, STEP, from_a_file, scenes, write_areas, write_table
from support.switchyards import gap, readings, solve, stepped_at_random, switched_at_random
from support.wireshark import complaints, dissected
from tieline.formats.results.files import TABLES
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.runtimes.live import LiveNodes

pytestmark = pytest.mark.faults
COMMON = {"north": 1, "south": 300}
MEASURED = cycle(("M_ME_NC", "M_ME_NB", "M_ME_NA", "M_ME_TF", "M_ME_TE", "M_ME_TD"))
TYPES = {name: {"breaker": "M_DP_TB", "tap": "M_ST_NA"}.get(name) or next(MEASURED) for name in METERS}
POINTS = {name: (COMMON[AREAS[meter.bus]], 70_000 + at) for at, (name, meter) in enumerate(METERS.items())}
TOLERANCE = 1e-7  # in pu and degrees


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    found = from_a_file(tmp_path_factory.mktemp("file"))
    assert all(np.abs(one - other).max() > 1000 * TOLERANCE for one, other in pairwise(found.values()))
    return found


def split(folder, *options):
    table = write_table(folder / "meters.csv", [scenes()["at first"]])
    arguments = "case14", table, "--areas", write_areas(folder / "areas.csv"), "--live", "--rate=5", *options
    tieline_cli("split", *arguments, "--out", folder / "site")
    return read_bundles(folder / "site")


def scale_and_offset(name):
    """Of a point's value on the wire, as the channel map has them."""
    step = METERS[name].step
    scales = {"M_ME_NB": step, "M_ME_TE": step, "M_ME_NA": step * 32768, "M_ME_TD": step * 32768, "M_ST_NA": STEP}
    return scales.get(TYPES[name], ""), NEUTRAL if name == "tap" else ""


def on_the_wire(name, value):
    if name in ("breaker", "tap"):
        return value + 1 if name == "breaker" else round((value - NEUTRAL) / STEP)
    return value if TYPES[name] in ("M_ME_NC", "M_ME_TF") else round(value / METERS[name].step)


def metric(nodes, area, sample):
    return float(re.search(rf"^{re.escape(sample)} (.*)", nodes.get(area, "/metrics")[1], re.MULTILINE)[1])


def state_of(subscriber, bundles, health="complete"):
    """The (vm_pu, va_deg) of the first frame from now on that both areas publish."""
    since, frames = time.time(), {}
    while time.time() < since + 120:
        one = subscriber.receive(1)
        if one and one.health == health and (estimate := one.report.estimate).frame.seconds > since:
            frame = frames.setdefault(estimate.frame.time, {})
            frame[one.area] = estimate.state * [1, 180 / np.pi]
            if len(frame) == len(bundles):
                return np.vstack([frame[bundle.area.name][: bundle.area.own] for bundle in bundles])
    raise AssertionError(f"no {health} frame came")


def settles_on(expected, scene, state):
    """Reports take a moment to arrive. The frames after that must stay there."""
    errors = []
    eventually(
        lambda: errors.append(np.abs(state() - expected[scene]).max()) or errors[-1] < TOLERANCE or len(errors) > 50
    )
    errors = [errors[-1], np.abs(state() - expected[scene]).max()]
    assert max(errors) < TOLERANCE, scene


def test_nodes_on_c104_equal_the_file_and_wireshark_finds_only_listening(expected, tmp_path):
    require(shutil.which("tshark"), "tshark is not installed")
    with ExitStack() as stack:
        peers = {common: stack.enter_context(c104_server()) for common in COMMON.values()}
        cables = {common: stack.enter_context(Relay(peer.port)) for common, peer in peers.items()}
        with (tmp_path / "channels.csv").open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["meter", "address", "channel", "scale", "offset"])
            for name, (common, point) in POINTS.items():
                peers[common].add(common, point, TYPES[name], on_the_wire(name, scenes()["at first"][0][name]))
                address = f"iec104://127.0.0.1:{cables[common].port}/{common}?t3=1"
                table.writerow([name, address, point, *scale_and_offset(name)])
        bundles = split(tmp_path, "--channels", tmp_path / "channels.csv", "--node=feeds.scada_hold=0")
        nodes = stack.enter_context(LiveNodes(bundles))
        subscriber = stack.enter_context(nodes.subscriber())
        nodes.wait_ready()
        for scene, (values, invalid) in scenes().items():
            if is_cut := scene == "changes during a cut":
                cables[1].cut()
                assert np.isfinite(state_of(subscriber, bundles, "degraded")[5:]).all()
            for name, (common, point) in POINTS.items() if scene != "at first" else ():
                qualities, report = ["Invalid"] * (name in invalid), not (is_cut and common == 1)
                peers[common].set(common, point, on_the_wire(name, values[name]), *qualities, report=report)
            cables[1].mend()
            settles_on(expected, scene, lambda: state_of(subscriber, bundles))
        counts = [
            metric(nodes, "north", f'tieline_feed_events_total{{event="{event}"}}')
            for event in ("flagged", "reconnections", "damaged")
        ]
        assert counts == [1, 1, 0]

    conversations = [record for cable in cables.values() for record in cable.conversations]
    texts = [dissected(record, "tcp", 2404, tmp_path) for record in conversations]
    assert len(texts) == 3
    assert not complaints("".join(texts))
    assert {"TESTFR act", "STARTDT act"} <= set(re.findall(r"UType: (\w+ \w+)", "".join(texts)))
    for record in conversations:
        ours = dissected([part for part in record if not part[0]], "tcp", 2404, tmp_path)
        assert re.findall(r"TypeId: (\w+)", ours) == ["C_IC_NA_1"]


def milliseconds(message):
    return round(1000 * datetime.fromisoformat(message["time"]).timestamp())


def json_rows(client):
    """The state of the first frame from now on that both areas send to the broker."""
    client.received.clear()
    since = time.time()

    def frame():
        frames = {}
        for one in list(client.received):
            if one["health"] == "complete" and milliseconds(one) > 1000 * since:
                frames.setdefault(one["time"], []).append(one)
        return next((found for found in frames.values() if len(found) == 2), None)

    return [row for one in eventually(frame) for row in one["state"]]


def json_state(client):
    rows = sorted(json_rows(client), key=lambda row: int(row["bus"]))
    return np.array([[row["vm_pu"], row["va_deg"]] for row in rows])


def scan(values, invalid=()):
    quality = dict.fromkeys(invalid, "invalid")
    return json.dumps(
        {"readings": [{"id": name, "value": value, "quality": quality.get(name)} for name, value in values.items()]}
    )


def test_nodes_on_mosquitto_equal_the_file_through_a_restart_of_the_broker(expected, tmp_path):
    with Mosquitto(tmp_path, secure=True) as broker, broker.client("estimates/+") as client:
        topics = "--mqtt", broker.address, "--mqtt-scans=scada/#", "--mqtt-estimates=estimates/{area}"
        bundles = split(tmp_path, *topics, f"--node=mqtt.ca_file={broker.ca_file}", "--node=feeds.scada_hold=600")
        logins = {
            "north": {"TIELINE_MQTT_USERNAME": USER, "TIELINE_MQTT_PASSWORD": PASSWORD},
            "south": {
                "TIELINE_MQTT": bundles[1]
                .config.mqtt.model_copy(update={"login_file": "../../login"})
                .model_dump_json()
            },
        }
        with LiveNodes(bundles, environment=logins) as nodes, nodes.subscriber() as subscriber:
            nodes.wait_ready()

            def are_up(up):
                samples = "tieline_mqtt_up", f'tieline_device_up{{device="{broker.address}/scada/#"}}'
                return all(metric(nodes, area, sample) == up for area in COMMON for sample in samples)

            for scene, (values, invalid) in scenes().items():
                if scene == "changes during a cut":
                    broker.stop()
                    eventually(lambda: are_up(0) and not client.is_connected())
                    settles_on(expected, "a tap step", lambda: state_of(subscriber, bundles))
                    broker.start()
                eventually(lambda: are_up(1) and client.is_connected())
                client.publish("scada/ems", scan(values, invalid))
                settles_on(expected, scene, lambda: json_state(client))
            last = next(one for one in reversed(client.received) if one["area"] == "north")
            assert metric(nodes, "north", 'tieline_feed_events_total{event="flagged"}') == 1
            assert PASSWORD not in nodes.log("north") + nodes.log("south")

    tieline_cli("export", bundles[0].folder, "--since", last["time"], "--out", tmp_path / "stored")
    for name in bundles[0].config.mqtt.tables:
        assert_same_rows(last[name], read_rows(tmp_path / "stored" / f"{name}.csv"), last["time"])


def assert_same_rows(sent, stored, when):
    """The JSON's rows are those of `tieline export`, which also shows the far ends of tie lines."""
    stored = [row for row in stored if row.pop("time") == when]
    assert len(sent) <= len(stored)
    assert bool(sent) == bool(stored)
    for ours, theirs in zip(sent, stored, strict=False):
        assert ours.keys() == theirs.keys()
        for key, value in ours.items():
            if isinstance(value, float):
                assert value == pytest.approx(float(theirs[key]), rel=1e-9, abs=1e-12)
            else:
                assert theirs[key] == ("" if value is None else str(value))


def test_operators_with_a_feed_of_each_kind_find_the_central_estimate(tmp_path):
    """East reads a station, north reads scans from the broker, and west plays its recording. All publish there."""
    homes = write_operators(tmp_path, "ieee14-ring")
    tables = {name: read_rows(home / "measurements.csv") for name, home in homes.items()}
    with c104_server() as peer, Mosquitto(tmp_path) as broker, broker.client("out/#") as client:
        lines = ["meter,address,channel"]
        for point, row in enumerate(tables["east"], 1):
            peer.add(1, point, "M_ME_NC", float(row["value"]))
            lines.append(f"{row['id']},iec104://127.0.0.1:{peer.port}/1,{point}")
        (tmp_path / "channels.csv").write_text("\n".join(lines))
        feeds = {"east": ["--channels", tmp_path / "channels.csv"], "north": ["--mqtt-scans=in/{area}"], "west": []}
        for name, home in homes.items():
            mqtt = f"--mqtt={broker.address}", "--mqtt-estimates=out/{area}", f"--node=mqtt.tables={','.join(TABLES)}"
            init(home, "tcp://127.0.0.1:15601", "--live", "--rate=4", *mqtt, "--node=mqtt.interval=0.5", *feeds[name])
        peer_all(homes)

        def complete():
            client.publish("in/north", scan({row["id"]: float(row["value"]) for row in tables["north"]}))
            time.sleep(0.1)
            found = {one["area"]: one for one in list(client.received) if one["health"] == "complete"}
            return len(found) == len(homes) and found

        with LiveNodes(read_bundles(tmp_path)) as nodes:
            nodes.wait_ready()
            sent = eventually(complete)
    for name, home in homes.items():
        central = read_rows(home / "truth.csv")
        assert [str(row["bus"]) for row in sent[name]["state"]] == [row["bus"] for row in central]
        assert column(sent[name]["state"], "vm_pu") == pytest.approx(column(central, "vm_pu"), abs=1e-6)
        assert {row["neighbour"] for row in sent[name]["interchange"]} == set(homes) - {name}
    halves = [milliseconds(one) // 500 for one in client.received if one["area"] == "west"]
    assert len(set(halves)) == len(halves)
    tieline_cli("export", homes["east"] / "bundle", "--out", tmp_path / "stored")
    for name in ("state", "flows", "injections", "interchange", "violations", "residuals"):
        assert_same_rows(sent["east"][name], read_rows(tmp_path / "stored" / f"{name}.csv"), sent["east"]["time"])


def test_a_substation_on_c104_follows_the_load_flow_through_switching_and_tap_steps(tmp_path):
    network, random = pp.network.create_metrix_tutorial_six_buses_network(), np.random.default_rng(0)
    assert solve(network)
    network.save(tmp_path / "grid.xiidm", "XIIDM")
    (table := readings(network)).to_csv(tmp_path / "meters.csv", index=False)
    kinds = {"status": ("M_SP_TB", int), "tap": ("M_ST_TB", int)}
    types = [kinds.get(kind, ("M_ME_NC", float)) for kind in table.type]
    with c104_server() as peer, Mosquitto(tmp_path) as broker, broker.client("out") as client:
        for point, ((name, number), value) in enumerate(zip(types, table.value, strict=True), 1):
            peer.add(1, point, name, number(value))
        channels = {"meter": table.id, "address": f"iec104://127.0.0.1:{peer.port}/1", "channel": table.index + 1}
        pd.DataFrame(channels).to_csv(tmp_path / "channels.csv", index=False)
        files = tmp_path / "grid.xiidm", tmp_path / "meters.csv", "--channels", tmp_path / "channels.csv"
        out = f"--mqtt={broker.address}", "--mqtt-estimates=out", f"--node=mqtt.tables={','.join(TABLES)}"
        tieline_cli("split", *files, "--areas=2", "--live", "--rate=5", *out, "--out", tmp_path / "site")

        def distance():
            state = pd.DataFrame(json_rows(client)).astype({"vm_pu": float, "va_deg": float})
            return gap(SimpleNamespace(bus=state.bus, vm_pu=state.vm_pu.values, va_deg=state.va_deg.values), network)

        with LiveNodes(read_bundles(tmp_path / "site")):
            for _ in range(3):
                eventually(lambda: distance() < 1e-6)  # floating values have seven digits
                stepped_at_random(network, random)
                switched_at_random(network, random, 3)
                assert not distance() < 1e-4
                for point, ((_, number), value) in enumerate(zip(types, readings(network).value, strict=True), 1):
                    peer.set(1, point, number(value))
            eventually(lambda: distance() < 1e-6)
