"""Feeds on real sockets of loopback, against devices that the test plays itself."""

import select
import socket
import struct
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import zmq

from support.c37118_frames import CFG2, DATA, block2, configuration, frame, until
from support.small_area import ROW, VOLTS, small_area
from tieline.errors import InputError
from tieline_node.feeds import Channel, Device, DeviceState, Feeds, FeedsConfig, Replay
from tieline_node.feeds.scada_sockets import ScadaSender
from tieline_node.keys import KeyPair
from tieline_node.sockets import Sockets

HOST = "127.0.0.1"
CHANNELS = (Channel(meter="vm", channel="V"), Channel(meter="va", channel="V"))
# A time base that the rate does not divide, as real devices have.
TIME_BASE = 16_777_215


def cfg(rate=50, names=("V",)):
    return frame(CFG2, configuration(block2(1, 3, [(name, 0, 0) for name in names]), rate=rate, time_base=TIME_BASE))


def data(second, tick, *pu, rate=50, status=0):
    body = struct.pack(">H", status) + b"".join(struct.pack(">ff", size * VOLTS, 0.5) for size in pu) + bytes(4)
    return frame(DATA, body, second=second, fraction=tick * TIME_BASE // rate)


@contextmanager
def feeds_of(device, **config):
    device = Device(**{"host": HOST, "id_code": 7, "channels": CHANNELS, "cfg": 2} | device)
    config = FeedsConfig(**{"period": 0.02, "max_skew": 600, "devices": (device,)} | config)
    with Feeds(config, *small_area()) as feeds:
        yield feeds, feeds.counters.devices[device.address]


def bound(kind):
    sock = socket.socket(type=kind)
    sock.bind((HOST, 0))
    sock.settimeout(60)
    return sock


def free_udp_port():
    with bound(socket.SOCK_DGRAM) as sock:
        return sock.getsockname()[1]


def answered(listener, stack, answer):
    """Accept a client, send the configuration when it asks, and return once it has started the data."""
    connection = stack.enter_context(listener.accept()[0])
    connection.settimeout(60)
    while (what := connection.recv(18, socket.MSG_WAITALL)[14:16]) != b"\x00\x02":
        assert what == b"\x00\x05"
        connection.sendall(answer)
    return connection


@pytest.fixture
def tcp():
    with bound(socket.SOCK_STREAM) as listener, ExitStack() as stack:
        listener.listen()
        yield {"port": listener.getsockname()[1]}, lambda answer: answered(listener, stack, answer)


def taken(feeds, count):
    found = []
    until(lambda: found.extend(feeds.take(0.1)) or len(found) >= count)
    return found


def magnitudes(found):
    return [round(aligned.frame.values[ROW["vm"]], 5) for aligned in found]


def test_frames_come_through_the_descriptor_and_late_damaged_and_flagged_ones_are_counted(tcp):
    (place, accept), second = tcp, int(time.time()) - 1
    with feeds_of(place) as (feeds, status):
        connection = accept(cfg())
        assert not select.select([feeds], [], [], 0)[0]
        connection.sendall(data(second, 12, 1.01))
        assert select.select([feeds], [], [], 60)[0]
        (first,) = feeds.take()
        assert not select.select([feeds], [], [], 0)[0]
        assert first.frame.time == datetime.fromtimestamp(second, UTC) + timedelta(milliseconds=240)
        assert first.frame.values[[ROW["vm"], ROW["va"]]] == pytest.approx([1.01, 0.5])

        spoiled = data(second, 13, 5)[:-1] + b"?"
        flagged, stale = data(second, 14, 5, status=0x8000), data(second - 86_400, 15, 5)
        connection.sendall(data(second, 11, 5) + spoiled + flagged + stale + data(second, 16, 1.02))
        assert magnitudes(taken(feeds, 2)) == pytest.approx([np.nan, 1.02], nan_ok=True)
        assert (feeds.counters.late, feeds.counters.damaged, status.flagged, status.mistimed) == (1, 1, 1, 1)


def test_a_device_that_comes_back_with_other_channels_is_followed_by_name(tcp):
    (place, accept), second = tcp, int(time.time()) - 1
    with feeds_of(place) as (feeds, status):
        connection = accept(cfg())
        connection.sendall(data(second, 0, 1.01))
        assert magnitudes(taken(feeds, 1)) == [1.01]
        connection.close()
        accept(cfg(names=("spare", "V"))).sendall(data(second, 1, 7, 1.02))
        assert magnitudes(taken(feeds, 1)) == [1.02]
        assert (status.reconnections, status.configurations) == (1, 2)


def test_of_a_faster_device_only_the_frames_at_our_times_count_and_a_full_queue_drops_the_oldest(tcp):
    (place, accept), second = tcp, int(time.time()) - 2
    with feeds_of(place, period=0.1, queue=3) as (feeds, _):
        accept(cfg()).sendall(b"".join(data(second, tick, 1 + tick / 1000) for tick in range(50)))
        until(lambda: feeds.counters.dropped == 7)
        assert magnitudes(feeds.take()) == [1.035, 1.040, 1.045]


@pytest.mark.parametrize("over_udp", [False, True])
def test_a_stop_is_sent_only_where_closing_would_not_end_the_data(tcp, over_udp):
    place, accept = tcp
    with feeds_of(place | ({"data_port": free_udp_port()} if over_udp else {})):
        connection = accept(cfg())
    commands = [data[14:16] for data in iter(lambda: connection.recv(18, socket.MSG_WAITALL), b"")]
    assert (b"\x00\x01" in commands) == over_udp


def test_a_sender_that_was_refused_gets_through_once_it_is_trusted(tmp_path):
    node, key, address = KeyPair.new(), KeyPair.new(), f"ipc://{tmp_path}/s"
    with Sockets(key) as sockets:
        sender = ScadaSender(sockets, address, node.public)
        with Sockets(node) as before:
            before.bound(zmq.PULL, address, {}, {})
            until(lambda: before.refused_handshakes)
            assert not sender.send({"kv": 100}, timeout=0.2)
        with Sockets(node) as after:
            inbox = after.bound(zmq.PULL, address, {"ems": key.public}, {})
            assert sender.send({"kv": 100}, timeout=30)
            assert inbox.poll(30_000)


def test_commands_over_tcp_with_data_over_udp(tcp):
    (place, accept), port = tcp, free_udp_port()
    with feeds_of(place | {"data_port": port}) as (feeds, _), bound(socket.SOCK_DGRAM) as udp:
        accept(cfg())
        udp.sendto(data(int(time.time()), 0, 1.03), (HOST, port))
        assert magnitudes(taken(feeds, 1)) == [1.03]


def test_a_spontaneous_device():
    port = free_udp_port()
    with feeds_of({"protocol": "udp-listen", "port": port}) as (feeds, status), bound(socket.SOCK_DGRAM) as udp:
        until(lambda: status.state == DeviceState.CONFIGURING)
        for datagram in (data(int(time.time()) - 1, 0, 9), cfg(), data(int(time.time()), 0, 1.04)):
            udp.sendto(datagram, (HOST, port))
        assert magnitudes(taken(feeds, 1)) == [1.04]


def test_a_udp_device_may_answer_from_another_port_and_is_told_to_stop():
    with bound(socket.SOCK_DGRAM) as commands, bound(socket.SOCK_DGRAM) as answers:
        with feeds_of({"protocol": "udp", "port": commands.getsockname()[1]}) as (feeds, _):
            client = commands.recvfrom(99)[1]
            answers.sendto(cfg() + data(int(time.time()), 0, 1.05), client)
            assert magnitudes(taken(feeds, 1)) == [1.05]
        until(lambda: commands.recv(99)[14:16] == b"\x00\x01")


def test_an_area_whose_device_is_down_says_why():
    with bound(socket.SOCK_STREAM) as closed, feeds_of({"port": closed.getsockname()[1]}) as (feeds, status):
        assert until(lambda: status.problem) == "connection refused"
        assert feeds.take() == []


def test_a_channel_for_an_unknown_meter_is_refused_at_the_start():
    with pytest.raises(InputError, match="there is no meter 'gone'"):
        feeds_of({"channels": (Channel(meter="gone", channel="V"),)}).__enter__()


def test_a_replay_is_released_by_the_clock():
    area, recorded = small_area()
    with Feeds(FeedsConfig(period=0.02, replay=Replay()), area, recorded) as feeds:
        found = taken(feeds, 3)
        assert found[-1].frame.time <= datetime.now(UTC)
    assert [aligned.frame.values.tolist() for aligned in found] == [recorded[0].values.tolist()] * len(found)
    assert (np.diff([aligned.slot for aligned in found]) > 0).all()


def test_scada_scans_are_taken_from_listed_keys_only(tmp_path, caplog):
    node, friend, stranger = KeyPair.new(), KeyPair.new(), KeyPair.new()
    address = f"ipc://{tmp_path}/s"
    config = FeedsConfig(period=0.05, scada=address, scada_hold=600)
    with ExitStack() as stack:
        ours, friends, strangers = (stack.enter_context(Sockets(key)) for key in (node, friend, stranger))
        feeds = stack.enter_context(Feeds(config, *small_area(), ours, {"ems": friend.public}))
        ScadaSender(strangers, address, node.public).send({"kv": 100}, timeout=0.2)
        until(lambda: ours.refused_handshakes)

        sender, now = ScadaSender(friends, address, node.public), datetime.now(UTC)
        raw = friends.connected(zmq.PUSH, address, node.public, {})
        raw.send(b"\xff not a scan")
        for values, when in (
            ({"switch": 0.5, "kv": 100}, None),
            ({"kv": 100}, now + timedelta(hours=1)),
            ({"kv": 100}, now - timedelta(hours=1)),
            ({"p": -47, "switch": 0, "elsewhere": 1}, None),
        ):
            assert sender.send(values, when, timeout=60)
        until(lambda: (feeds.counters.scans, feeds.counters.damaged) == (2, 2))
        values = taken(feeds, 1)[-1].frame.values
        assert values[[ROW["p"], ROW["switch"], ROW["kv"]]] == pytest.approx([-0.47, 0, np.nan], nan_ok=True)
        assert (feeds.counters.late, feeds.counters.mistimed, feeds.counters.unknown_readings) == (1, 1, 1)
    # Each kind of fault is told once, however many others came just before.
    told = [text for text in caplog.messages if text.startswith("A SCADA scan")]
    assert [("ahead of" in text, "expired" in text) for text in told] == [(False, False), (True, False), (False, True)]


@pytest.mark.parametrize(
    ("devices", "unfed"),
    [
        ((), "vm, va, im, ia, p, kv and switch"),
        ((Device(host=HOST, id_code=7, channels=CHANNELS),), "im, ia, p, kv and switch"),
    ],
)
def test_meters_without_a_source_are_logged(caplog, devices, unfed):
    Feeds(FeedsConfig(devices=devices), *small_area())
    assert caplog.messages == [f"Meter {unfed} will get no readings: feeds has no channel for it, and no scada."]
