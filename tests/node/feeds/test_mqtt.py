"""Scans as JSON, and the connection to a real broker."""

import gc
import json
import math
import socket
import time
import tracemalloc
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.c37118_frames import until
from support.mosquitto import PASSWORD, USER, Mosquitto, certificate
from support.relay import HOST, free_port
from support.small_area import ROW, small_area
from tieline.errors import InputError
from tieline_node.config import NodeConfig
from tieline_node.feeds import DeviceState, Feeds, FeedsConfig, MqttConfig, Replay
from tieline_node.feeds.mqtt.connection import Broker, Connection
from tieline_node.feeds.mqtt.scans import decode_json_scan
from tieline_node.feeds.scada import ScanReader, decode_scan, encode_scan
from tieline_node.wire import feed_pb2

BLANK = NodeConfig(listen="", neighbours={})


def checked(sent):
    meters = small_area()[0].meters
    return ScanReader(meters, np.zeros(len(meters), bool)).check(sent, 100.0)


def scan(time=None, **values):
    return json.dumps({"time": time, "readings": [{"id": name, "value": value} for name, value in values.items()]})


@pytest.mark.parametrize("time", ['"2026-03-02T08:00:00Z"', '"2026-03-02 09:00:00.000+01:00"', "1772438400"])
def test_a_scan_is_read_in_the_tables_units(time):
    readings = (
        '{"id":"p","value":-48,"std":3}, {"id":"switch","value":false}, {"id":7,"value":1}, {"id":"kv","value":null}'
    )
    found = checked(decode_json_scan(f'\ufeff{{"format_version":1, "time":{time}, "readings":[{readings}]}}'.encode()))
    assert (found.scan.time, found.unknown) == (datetime(2026, 3, 2, 8, tzinfo=UTC).timestamp(), 1)
    assert found.scan.meters.tolist() == [ROW["p"], ROW["switch"], ROW["kv"]]
    np.testing.assert_allclose([found.scan.values, found.scan.stds], [[-0.48, 0, np.nan], [0.03, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("quality", "is_used", "unjudged"),
    [("", True, ""), ("Good", True, ""), ("invalid", False, ""), ("BadCommFailure", False, ""), ("192", False, "192")],
)
def test_only_a_good_quality_is_used_in_either_form(quality, is_used, unjudged):
    value = -48 if is_used else 1e300  # a bad reading must not cost the scan's others
    readings = [{"id": "p", "value": value, "quality": quality}, {"id": "vm", "value": 1}]
    wire = feed_pb2.Scan(protocol_version=1, meters=["p", "vm"], values=[value, 1], qualities=[quality, ""])
    ours = encode_scan({"p": value, "vm": 1}, qualities={"p": quality})
    for sent in (
        decode_json_scan(json.dumps({"readings": readings}).encode()),
        *map(decode_scan, (wire.SerializeToString(), ours)),
    ):
        found = checked(sent)
        np.testing.assert_allclose(found.scan.values, [-0.48 if is_used else np.nan, 1])
        assert (found.is_flagged, found.unjudged) == (not is_used, unjudged)
    assert math.isnan(feed_pb2.Scan.FromString(ours).values[0]) != is_used


DAMAGED = {
    b'{"readings": [{"id": "p", "value": 77}': "it is not JSON",
    b"\xff\xfe\0": "it is not JSON",
    b"[" * 10_000: "it is not JSON",
    b"[]": "an object is expected",
    b"{}": "readings is missing",
    b'{"readings": {"p": 77}}': "readings must be a list",
    b'{"readings": [77]}': "an object is expected in reading 1",
    b'{"readings": [{"id": "p"}]}': "value in reading 1 is missing",
    b'{"readings": [{"id": "p", "value": "77"}]}': "value in reading 1 must be a number",
    b'{"readings": [{"id": "p", "value": 77, "qualty": "bad"}]}': "the key 'qualty' in reading 1 is not known",
    b'{"readings": [{"id": "p", "value": 77, "quality": 0}]}': "quality in reading 1 must be a word",
    b'{"readings": [{"id": "p", "value": 77, "std": 0}]}': "meter p has a std that is not positive",
    b'{"readings": [{"id": "p", "value": 1e999}]}': "meter p has a value that is infinite",
    b'{"readings": [{"id": "p", "value": 77}, {"id": "p", "value": 77}]}': "meter p is in it twice",
    b'{"readings": [{"id": "switch", "value": 2}]}': "is a switch",
    b'{"readings": [], "time": "2026-03-02T08:00:00"}': "time must be a time with its zone",
    b'{"readings": [], "time": NaN}': "its time is not a number",
    b'{"readings": [], "format_version": 2}': "format_version must be 1",
}


@pytest.mark.parametrize("number", range(len(DAMAGED)))
def test_a_damaged_scan_is_refused_with_its_cause(number):
    data, cause = list(DAMAGED.items())[number]
    with pytest.raises(ValueError, match=cause):
        checked(decode_json_scan(data))


leaves = (
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(10**400), 10**400)
    | st.sampled_from([*ROW, "bad", "\ud800"])
)
odd_readings = st.fixed_dictionaries({"id": leaves, "value": leaves}, optional={"std": leaves, "quality": leaves})


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.fixed_dictionaries({"readings": st.lists(odd_readings, max_size=2) | leaves}, optional={"time": leaves}))
def test_any_json_is_refused_or_usable(message):
    with suppress(ValueError):
        found = checked(decode_json_scan(json.dumps(message).encode())).scan
        assert math.isfinite(found.time)
        assert not np.isinf((found.values / found.stds) ** 2).any()


