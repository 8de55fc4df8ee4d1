"""Estimating a bundle's recorded frames, together with the neighbours. Clocks decide only when to give up."""

import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import compress
from pathlib import Path
from time import monotonic, perf_counter
from types import TracebackType
from typing import NamedTuple, Self

from tieline.analysis.plausibility import vetted
from tieline.errors import InputError, LinkError, NotConvergedError, listed
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability, Group
from tieline.exchange.messages import Exchange, Inbox, Outcome, Steps, declared
from tieline.exchange.totals import Common
from tieline.formats.results.files import state_columns
from tieline.formats.tables.csv_output import CsvOutput
from tieline.measurements.meters import Frame
from tieline.runs import Report
from tieline.warm_up import warm_up
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.records import write_record
from tieline_node.group.endpoint import Endpoint
from tieline_node.group.links import Links
from tieline_node.group.member import member_of
from tieline_node.group.replay_warnings import with_warnings
from tieline_node.group.report_stream import sending_reports
from tieline_node.group.same_source import common_frames
from tieline_node.sockets import Sockets
from tieline_node.terminal import note
from tieline_node.wire.codec import encode_report


@declared
class Ready(NamedTuple):
    """What all members can do."""

    capabilities: Common


_SILENT_WAIT = 10.0  # seconds


def replay(bundle: Bundle, timeout: float, reports: Path | int | None) -> None:
    """Write a protobuf report per frame into a file or a socket, or else the area's state.csv to standard output."""
    area = bundle.area
    with ExitStack() as stack:
        sender = stack.enter_context(sending_reports(area.name, reports)) if isinstance(reports, int) else None
        run = stack.enter_context(_Run(stack.enter_context(Sockets(bundle.key())), bundle, timeout))
        file = stack.enter_context(reports.open("wb")) if isinstance(reports, Path) else None
        table = CsvOutput(sys.stdout)
        for report in with_warnings(
            area, run, is_share=bool(bundle.neighbours), can_drop=bundle.plan.settings.can_drop()
        ):
            estimate = report.estimate
            if sender:
                sender.send(report, run.number_of(estimate.frame))
            if file:
                write_record(file, encode_report(area.name, report))
                file.flush()
            if not estimate.converged:
                break
            if reports is None:
                table.append(state_columns(area.grid, [area.name] * area.own, estimate), estimate.frame.time)
        else:
            return
    raise NotConvergedError(estimate.warnings[0])


