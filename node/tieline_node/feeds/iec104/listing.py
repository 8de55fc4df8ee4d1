"""One general interrogation of a station, to start a channel map from."""

import asyncio
from contextlib import suppress
from time import monotonic

from tieline.errors import LinkError, listed
from tieline_node.feeds.iec104.asdus import Kind, Message, Report
from tieline_node.feeds.iec104.client import Client
from tieline_node.feeds.iec104.config import EVERY_STATION, Station

# Seconds of silence after which all stations behind a port are taken to have answered.
_QUIET, _TICK = 1.0, 0.02
_TYPES = {Kind.SINGLE: "status", Kind.DOUBLE: "status", Kind.STEP: "tap"}


class Survey:
    """What the stations at an address have reported."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._reports: dict[tuple[int, int], Report] = {}
        self._answered_at, self._is_over = monotonic(), False
        self._problem = ""

    @classmethod
    def of(cls, station: Station, timeout: float) -> "Survey":
        """Connect, interrogate, and leave again."""
        survey = cls(station)
        asyncio.run(survey._run(timeout))
        if not survey._reports:
            cause = survey._problem or ("it has none that we can read" if survey._is_over else "nothing came")
            raise LinkError(
                f"{station.address}: no points within {timeout:g} s ({cause}). Check the host, the port and the "
                "common address, and that the station admits this machine."
            )
        return survey

    @property
    def summary(self) -> str:
        """One line about it."""
        common = listed(sorted({common for common, _ in self._reports}))
        cut = "" if self._is_over else ", but its answer did not end. A longer --timeout may show more"
        return f"{self._station.places[0]}: {len(self._reports)} points at common address {common}{cut}."

    def rows(self) -> list[dict[str, object]]:
        """Those of a channel map without meters."""
        return [
            {
                "address": self._station.model_copy(update={"common_address": common}).address,
                "channel": address,
                "type": _TYPES.get(report.kind, ""),
                "signal": str(report.kind),
                "reading": f"{report.value:.7g}",
                "quality": ", ".join(str(mark.name).lower().replace("_", " ") for mark in report.marks) or "good",
            }
            for (common, address), report in sorted(self._reports.items())
        ]

    def received(self, message: Message) -> None:
        """Keep each point's latest report."""
        self._reports |= {(message.common_address, report.address): report for report in message.reports}
        if message.is_interrogated:
            self._answered_at = monotonic()

    def interrogated(self, refusal: str) -> None:
        """The first station has finished."""
        self._is_over, self._problem, self._answered_at = True, refusal, monotonic()

    def damaged(self, cause: str) -> None:
        """Keep the cause, in case nothing else comes."""
        self._problem = f"a frame was dropped: {cause}"

    def lost(self, silent_for: float) -> bool:
        """The client tries again."""
        return False

    def failed(self, problem: str) -> None:
        """Keep the cause."""
        self._problem = problem

    async def _run(self, timeout: float) -> None:
        client = asyncio.create_task(Client(self._station, {self._station.common_address: self}).run())
        deadline, quiet = monotonic() + timeout, _QUIET * (self._station.common_address == EVERY_STATION)
        while monotonic() < deadline and not (self._is_over and monotonic() >= self._answered_at + quiet):
            await asyncio.sleep(_TICK)
        client.cancel()
        with suppress(asyncio.CancelledError):
            await client
