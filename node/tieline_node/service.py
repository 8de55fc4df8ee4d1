"""A live node: one loop that joins the feeds, the links and the output to the session, until it is told to stop."""

import gc
import logging
import math
import secrets
import signal
import sqlite3
import time
from contextlib import ExitStack, suppress

import zmq

from tieline import __version__
from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline.warm_up import warm_up
from tieline_node.bundle.card_watch import CardWatch
from tieline_node.bundle.folder import FRAMES_FILE, MODEL_FILE, Bundle
from tieline_node.feeds import Feeds
from tieline_node.feeds.mqtt.connection import Broker
from tieline_node.group.acquaintances import Acquaintances
from tieline_node.group.links import Links
from tieline_node.group.member import member_of
from tieline_node.group.membership import GroupEndpoint
from tieline_node.group.session import Session
from tieline_node.health.logs import log_as_json
from tieline_node.health.metrics import NodeHealth, Parts
from tieline_node.health.probes import monitored
from tieline_node.output.mqtt_bridge import MqttBridge
from tieline_node.output.publisher import Output
from tieline_node.output.store import Store, claimed
from tieline_node.sockets import Sockets
from tieline_node.terminal import STOP_SIGNALS
from tieline_node.wire import fixed_envelopes
from tieline_node.wire.envelope import LONGEST_PATIENCE

_PATIENCE_HALF_LIFE = 300
_log = logging.getLogger(__name__)


def serve(bundle: Bundle) -> None:
    """Run until SIGTERM or Ctrl-C."""
    area, config, health = bundle.area, bundle.config, NodeHealth(bundle)
    if config.feeds is None:
        raise InputError(f"{bundle.folder}: node.json has no feeds. Make the bundle with --live.")
    log_as_json(area.name, config.log_level)
    with ExitStack() as stack:
        _stop_on_signals(health)
        if config.store:
            stack.enter_context(claimed(bundle.folder / config.store))
        sockets = stack.enter_context(Sockets(bundle.key()))
        if config.http:
            stack.enter_context(monitored(config.http, health))
        warm_up(bundle.plan.algorithm.name, bundle.plan.settings, may_be_alone=True)
        fixed_envelopes.warm_up()
        links, store = Links(sockets, bundle), None
        if config.store:
            model = read_bytes(bundle.folder / MODEL_FILE)
            store = stack.enter_context(Store(bundle.folder / config.store, area.name, model, config))
        recorded = bundle.frames() if (bundle.folder / FRAMES_FILE).exists() else ()
        broker, bridge = Broker(config.mqtt, bundle.folder) if config.mqtt else None, None
        feeds = stack.enter_context(Feeds(config.feeds, area, recorded, sockets, config.scada_senders, broker))
        if broker and broker.config.estimates:
            bridge = MqttBridge(bundle, broker, broker.config.estimates)
            stack.enter_context(bridge.connection)
        output = Output(bundle, feeds.slots.period, sockets, store, health.count, bridge)
        endpoint = GroupEndpoint(
            member_of(bundle), secrets.randbits(64), links.transmit, time.monotonic, config.link_timeout
        )
        session = Session(config, endpoint, store.snapshot(time.time()) if store else None, feeds.constant, links)
        acquaintances = Acquaintances(stack.enter_context(CardWatch(bundle)), links, endpoint)
        # What starting left behind would make each full collection take longer than a frame.
        gc.freeze()
        fields = {"version": __version__, "listen": config.listen, "resumed": session.snapshot is not None}
        _log.info("Ready.", extra={"fields": fields | {"publish": config.publish, "encrypted": config.encrypt}})
        with output.writer:
            health.turned_at, health.parts = time.monotonic(), Parts(session, links, sockets, feeds.counters, output)
            try:
                _Loop(session, links, feeds, output, health, acquaintances).run()
            finally:
                endpoint.leave("")
                session.close()
        if store and session.snapshot and health.last:
            with suppress(sqlite3.Error):
                store.save(session.snapshot, health.last.published_at)
    _log.info("Stopped.")


def _stop_on_signals(health: NodeHealth) -> None:
    def stop(*_: object) -> None:
        if health.parts is None and not health.stopping:
            health.stopping = True
            raise SystemExit(0)
        health.stopping = True

    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


class _Loop:
    def __init__(
        self,
        session: Session,
        links: Links,
        feeds: Feeds,
        output: Output,
        health: NodeHealth,
        acquaintances: Acquaintances,
    ) -> None:
        self._acquaintances = acquaintances
        self._session, self._links, self._feeds, self._output, self._health = session, links, feeds, output, health
        self._poller = zmq.Poller()
        self._poller.register(links.inbound, zmq.POLLIN)
        self._poller.register(feeds.fileno(), zmq.POLLIN)
        self._least_patience = session.endpoint.patience
        self._reported_bytes, self._chores_at, self._worked = 0, 0.0, time.thread_time()

    def run(self) -> None:
        session, links, health = self._session, self._links, self._health
        while not health.stopping:
            health.turned_at = began = time.monotonic()
            if began >= self._chores_at:
                self._do_chores(began)
            done = session.advance()
            now = time.monotonic()
            if 4 * (now - began) > self._least_patience:
                self._ask_for_patience(now - began)
            if done:
                sent, self._reported_bytes = links.payload_bytes - self._reported_bytes, links.payload_bytes
                self._output.emit(done, session.snapshot, sent, session.skipped + self._feeds.counters.dropped)
                self._take_frames()
                if done.area.group.alone:
                    self._drain()  # alone, nothing else makes an overloaded node listen
            elif session.wants_only_frame:
                self._take_frames(session.wake_at - now)
            elif session.wants_frame:
                self._wait_for_either(session.wake_at - now)
            # Within a frame, one blocking call per message is all that it takes.
            elif packet := links.receive(session.wake_at - now, session.take):
                session.receive(packet)

    def _wait_for_either(self, seconds: float) -> None:
        for ready, _ in self._poller.poll(max(math.ceil(seconds * 1000), 0)):
            if ready is not self._links.inbound:
                self._take_frames()
            elif packet := self._links.receive(0, self._session.take):
                self._session.receive(packet)

    def _take_frames(self, seconds: float = 0) -> None:
        for aligned in self._feeds.take(seconds):
            self._session.add_frame(aligned.frame, aligned.arrived)

    def _drain(self) -> None:
        for _ in range(1000):
            before = self._links.bytes_received
            if packet := self._links.receive(0, self._session.take):
                self._session.receive(packet)
            elif self._links.bytes_received == before:
                return

    def _do_chores(self, now: float) -> None:
        endpoint = self._session.endpoint
        self._chores_at, self._worked = now + endpoint.heartbeat, time.thread_time()
        endpoint.patience = max(
            endpoint.patience * 0.5 ** (endpoint.heartbeat / _PATIENCE_HALF_LIFE), self._least_patience
        )
        self._take_frames()
        self._drain()
        self._acquaintances.update()
        self._output.writer.check()

    def _ask_for_patience(self, seconds: float) -> None:
        """A large area is silent while it computes, and must not be given up for that. A pause does not count."""
        endpoint, computing = self._session.endpoint, min(seconds, 10 * (time.thread_time() - self._worked))
        endpoint.patience = min(max(endpoint.patience, 4 * computing), LONGEST_PATIENCE)