class _Run:
    """One run through the recorded frames. Leaving it tells the neighbours how it ended."""

    def __init__(self, sockets: Sockets, bundle: Bundle, timeout: float) -> None:
        self._sockets, self._bundle, self._timeout = sockets, bundle, timeout
        self._links, self._member = Links(sockets, bundle), member_of(bundle)
        name, neighbours = self._member.name, self._member.neighbours
        self._endpoint = Endpoint(name, neighbours, secrets.randbits(64), self._links.transmit, monotonic)
        self._heard: dict[str, float] = {}
        self._read: tuple[int, Frame | None] = 0, None  # the latest recorded frame, counted from 1

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        endpoint = self._endpoint
        # Bundles that do not belong together are noticed by both sides, if our last messages arrive.
        if error is None or isinstance(error, InputError):
            endpoint.acknowledge()
            deadline = monotonic() + self._timeout
            while endpoint.unconfirmed() and monotonic() < deadline:
                self._listen(endpoint.next_tick)
        reason = (str(error) if isinstance(error, Exception) else "") or f"Area {endpoint.name} was stopped."
        endpoint.leave("" if error is None else reason)

    def __iter__(self) -> Iterator[Report]:
        """One report per frame. The clock starts once every area is ready."""
        bundle, links = self._bundle, self._links
        frames = self._noted(bundle.frames())
        for text in bundle.pairing.notes if bundle.own else ():
            note(f"warning: {text}")
        warm_up(bundle.plan.algorithm.name, bundle.plan.settings)
        self._await_neighbours()
        placement = self._drive(self._member.opened())
        group = placement.area.group
        group = group.limited_to(self._drive(all_reduce(group, Ready(sorted(group.capabilities)))).capabilities)
        frames, warnings = self._in_common(group, frames)
        estimator = self._drive(placement.prepare(group))()
        place = tuple(group.tree.neighbours[group.name]), group.eccentricity
        for frame in estimator.pacer().paced(frames):
            began, sent = perf_counter(), links.payload_bytes
            estimate = estimator.with_power_deviations(vetted(self._drive(estimator.assessed_step(frame))))
            estimate = estimate.amended(warnings=(*estimate.warnings, *warnings))
            yield Report(estimate, perf_counter() - began, links.payload_bytes - sent, *place)

    def number_of(self, frame: Frame) -> int:
        """That of the recorded frame that was read last, or 0 if this is another, such as a mean."""
        number, latest = self._read
        self._read = 0, None
        return number if frame is latest else 0

    def _noted(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        for number, frame in enumerate(frames, 1):
            self._read = number, frame
            yield frame

    def _in_common(self, group: Group, frames: Iterator[Frame]) -> tuple[Iterator[Frame], list[str]]:
        """The frames that all areas have, and warnings about the others."""
        if group.alone or not group.can(Capability.SOURCE_CHECK):
            return frames, []
        times = [frame.time for frame in self._bundle.frames()]
        kept, warnings = self._drive(common_frames(group, times, must_all_match=self._bundle.own is None))
        return compress(frames, kept), warnings

    def _await_neighbours(self) -> None:
        """Only a neighbour's packet shows which dialogue it reads. Each first one is answered at once."""
        endpoint, began, has_told = self._endpoint, monotonic(), False
        while unheard := [other for other in endpoint.neighbours if other not in self._heard]:
            if not has_told and monotonic() - began > _SILENT_WAIT:
                has_told = True
                note(f"Waiting for area {listed(unheard)}, for up to {self._timeout:g} s.")
            if not self._listen(endpoint.next_tick):
                self._check_on(unheard, began)
            elif any(other in self._heard for other in unheard):
                endpoint.acknowledge()

    def _drive(self, program: Steps[Outcome]) -> Outcome:
        try:
            step = next(program)
            while True:
                step = program.send(self._exchange(step))
        except StopIteration as stop:
            outcome: Outcome = stop.value
            return outcome

    def _exchange(self, step: Exchange) -> Inbox:
        endpoint, began = self._endpoint, monotonic()
        endpoint.post(step)
        while step.best_effort and self._listen(0):
            pass
        while (inbox := endpoint.take(step)) is None:
            if not self._listen(endpoint.wake_at(step)) and not step.best_effort:
                self._check_on(endpoint.awaited(step), began)
        return inbox

    def _listen(self, until: float) -> bool:
        """Wait for one packet, and say whether it came."""
        endpoint, now = self._endpoint, monotonic()
        if now >= endpoint.next_tick:
            endpoint.tick()
        if packet := self._links.receive(until - now):
            self._heard[packet.sender] = monotonic()
            endpoint.receive(packet)
        return packet is not None

    def _check_on(self, awaited: Sequence[str], began: float) -> None:
        """Raise if waiting is in vain. A neighbour with a heartbeat gets longer, as it may be waiting for another."""
        endpoint, now = self._endpoint, monotonic()
        for other in filter(endpoint.ended.__contains__, awaited):
            raise LinkError(endpoint.ended[other] or f"Area {other} has fewer frames than area {endpoint.name}.")
        silent = [other for other in awaited if now - max(began, self._heard.get(other, began)) > self._timeout]
        if silent or now - began > 3 * self._timeout:
            raise LinkError(self._complaint(silent or awaited))

    def _complaint(self, silent: Sequence[str]) -> str:
        contacts, refused = self._links.contacts, self._links.complaints
        who = listed([f"area {other} ({contacts[other].address})" for other in silent])
        causes = [f"What area {other} sent was refused: {refused[other]}." for other in silent if other in refused]
        unknown, check = "in public_keys: see `tieline keys trust`", "the addresses and keys in node.json"
        if self._bundle.own:
            unknown, check = "on a card here: see `tieline-node peer`", "that each of you has the other's present card"
        if self._sockets.refused_handshakes:
            causes.append(f"Somebody tried to connect with a key that is not {unknown}.")
        cure = " ".join(causes) or f"Check that it is running, and {check}."
        return f"Area {self._endpoint.name} had no answer from {who} within {self._timeout:g} s. {cure}"
