"""A node's ZeroMQ links to its neighbours, and the driver that runs an area's program over them."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import TracebackType
from typing import Self

import zmq
from google.protobuf.message import DecodeError

from tieline.errors import InputError, LinkError, listed
from tieline.exchange.messages import Exchange, Inbox, Message, Outcome, Steps
from tieline_node import codec
from tieline_node.wire import link_pb2

PROTOCOL_VERSION = 1
_LINGER_MS = 2000


class Links:
    """One bound ROUTER for all that comes in, and one DEALER per neighbour, which queues until that neighbour is up."""

    def __init__(
        self,
        name: str,
        plan_id: bytes,
        listen: str,
        neighbours: Mapping[str, str],
        timeout: float,
        listen_fd: int | None = None,
    ) -> None:
        self._name, self._plan_id, self._addresses, self._timeout = name, plan_id, neighbours, timeout
        self.bytes_sent = 0
        self._sent: dict[str, int] = defaultdict(int)
        self._taken: dict[str, int] = defaultdict(int)
        self._arrived: dict[tuple[str, int], Message] = {}
        self._newest: dict[str, Message] = {}
        self._refused: dict[str, str] = {}
        self._aborted: dict[str, str] = {}
        self._context = zmq.Context()
        self._context.linger = _LINGER_MS
        self._inbound = self._context.socket(zmq.ROUTER)
        self._outbound = {other: self._context.socket(zmq.DEALER) for other in neighbours}
        address = listen
        try:
            if listen_fd is not None:
                self._inbound.setsockopt(zmq.USE_FD, listen_fd)
            self._inbound.bind(listen)
            for other, address in neighbours.items():
                self._outbound[other].connect(address)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(f"Area {name} cannot use {address}: {error.strerror}. Change it in node.json.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is not None:
            for other in self._outbound:
                self._post(other, link_pb2.Envelope(abort=str(error) or f"Area {self._name} was stopped."))
        self._context.destroy(linger=_LINGER_MS if error is None else 100)

    def drive(self, program: Steps[Outcome]) -> Outcome:
        """Run a program to its end."""
        try:
            step = next(program)
            while True:
                step = program.send(self._exchange(step))
        except StopIteration as stop:
            outcome: Outcome = stop.value
            return outcome

    def _exchange(self, step: Exchange) -> Inbox:
        for other, message in step.send.items():
            envelope = link_pb2.Envelope(sequence=self._sent[other])
            codec.put_message(envelope.best_effort if step.best_effort else envelope.reliable, message)
            self._sent[other] += not step.best_effort
            self._post(other, envelope)
        if step.best_effort:
            self._receive(0.001)
            return {other: self._newest.pop(other) for other in step.expect if other in self._newest}
        deadline = time.monotonic() + self._timeout
        while silent := [other for other in step.expect if (other, self._taken[other]) not in self._arrived]:
            for other in filter(self._aborted.__contains__, silent):
                raise LinkError(self._aborted[other])
            if (left := deadline - time.monotonic()) <= 0:
                raise LinkError(self._complaint(silent))
            self._receive(left)
        inbox = {other: self._arrived.pop((other, self._taken[other])) for other in step.expect}
        for other in inbox:
            self._taken[other] += 1
        return inbox

    def _post(self, other: str, envelope: link_pb2.Envelope) -> None:
        envelope.protocol_version, envelope.plan, envelope.sender = PROTOCOL_VERSION, self._plan_id, self._name
        data = envelope.SerializeToString()
        self.bytes_sent += len(data)
        with suppress(zmq.Again):
            self._outbound[other].send(data, zmq.DONTWAIT)

    def _receive(self, seconds: float) -> None:
        while self._inbound.poll(int(seconds * 1000) + (seconds > 0)):
            seconds = 0
            with suppress(DecodeError):
                self._file(link_pb2.Envelope.FromString(self._inbound.recv_multipart()[-1]))

    def _file(self, envelope: link_pb2.Envelope) -> None:
        sender = envelope.sender
        if sender not in self._outbound:
            return
        try:
            if envelope.protocol_version != PROTOCOL_VERSION:
                raise ValueError(f"it speaks protocol version {envelope.protocol_version}, not {PROTOCOL_VERSION}")
            if envelope.plan != self._plan_id:
                raise ValueError("its bundle comes from another split, with other areas, algorithm or settings")
            if envelope.HasField("abort"):
                self._aborted[sender] = envelope.abort
            elif envelope.HasField("best_effort"):
                self._newest[sender] = codec.get_message(envelope.best_effort)
            elif envelope.sequence >= self._taken[sender]:
                self._arrived[sender, envelope.sequence] = codec.get_message(envelope.reliable)
        except ValueError as error:
            self._refused[sender] = str(error)

    def _complaint(self, silent: Sequence[str]) -> str:
        who = listed([f"area {other} ({self._addresses[other]})" for other in silent])
        causes = [
            f"What area {other} sent was refused: {self._refused[other]}." for other in silent if other in self._refused
        ]
        cure = " ".join(causes) or "Check that it is running, and the addresses in node.json."
        return f"Area {self._name} had no answer from {who} within {self._timeout:g} s. {cure}"
