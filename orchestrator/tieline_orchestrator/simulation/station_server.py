"""The station's side of IEC 104: answering general interrogations, and reporting changes with time tags."""

import asyncio
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.encodings import iec101

from tieline.errors import InputError
from tieline_node.feeds.connections import describe
from tieline_node.feeds.iec104.asdus import CODEC, WHOLE_STATION, Kind, whole_asdu
from tieline_node.feeds.iec104.config import EVERY_STATION

_Type, _Cause = iec101.AsduType, iec101.CauseType
# Without a time tag, and with one.
_TYPES = {
    Kind.DOUBLE: (_Type.M_DP_NA, _Type.M_DP_TB),
    Kind.STEP: (_Type.M_ST_NA, _Type.M_ST_TB),
    Kind.FLOATING: (_Type.M_ME_NC, _Type.M_ME_TF),
}
_PER_ASDU = 16  # the most floating values with time tags that fit
# A client that leaves in the middle of a frame is no news.
logging.getLogger("hat").addHandler(logging.NullHandler())


class StationServer:
    """One common address on one port. Point N has the Nth of `kinds` and of `values`. Use it in one event loop."""

    def __init__(self, common_address: int, kinds: Sequence[Kind], values: Sequence[float]) -> None:
        self._common_address, self._kinds, self._values = common_address, kinds, list(values)
        self._time = datetime.now(UTC)
        self._server: net.Server | None = None
        self._changes: set[asyncio.Event] = set()  # one for each client

    async def open(self, host: str, port: int) -> int:
        """Listen, and return the port."""
        try:
            self._server = await apci.listen(self._serve, net.TcpAddress(host, port), bind_connections=True)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Cannot listen on port {port} of {host}: {describe(error)}. Change --host or --port."
            ) from None
        return int(self._server.info.addresses[0][1])

    async def close(self) -> None:
        """Stop listening, and end every connection."""
        if self._server:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._server.async_close(), 1)

    def update(self, values: Sequence[float], time: datetime) -> None:
        """Every client is told what has changed. A slow one skips to the latest values."""
        self._values, self._time = list(values), time
        for changed in self._changes:
            changed.set()

    async def _serve(self, connection: apci.Connection) -> None:
        turn = asyncio.Lock()  # so that an old value never follows a newer one
        connection.async_group.spawn(self._report, connection, turn)
        with suppress(ConnectionError, ValueError):
            while True:
                request = whole_asdu(bytes(await connection.receive()))
                async with turn:
                    for answer in self._answers(request):
                        await connection.send(CODEC.encode_asdu(answer))
        connection.close()

    async def _report(self, connection: apci.Connection, turn: asyncio.Lock) -> None:
        changed, told = asyncio.Event(), self._values
        self._changes.add(changed)
        try:
            with suppress(ConnectionError):
                while await changed.wait():
                    async with turn:
                        changed.clear()
                        before, told = told, self._values
                        points = [at for at, pair in enumerate(zip(before, told, strict=True)) if _differ(*pair)]
                        for asdu in self._asdus(points, _Cause.SPONTANEOUS, 0):
                            await connection.send(CODEC.encode_asdu(asdu))
        finally:
            self._changes.discard(changed)

    def _answers(self, request: iec101.ASDU) -> Iterator[iec101.ASDU]:
        def mirrored(cause: iec101.CauseType, *, negative: bool = False) -> iec101.ASDU:
            address = request.address if negative else self._common_address
            return request._replace(
                cause=request.cause._replace(type=cause, is_negative_confirm=negative), address=address
            )

        if request.address not in (self._common_address, EVERY_STATION):
            yield mirrored(_Cause.UNKNOWN_ASDU_ADDRESS, negative=True)
        elif not isinstance(asked := request.ios[0].elements[0], iec101.IoElement_C_IC_NA):
            yield mirrored(_Cause.UNKNOWN_TYPE, negative=True)
        elif request.cause.type != _Cause.ACTIVATION:
            yield mirrored(_Cause.UNKNOWN_CAUSE, negative=True)
        elif asked.qualifier != WHOLE_STATION:
            yield mirrored(_Cause.ACTIVATION_CONFIRMATION, negative=True)
        else:
            yield mirrored(_Cause.ACTIVATION_CONFIRMATION)
            originator = request.cause.originator_address
            yield from self._asdus(range(len(self._kinds)), _Cause.INTERROGATED_STATION, originator)
            yield mirrored(_Cause.ACTIVATION_TERMINATION)

    def _asdus(self, points: Sequence[int], cause: iec101.CauseType, originator: int) -> Iterator[iec101.ASDU]:
        values, is_tagged = self._values, cause == _Cause.SPONTANEOUS
        tag, why = _tag(self._time) if is_tagged else None, iec101.Cause(cause, False, False, originator)
        for kind, types in _TYPES.items():
            element = getattr(iec101, f"IoElement_{types[is_tagged].name}")
            objects = [
                iec101.IO(at + 1, [element(*_parts(kind, values[at]))], tag) for at in points if self._kinds[at] == kind
            ]
            for first in range(0, len(objects), _PER_ASDU):
                yield iec101.ASDU(types[is_tagged], why, self._common_address, objects[first : first + _PER_ASDU])


def _differ(one: float, other: float) -> bool:
    return one != other and not (math.isnan(one) and math.isnan(other))


def _parts(kind: Kind, value: float) -> tuple[object, object]:
    """An element's value and quality. NaN is invalid."""
    invalid, value = math.isnan(value), 0.0 if math.isnan(value) else value
    if kind == Kind.DOUBLE:
        state = iec101.DoubleValue.ON if value else iec101.DoubleValue.OFF
        return state, iec101.IndicationQuality(invalid, False, False, False)
    number = iec101.StepPositionValue(round(value), False) if kind == Kind.STEP else iec101.FloatingValue(value)
    return number, iec101.MeasurementQuality(invalid, False, False, False, False)


def _tag(time: datetime) -> iec101.Time:
    """In UTC, where the library would write local time."""
    return iec101.Time(
        size=iec101.TimeSize.SEVEN,
        milliseconds=time.second * 1000 + time.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=time.minute,
        summer_time=False,
        hours=time.hour,
        day_of_week=time.isoweekday(),
        day_of_month=time.day,
        months=time.month,
        years=time.year % 100,
    )
