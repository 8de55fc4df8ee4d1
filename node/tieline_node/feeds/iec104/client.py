"""One connection to an IEC 104 server or its standby, opened again for as long as it fails."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from time import monotonic
from typing import Protocol

from hat.drivers import net
from hat.drivers.iec60870 import apci

from tieline_node.feeds.connections import SHORTEST_PAUSE, describe, next_pause
from tieline_node.feeds.iec104.asdus import Message, UnknownTypeError, decode, interrogation
from tieline_node.feeds.iec104.config import EVERY_STATION, Place, Station
from tieline_node.feeds.iec104.interrogations import Interrogations

_TICK, _QUEUE = 0.2, 64
_STEADY = 2.0  # seconds; a connection that ends sooner does not shorten the pause
# The standard's t2 is 10 s, and must stay below the station's t1, which we do not know.
_ACKNOWLEDGE_WITHIN = 1.0


class Listener(Protocol):
    """Takes what one common address says."""

    def received(self, message: Message) -> None:
        """An ASDU has come."""

    def interrogated(self, refusal: str) -> None:
        """A general interrogation is over. Without a `refusal`, all points have come."""

    def damaged(self, cause: str) -> None:
        """A frame on its connection could not be decoded."""

    def lost(self, silent_for: float) -> bool:
        """The connection has ended, and may have been dead for so many seconds. Says whether it had delivered."""

    def failed(self, problem: str) -> None:
        """Why there is no connection."""


class _Complaints(logging.Handler):
    """The library tells only its log why it closes a connection. This keeps the first cause, by the link's name."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.causes: dict[str, BaseException] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if name := getattr(record, "meta", {}).get("name"):
            self.causes.setdefault(name, record.exc_info[1] if record.exc_info else TimeoutError())  # type: ignore[arg-type]


_complaints, _library_log = _Complaints(), logging.getLogger("hat.drivers.iec60870.apci")
_library_log.addHandler(_complaints)
_library_log.setLevel(logging.WARNING)
_library_log.propagate = False


class Client:
    """Sends the start of data, acknowledgements, test frames and general interrogations, and nothing else.

    `listeners` go by common address. The one for `EVERY_STATION` gets all that comes.
    """

    def __init__(self, station: Station, listeners: Mapping[int, Listener]) -> None:
        self._station, self._listeners, self._name = station, listeners, f"link {id(self)}"
        self._refusals: dict[int, str] = {}

    async def run(self) -> None:
        """Go on until cancelled."""
        pause, places = SHORTEST_PAUSE, self._station.places
        while True:
            problems, began, worked = [], monotonic(), False
            for place in places:
                problem, silent_for = await self._attempt(place)
                problems.append(f"{place}: {problem}" if len(places) > 1 else problem)
                for listener in self._listeners.values():
                    if listener.lost(silent_for):
                        worked = True
                        listener.failed(problems[-1])
            for listener in () if worked else self._listeners.values():
                listener.failed("; ".join(problems))
            pause = next_pause(pause, worked=worked and monotonic() > began + _STEADY)
            await asyncio.sleep(pause)

    async def _attempt(self, place: Place) -> tuple[str, float]:
        """Hold one connection until it fails. Returns why, and how long ago it may have died."""
        station = self._station
        try:
            async with asyncio.timeout(station.t0):
                connection = await apci.connect(
                    net.TcpAddress(*place),
                    response_timeout=station.t1,
                    supervisory_timeout=_ACKNOWLEDGE_WITHIN,
                    test_timeout=station.t3,
                    receive_queue_size=_QUEUE,
                    name=self._name,
                )
        except TimeoutError:
            return "it does not answer", 0
        except (OSError, UnicodeError) as error:
            return _described(error), 0
        except Exception as error:  # the library raises plain exceptions for bytes that are no frame
            return self._out_of_step(error), 0
        try:
            return await self._converse(connection), 0
        except ConnectionError as error:
            cause = _complaints.causes.get(self._name, error)
            if isinstance(cause, TimeoutError):
                return f"it has not answered for {station.t1:g} s", station.t1
            return _described(cause) if isinstance(cause, OSError) else self._out_of_step(cause), 0
        finally:
            with suppress(TimeoutError):  # a peer that does not read would keep it open
                await asyncio.wait_for(connection.async_close(), _TICK)
            _complaints.causes.pop(self._name, None)

    def _out_of_step(self, error: BaseException) -> str:
        """A stream without checksums cannot be trusted after a broken frame, so the standard closes it."""
        next(iter(self._listeners.values())).damaged(str(error))
        return "it sent a broken frame, or does not speak IEC 104"

    async def _converse(self, connection: apci.Connection) -> str:
        """Returns only if the standby should be tried, with the cause."""
        asking = Interrogations(self._listeners, self._station.interrogate, self._station.t1)
        self._refusals.clear()
        while not (self._station.standby and len(self._refusals) == len(self._listeners)):
            if (address := asking.begin(monotonic())) is not None:
                await connection.send(interrogation(address))
            try:
                async with asyncio.timeout(_TICK):
                    data = await connection.receive()
            except TimeoutError:
                pass
            else:
                self._take(bytes(data), asking)
                await asyncio.sleep(0)  # a long answer must not keep the PMUs waiting
            if asking.is_overdue(monotonic()):
                self._end(asking, "" if asking.is_answered else "it does not answer the general interrogation")
        return next(iter(self._refusals.values()))

    def _take(self, data: bytes, asking: Interrogations) -> None:
        try:
            message = decode(data)
        except ValueError as error:
            next(iter(self._listeners.values())).damaged(str(error))
            # A station may send its private types all day, and they hold no change of ours.
            for address in () if isinstance(error, UnknownTypeError) else self._listeners:
                asking.repeat(address)
            return
        address = EVERY_STATION if EVERY_STATION in self._listeners else message.common_address
        if address not in self._listeners:
            return
        self._listeners[address].received(message)
        if message.has_restarted:
            asking.repeat(address)
        elif address == asking.current and message.ends_interrogation:
            self._end(asking, message.refusal)
        elif address == asking.current and message.is_interrogated:
            asking.answered(monotonic())

    def _end(self, asking: Interrogations, refusal: str) -> None:
        address = asking.end(monotonic(), refused=bool(refusal))
        self._refusals.pop(address, None)
        if refusal:
            self._refusals[address] = refusal
        self._listeners[address].interrogated(refusal)


def _described(error: Exception) -> str:
    return "it closed the connection" if type(error) is ConnectionError else describe(error)
