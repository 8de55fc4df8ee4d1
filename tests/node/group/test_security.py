"""Keys, allow-lists and checks, on real loopback sockets in this process."""

import json
import shutil
import stat
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
import zmq
from typer.testing import CliRunner

from support.running import eventually, publication_of, small_job, split_live
from tieline.errors import InputError
from tieline.exchange.messages import Message
from tieline_node.bundle.folder import read_bundle
from tieline_node.group.links import Links
from tieline_node.keys import KeyPair
from tieline_node.sockets import Sockets
from tieline_node.wire import envelope
from tieline_node.wire.packets import Halted, Packet
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.cli import app
from tieline_orchestrator.runtimes.launch import reserve_port
from tieline_orchestrator.runtimes.subscriber import Subscriber


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def bundles(tmp_path, stack):
    """The area with most neighbours comes first."""
    found = split_live(small_job(), tmp_path, max_message_mb=0.01)
    address = {bundle.area.name: loopback(reserve_port(stack)) for bundle in found}
    moved = []
    for bundle in sorted(found, key=lambda bundle: -len(bundle.area.neighbours)):
        changes = {"listen": address[bundle.area.name], "neighbours": address, "live": False}
        moved.append(replace(bundle, config=bundle.config.changed("", changes)))
    return moved


def heartbeat(bundle):
    return Packet(bundle.area.name, 1, b"", 0, 1.0)


def sender_to(stack, bundle, key):
    sockets = stack.enter_context(Sockets(key))
    return sockets.connected(zmq.PUSH, bundle.config.listen, bundle.config.public_keys[bundle.area.name], {})


def test_only_a_neighbours_key_gets_in_and_only_under_its_own_name(stack, bundles):
    own, first, second = bundles
    sockets = stack.enter_context(Sockets(own.key()))
    links = Links(sockets, own)
    collector = KeyPair.read(own.folder.parent / "collector.key")
    for count, key in enumerate([KeyPair.new(), collector], 1):
        sender_to(stack, own, key).send(envelope.encode(heartbeat(first), own.plan_id))
        eventually(lambda count=count: links.receive(0) or sockets.refused_handshakes >= count)
    with suppress(zmq.Again):
        sender_to(stack, own, None).send(envelope.encode(heartbeat(first), own.plan_id), zmq.DONTWAIT)

    neighbour = sender_to(stack, own, second.key())
    for data in (envelope.encode(heartbeat(first), own.plan_id), b"\xff", envelope.encode(heartbeat(second), b"other")):
        neighbour.send(data)
    neighbour.send(last := envelope.encode(heartbeat(second), own.plan_id))
    assert eventually(lambda: links.receive(0.1)) == heartbeat(second)
    assert links.refused == {"sender": 1, "malformed": 1, "plan": 1}
    assert links.receive(0.1) is None
    assert links.bytes_received < 3 * len(last) + 2


def test_an_oversized_message_never_reaches_the_node(stack, bundles):
    own, first, _ = bundles
    links = Links(stack.enter_context(Sockets(own.key())), own)
    neighbour = sender_to(stack, own, first.key())
    events = stack.enter_context(neighbour.get_monitor_socket(zmq.EVENT_DISCONNECTED))
    neighbour.send(bytes(20_000))
    eventually(lambda: links.receive(0) or events.poll(10))
    assert links.bytes_received == 0
    neighbour.disable_monitor()


def test_a_neighbour_that_trusts_us_only_later_is_reached(stack, bundles, monkeypatch, caplog):
    own, first, _ = bundles
    monkeypatch.setattr("tieline_node.group.links._RENEW_SECONDS", 0.5)
    ours, packet = (
        Links(stack.enter_context(Sockets(first.key())), first),
        replace(heartbeat(first), message=Message(Halted())),
    )
    wrong = own.config.public_keys | {first.area.name: KeyPair.new().public}
    with Sockets(own.key()) as sockets:
        links = Links(sockets, replace(own, config=own.config.changed("", {"public_keys": wrong})))
        eventually(lambda: ours.transmit(own.area.name, packet) or links.receive(0) or sockets.refused_handshakes)
        assert links.bytes_received == 0
    refusal = eventually(lambda: caplog.records)[0]
    assert f"from 127.0.0.1 to {own.config.listen}, as its key is not listed" in refusal.getMessage()
    assert refusal.fields == {"key": first.key().public}
    links = Links(stack.enter_context(Sockets(own.key())), own)
    assert eventually(lambda: ours.transmit(own.area.name, packet) or links.receive(0.01)) == packet


def test_a_neighbour_that_cannot_be_reached_is_logged_once(stack, bundles, monkeypatch, caplog):
    own, first, _ = bundles
    monkeypatch.setattr("tieline_node.group.links._RENEW_SECONDS", -1)
    links = Links(stack.enter_context(Sockets(own.key())), replace(own, config=own.config.changed("", {"live": True})))
    for _ in range(3):
        links.transmit(first.area.name, heartbeat(own))
    [message] = caplog.messages
    assert f"No connection to area {first.area.name} at {first.config.listen}" in message


