"""A short look at a device, to start a channel map from."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass

from tieline.errors import LinkError
from tieline_node.feeds.binding import Catalogue, Sort, Source
from tieline_node.feeds.c37118.client import Client
from tieline_node.feeds.c37118.configuration import Configuration
from tieline_node.feeds.c37118.data import Data
from tieline_node.feeds.c37118.frames import Packet
from tieline_node.feeds.config import Device
from tieline_node.feeds.counters import DeviceState, DeviceStatus

_COMPONENTS = {
    0: "zero sequence",
    1: "positive sequence",
    2: "negative sequence",
    4: "phase A",
    5: "phase B",
    6: "phase C",
}


@dataclass(frozen=True)
class View:
    """A device's configuration, and one frame of its data if any came."""

    device: Device
    configuration: Configuration
    data: Data | None

    @property
    def summary(self) -> str:
        """One line about the device."""
        pmus, rate = self.configuration.pmus, float(1 / self.configuration.period)
        text = f"{self.device.address}: {len(pmus)} PMU{'s' * (len(pmus) > 1)}, {pmus[0].nominal_hz} Hz"
        return f"{text}, {rate:g} frames a second{'' if self.data else ', but no data came'}."

    def rows(self) -> list[dict[str, object]]:
        """Those of a channel map without meters. A phasor has one for its magnitude and one for its angle."""
        catalogue, address = Catalogue(self.configuration), self.device.address
        rows: list[dict[str, object]] = []
        for source in catalogue.sources:
            pmu = self.configuration.pmus[source.block]
            if source.in_use:
                where = {"address": address, "pmu": pmu.id_code, "channel": catalogue.spelling(source)}
                for kind, signal, reading in _parts(self, source):
                    rows.append(where | {"type": kind, "station": pmu.station, "signal": signal, "reading": reading})
        return rows


class _Look:
    def __init__(self) -> None:
        self.status, self.seen = DeviceStatus(), asyncio.Event()
        self.configuration: Configuration | None = None
        self.data: Data | None = None

    def configured(self, configuration: Configuration) -> None:
        self.configuration, self.data = configuration, None

    def received(self, packet: Packet, data: Data) -> None:
        self.data = data
        self.seen.set()

    def changed(self, state: DeviceState, problem: str) -> None:
        self.status.state, self.status.problem = state, problem or self.status.problem

    async def run(self, device: Device, timeout: float) -> None:
        client = asyncio.create_task(Client(device, self, self.status).run())
        with suppress(TimeoutError):
            await asyncio.wait_for(self.seen.wait(), timeout)
        client.cancel()
        with suppress(asyncio.CancelledError):
            await client


def look_at(device: Device, timeout: float) -> View:
    """Connect, wait for the configuration and a data frame, and leave again."""
    look = _Look()
    asyncio.run(look.run(device, timeout))
    if look.configuration is None:
        cause = look.status.problem or "nothing came"
        cure = "Check the host, the port and the ID code; a device ignores a request with another code."
        if device.protocol == "udp-listen":
            cure = "Such a device may send it only once a minute, so try a longer --timeout."
        raise LinkError(f"{device.address}: no configuration within {timeout:g} s ({cause}). {cure}")
    return View(device, look.configuration, look.data)


def _parts(view: View, source: Source) -> list[tuple[str, str, str]]:
    """The meter type, the kind of signal and the present reading, for each row of a channel."""
    data, at = view.data, source.position
    if source.sort == Sort.DIGITAL:
        return [("status", "digital", str(int(data.digitals[at // 16]) >> at % 16 & 1) if data else "")]
    if source.sort == Sort.ANALOG:
        return [("", "analog", _shown(data.analogs[at] if data else math.nan, ""))]
    component = source.component
    signal = f"{_COMPONENTS.get(-1 if component is None else component, '')} {source.sort.name.lower()}".strip()
    letter, unit = ("v", " V") if source.sort == Sort.VOLTAGE else ("i", " A")
    magnitude, angle = (data.magnitudes[at], math.degrees(data.angles[at])) if data else (math.nan, math.nan)
    return [(f"{letter}m", signal, _shown(magnitude, unit)), (f"{letter}a", signal, _shown(angle, " deg"))]


def _shown(number: float, unit: str) -> str:
    return "" if math.isnan(number) else f"{number:.7g}{unit}"