@contextmanager
def feeds_on(address, folder, **settings):
    broker = Broker(MqttConfig(broker=address, scans="scada/{area}/#", **settings), folder)
    with Feeds(FeedsConfig(period=0.02, window=0, scada_hold=600), *small_area(), broker=broker) as feeds:
        yield feeds, next(iter(feeds.counters.devices.values()))


TOPIC = f"scada/{small_area()[0].name}/ems"


def comes_to(feeds, **values):
    wanted, rows = pytest.approx(list(values.values()), nan_ok=True), [ROW[name] for name in values]
    until(lambda: any(one.frame.values[rows] == wanted for one in feeds.take(0.1)))


def test_damaged_json_is_counted_and_dropped_in_constant_memory(tmp_path):
    sizes = []
    with (
        Mosquitto(tmp_path) as broker,
        broker.client() as client,
        feeds_on(broker.address, tmp_path) as (feeds, status),
    ):
        until(lambda: status.state == DeviceState.STREAMING)
        tracemalloc.start()
        try:
            for turn in range(1, 5):
                for data in [*DAMAGED] * 20 + [b" " * (9 << 20)]:
                    client.publish(TOPIC, data)
                client.publish(TOPIC, scan(p=-turn))
                comes_to(feeds, p=-turn / 100)
                assert feeds.counters.damaged == turn * (20 * len(DAMAGED) + 1)
                del data
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
        finally:
            tracemalloc.stop()
    assert sizes[-1] - sizes[0] < 50_000
    assert (feeds.counters.scans, status.reconnections) == (4, 0)


def test_a_retained_scan_without_a_time_gives_only_its_switches(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.client() as client:
        client.publish(f"{TOPIC}/old", scan(p=-77, switch=0), qos=1, retain=True).wait_for_publish(60)
        client.publish(f"{TOPIC}/dated", scan(time.time(), vm=1.01), qos=1, retain=True).wait_for_publish(60)
        with feeds_on(broker.address, tmp_path) as (feeds, _):
            comes_to(feeds, p=math.nan, switch=0, vm=1.01)
            until(lambda: feeds.counters.late == 1)


def test_a_wrong_login_certificate_or_scheme_is_named_and_a_mended_login_is_taken_up(tmp_path):
    with Mosquitto(tmp_path, secure=True) as broker:
        (tmp_path / "ours").write_text(f"{USER}\r\nwrong\r\n")
        trusting = {"ca_file": "broker.pem", "login_file": "ours"}
        for address, files, cause in [
            (broker.address, {"ca_file": str(certificate(tmp_path, "other"))}, "its certificate is not trusted"),
            (broker.address.replace(HOST, "localhost"), trusting, "Hostname mismatch"),
            (broker.address.replace("mqtts", "mqtt"), {}, "it may want mqtts://"),
            (f"mqtts://{HOST}:{free_port()}", trusting, "connection refused"),
        ]:
            with feeds_on(address, tmp_path, **files) as (_, status):
                assert cause in until(lambda status=status: status.problem)
        with feeds_on(broker.address, tmp_path, **trusting) as (_, status):
            assert until(lambda: status.problem) == "it refuses us (not authorized)"
            (tmp_path / "ours").write_text(f"{USER}\r\n{PASSWORD}\r\n", encoding="utf-8")
            until(lambda: status.state == DeviceState.STREAMING)


def test_a_broker_that_asks_for_our_certificate_gets_it(tmp_path):
    demands = f"cafile {certificate(tmp_path, 'node')}", "require_certificate true"
    settings = {"ca_file": "broker.pem", "login_file": "login"}
    with Mosquitto(tmp_path, *demands, secure=True) as broker:
        with feeds_on(broker.address, tmp_path, **settings) as (_, status):
            assert "cert" in until(lambda: status.problem)
        with feeds_on(broker.address, tmp_path, cert_file="node.pem", key_file="node.key", **settings) as (_, status):
            until(lambda: status.state == DeviceState.STREAMING)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ca_file": "absent.pem"}, "absent.pem: no such file"),
        ({"ca_file": "one-line"}, "one-line: this is no PEM certificate"),
        ({"login_file": "one-line"}, "one-line: a login file has two lines"),
    ],
)
def test_files_that_cannot_be_read_stop_the_start(settings, message, tmp_path):
    (tmp_path / "one-line").write_text("user:secret\n")
    with pytest.raises(InputError, match=message), feeds_on(f"mqtts://{HOST}:{free_port()}", tmp_path, **settings):
        pass


