"""Serving a grid from the command line."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path

from tieline.errors import InputError
from tieline_node.terminal import note
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.scans import sending_scans


def run_live(live: LiveGrid, out: Path | None, scada: Path | None, duration: float | None, dry_run: bool) -> None:
    """Write the tables, print each stream's address, and serve until the time is up or a signal comes."""
    streams, scanned = len(live.pmus.streams), int((~live.pmus.streamed).sum())
    is_scanning = scada or live.serving.iec104
    if not streams and not is_scanning and not dry_run:
        raise InputError(
            "No meter reads an angle, so there is no PMU to serve. Use --meters pmu, --iec104, or --scada DIR."
        )
    with ExitStack() as stack:
        if not dry_run:
            if scada:
                stack.enter_context(sending_scans(live, scada))
            stack.enter_context(live)
        if out:
            live.write(out)
            note(f"Wrote measurements.csv, areas.csv and channels.csv to {out}.")
        if dry_run:
            return
        if scanned and not is_scanning:
            note(f"warning: {scanned} meters are not part of a phasor, and are sent only with --iec104 or --scada DIR.")
        # Being stopped is how a server ends, so it is no failure.
        with suppress(KeyboardInterrupt, SystemExit):
            for device in live.devices:
                print(device.address, flush=True)
            pmus, rate = len(live.pmus.pmus), live.serving.rate
            if streams or not live.serving.iec104:
                note(f"Serving {pmus} PMUs in {streams} stream{'s' * (streams != 1)} at {rate} frames a second.")
            if stations := live.devices[streams:]:
                points, every = sum(len(one.channels) for one in stations), live.serving.scan_seconds
                count = f"{len(stations)} station{'s' * (len(stations) != 1)}"
                note(f"Serving {points} points in {count}, which report changes every {every:g} s.")
            live.wait(math.inf if duration is None else duration)
    note(f"Sent {live.frames_sent} frames" + f", and skipped {live.frames_skipped}" * bool(live.frames_skipped) + ".")