def test_only_a_collectors_key_gets_publications_and_only_sound_ones(stack, tmp_path):
    job = small_job()
    own, other, _ = split_live(job, tmp_path)
    sockets, address = stack.enter_context(Sockets(own.key())), {own.area.name: loopback(reserve_port(stack))}
    socket = sockets.bound(zmq.PUB, address[own.area.name], own.config.collectors, {})
    nosy = stack.enter_context(Subscriber([own], address, other.folder / "secret.key"))
    for bundle in tmp_path.glob("area-*"):
        (bundle / "secret.key").unlink()
    collector = stack.enter_context(Subscriber([own], address))
    sound, foreign = (publication_of(job, area, plan_id=own.plan_id).encoded() for area in (0, 1))

    def received():
        for data in (b"", b"\xff", foreign, sound):
            socket.send(data)
        return collector.receive(0.01)

    eventually(lambda: received() and sockets.refused_handshakes and collector.refused[own.area.name] >= 2)
    assert eventually(received).encoded() == sound
    assert nosy.receive(0.1) is None
    assert not nosy.refused


def keys(*arguments):
    result = CliRunner().invoke(app, ["keys", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout.strip()


def test_operators_make_their_own_keys_and_swap_public_ones(stack, bundles, tmp_path):
    own, first, _ = bundles
    old = first.key()
    with pytest.raises(InputError, match="--replace"):
        keys("new", first.folder)
    public = keys("new", first.folder, "--replace")
    assert keys("show", first.folder) == public == read_bundle(first.folder).key().public != old.public
    assert stat.S_IMODE((first.folder / "secret.key").stat().st_mode) == 0o600

    keys("trust", own.folder, first.area.name, public)
    keys("trust", own.folder, "wall", keys("new", tmp_path / "wall.key"), "--role", "collector")
    keys("revoke", own.folder, "collector", "--role", "collector")
    config = read_bundle(own.folder).config
    assert config.public_keys[first.area.name] == public
    assert config.collectors == {"wall": KeyPair.read(tmp_path / "wall.key").public}
    keys("revoke", own.folder, first.area.name)
    assert read_bundle(own.folder).config.public_keys[first.area.name] not in (public, old.public)

    keys("trust", own.folder, first.area.name, dashes := "-a-=" * 10)
    assert read_bundle(own.folder).config.public_keys[first.area.name] == dashes
    for name, key, complaint in [("z", public, "not a neighbour"), (first.area.name, "#" * 40, "40 characters")]:
        with pytest.raises(InputError, match=complaint):
            keys("trust", own.folder, name, key)


def test_a_split_is_encrypted_on_loopback_and_shares_no_secret(tmp_path):
    job = small_job()
    first, second, _ = split_live(job, tmp_path)
    secrets = {path: path.read_text().strip() for path in tmp_path.rglob("*.key")}
    assert len(set(secrets.values())) == 4
    for path in tmp_path.glob("area-*/node.json"):
        config = json.loads(path.read_text())
        assert not any(secret in path.read_text() for secret in secrets.values())
        assert config["encrypt"]
        assert all("127.0.0.1:" in config[name] for name in ("listen", "publish", "http"))
    split_live(job, tmp_path)
    assert secrets == {path: path.read_text().strip() for path in secrets}

    shutil.copy(second.folder / "secret.key", first.folder)
    with pytest.raises(InputError, match=f"not the secret key of area {first.area.name}"):
        first.key()


def test_a_node_of_the_first_release_can_read_what_keys_and_split_write(bundles):
    first = (
        "format_version live listen neighbours publish http feeds encrypt key_file public_keys collectors "
        "scada_senders store retention_seconds retention_mb resume_seconds assess_every link_timeout step_timeout "
        "feed_timeout max_backlog stale_seconds max_message_mb log_level"
    )
    bundle = bundles[0]
    assert list(json.loads((bundle.folder / "node.json").read_text())) == first.split()
    bundle.config.changed("test", {"frames_in_flight": 3}).write(bundle.folder)
    assert read_bundle(bundle.folder).config.frames_in_flight == 3


def test_the_environment_overrides_node_json_and_errors_name_the_variable(tmp_path, monkeypatch):
    config = split_live(small_job(), tmp_path)[0].config
    given = {
        "LISTEN": "tcp://0.0.0.0:1",
        "NEIGHBOURS": '{"b": "tcp://b:1"}',
        "STORE": "",
        "LIVE": "0",
        "AREA_1_PORT": "x",
    }
    for name, value in given.items():
        monkeypatch.setenv(f"TIELINE_{name}", value)
    changes = {"listen": "tcp://0.0.0.0:1", "neighbours": {"b": "tcp://b:1"}, "store": None, "live": False}
    assert config.with_environment() == config.model_copy(update=changes)
    for variable in ("TIELINE_LINK_TIMEOUT", "TIELINE_COLLECTORS"):
        monkeypatch.setenv(variable, "soon")
        with pytest.raises(InputError, match=variable):
            config.with_environment()