def test_a_server_that_sends_nonsense_is_counted_and_tried_again(tmp_path):
    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(60)
        with feeds_on(f"mqtt://{HOST}:{listener.getsockname()[1]}", tmp_path) as (feeds, _):
            for count, nonsense in enumerate([b"\0\0", b"\x20\x02\0\0\x30\x01\x07", b"\x30" + b"\xff" * 6], 1):
                with listener.accept()[0] as sock:
                    sock.sendall(nonsense)
                    until(lambda count=count: feeds.counters.damaged == count or feeds.take())


def test_a_stalled_or_absent_broker_costs_the_oldest_messages_and_never_the_callers_time(tmp_path):
    written = []

    def payload(number):
        return lambda: written.append(number) or json.dumps([number, " " * 2**20]).encode()

    with Mosquitto(tmp_path) as broker, broker.client("out") as client:
        config = MqttConfig(broker=broker.address, estimates="out", keepalive=600)
        with Connection(Broker(config, tmp_path), "out") as connection:
            until(lambda: connection.status.state == DeviceState.STREAMING)
            with broker.paused():
                for number in range(300):
                    connection.publish(payload(number))
                    time.sleep(0.001)
                assert 0 < len(written) < 100
            until(lambda: client.received and client.received[-1][0] == 299)
            assert [one[0] for one in client.received] == written
            until(lambda: connection.sent + connection.dropped == 300)
            broker.stop()
            until(lambda: connection.status.reconnections)
            dropped = connection.dropped
            for number in range(300):
                connection.publish(payload(number))
            assert connection.dropped == dropped + 300 - 16


def test_a_silent_broker_is_given_up(tmp_path):
    with Mosquitto(tmp_path) as broker, feeds_on(broker.address, tmp_path, keepalive=1) as (_, status):
        until(lambda: status.state == DeviceState.STREAMING)
        with broker.paused():
            assert until(lambda: status.problem) == "it does not answer"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mqtt.broker": "mqtts://me:secret@broker"}, "a login does not belong in the address"),
        ({"mqtt.broker": "broker:1883"}, "write it like mqtts://HOST:8883"),
        ({"mqtt.scans": "a/#/b"}, "stands for one whole level"),
        ({"mqtt.scans": "{name}/scans"}, "only {area} is replaced"),
        ({"mqtt.scans": "grid/#", "mqtt.estimates": "grid/{area}"}, "its own estimates"),
        ({"mqtt.estimates": "out/+"}, "cannot have"),
        ({"mqtt.scans": ""}, "it needs a topic"),
        ({"mqtt.ca_file": "ca.pem"}, "for a broker at mqtts://"),
        ({"mqtt.tables": "state,flow"}, "there is no table 'flow', only state, flows"),
        ({"mqtt.password": "secret"}, "mqtt.password"),
        ({"feeds": FeedsConfig(replay=Replay())}, "a replay cannot be mixed"),
        ({"feeds.window": "1"}, "has no effect without --live"),
    ],
)
def test_bad_settings_are_named_without_the_password(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        BLANK.changed("Bad setting", {"mqtt": {"broker": "mqtt://broker", "scans": "in"}, **changes})
    assert "secret" not in str(caught.value)


def test_a_node_without_a_broker_writes_no_word_of_one():
    assert b"mqtt" not in BLANK.encoded()
