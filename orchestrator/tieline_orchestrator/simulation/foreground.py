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
    if not streams and not scada and not dry_run:
        raise InputError("No meter reads an angle, so there is no PMU to serve. Use --meters pmu, or --scada DIR.")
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
        if scanned and not scada:
            note(f"warning: {scanned} meters are not part of a phasor, and are sent only with --scada DIR.")
        # Being stopped is how a server ends, so it is no failure.
        with suppress(KeyboardInterrupt, SystemExit):
            for device in live.devices:
                print(device.address, flush=True)
            pmus, rate = len(live.pmus.pmus), live.serving.rate
            note(f"Serving {pmus} PMUs in {streams} stream{'s' * (streams != 1)} at {rate} frames a second.")
            live.wait(math.inf if duration is None else duration)
    note(f"Sent {live.frames_sent} frames" + f", and skipped {live.frames_skipped}" * bool(live.frames_skipped) + ".")
