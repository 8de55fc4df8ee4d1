"""One connection to a broker, in a thread of its own, opened again for as long as it fails."""

import logging
import secrets
import selectors
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread
from time import monotonic
from typing import Any, NamedTuple, Self

from tieline.errors import InputError
from tieline.formats.extras import optional
from tieline_node.feeds.connections import SHORTEST_PAUSE, StateLog, describe, next_pause
from tieline_node.feeds.counters import DeviceState, DeviceStatus
from tieline_node.feeds.mqtt.config import MqttConfig
from tieline_node.feeds.mqtt.credentials import login_of, tls_of
from tieline_node.feeds.outbox import Outbox
from tieline_node.health.logs import is_logged

_TICK, _WAIT_ON_LEAVING = 0.2, 1.0
_STEADY = 2.0  # seconds; a connection that ends sooner does not shorten the pause
_MOST_WAITING = 16  # messages to publish
_log = logging.getLogger("tieline.feeds")


class Broker(NamedTuple):
    """The settings, and the folder at which their paths start."""

    config: MqttConfig
    folder: Path


class Connection:
    """With `receive` it subscribes to the topic, and else it publishes on it. Nobody ever waits for the broker.

    `receive` is called in the connection's thread with each payload, and whether the broker had retained it.
    """

    def __init__(self, broker: Broker, topic: str, receive: Callable[[bytes, bool], None] | None = None) -> None:
        self._paho = optional("paho.mqtt.client", "mqtt", "MQTT")
        self._broker, self._topic, self._receive = broker, topic, receive
        self.address, self.status = f"{broker.config.broker}/{topic}", DeviceStatus()
        self.sent = self._crowded_out = self._unwritten = 0  # each is counted by one thread
        self._states, self._stopping = StateLog(self.address, self.status), Event()
        self._thread = Thread(target=self._run, name="mqtt", daemon=True)
        self._outbox = Outbox[Callable[[], bytes]](_MOST_WAITING)
        self._refusal = ""
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        try:
            # A login or certificate that cannot be read is the user's to mend, and no passing fault.
            tls, login = tls_of(*self._broker), login_of(*self._broker)
        except InputError:
            self._outbox.close()
            raise
        if login.password and not tls:
            _log.warning("The password for %s travels in the clear. Use mqtts://.", self.address)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(_WAIT_ON_LEAVING)  # it may be stuck in a name's look-up
        if not self._thread.is_alive():
            self._outbox.close()

    @property
    def dropped(self) -> int:
        """The messages that were not sent, and never will be."""
        return self._crowded_out + self._unwritten

    def publish(self, payload: Callable[[], bytes]) -> None:
        """Queue a message, which is written only once the broker has taken the last. The oldest gives way."""
        self._crowded_out += self._outbox.put(payload)

    def check(self) -> None:
        """Raise, in the caller's thread, an error of our own that has ended the connection's."""
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        pause = SHORTEST_PAUSE
        try:
            while not self._stopping.is_set():
                began, self._refusal = monotonic(), ""
                try:
                    self._converse()
                except (OSError, UnicodeError, InputError) as error:
                    worked = self.status.state == DeviceState.STREAMING
                    self.status.reconnections += worked
                    self._states.note(DeviceState.CONNECTING, self._refusal or describe(error).removesuffix("."))
                    pause = next_pause(pause, worked=worked and monotonic() > began + _STEADY)
                    self._stopping.wait(pause)
        except BaseException as error:
            self._failure = error

    def _converse(self) -> None:
        """Hold one connection until we stop, or until it fails, which raises OSError."""
        client, messages = self._client(), list[Any]()
        client.on_message = lambda _, __, message: messages.append(message)
        client.connect(*self._broker.config.place, self._broker.config.keepalive)
        sock = client.socket()
        try:
            while not self._stopping.is_set():
                self._turn(client, sock)
                while messages and self._receive and not self._stopping.is_set():
                    message = messages.pop(0)
                    self.status.received += 1
                    self._receive(message.payload, message.retain)
                messages.clear()
                self._send_what_waits(client)
            with suppress(OSError):
                client.disconnect()
        finally:
            if sock:
                sock.close()

    def _client(self) -> Any:
        # A broker need not accept more than 23 letters and digits, and two clients of one name push each other out.
        client = self._paho.Client(self._paho.CallbackAPIVersion.VERSION2, f"tieline{secrets.token_hex(8)}")
        if tls := tls_of(*self._broker):
            client.tls_set_context(tls)
        if (login := login_of(*self._broker)).username:
            client.username_pw_set(*login)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        return client

    def _turn(self, client: Any, sock: Any) -> None:
        """Wait for something to do, and let the library read and write."""
        if client.socket() is None:
            raise self._closed()
        if not (isinstance(sock, ssl.SSLSocket) and sock.pending()):
            with selectors.DefaultSelector() as selector:
                selector.register(sock, selectors.EVENT_READ | selectors.EVENT_WRITE * client.want_write())
                if self._can_send(client):
                    selector.register(self._outbox.fileno(), selectors.EVENT_READ)
                selector.select(_TICK)
        try:
            failure = client.loop_read() or client.loop_write()
        except Exception:  # the library lets through whatever its unpacking raises
            failure = self._paho.MQTT_ERR_PROTOCOL
        if failure == self._paho.MQTT_ERR_PROTOCOL and not self._refusal:
            self.status.damaged += 1
            raise ConnectionError("it sent a broken packet, or does not speak MQTT")
        if failure or self._refusal:
            raise self._closed()
        if client.loop_misc() or client.socket() is None:
            raise ConnectionError("it does not answer")

    def _closed(self) -> ConnectionError:
        wish = "a cert_file" if self._broker.config.is_encrypted else "mqtts://"
        hint = "" if self.status.state == DeviceState.STREAMING else f"; it may want {wish}"
        return ConnectionError(f"it closed the connection{hint}")

    def _can_send(self, client: Any) -> bool:
        return self.status.state == DeviceState.STREAMING and client.socket() is not None and not client.want_write()

    def _send_what_waits(self, client: Any) -> None:
        while self._can_send(client) and (payload := self._outbox.take_one()):
            try:
                self.sent += not client.publish(self._topic, payload()).rc
            except (ValueError, TypeError):  # one message is not worth the node
                self._unwritten += 1
                if is_logged(self._unwritten):
                    _log.exception("A message for %s could not be written.", self.address)

    def _connected(self, client: Any, _: object, __: object, reason: Any, ___: object) -> None:
        if reason.is_failure:
            self._refusal = f"it refuses us ({str(reason).lower()})"
        elif self._receive:
            client.subscribe(self._topic, qos=1)
        else:
            self._states.note(DeviceState.STREAMING)

    def _subscribed(self, _: object, __: object, ___: object, reasons: list[Any], ____: object) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refusal = "it refuses the subscription"
        else:
            self._states.note(DeviceState.STREAMING)
