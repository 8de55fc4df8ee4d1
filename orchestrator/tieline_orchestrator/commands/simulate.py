"""`tieline simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tieline_orchestrator.commands import options


def simulate(
    grid: options.GridFile,
    out: options.OutFolder,
    meters: Annotated[
        str, Option(metavar="PLAN|FILE", help="scada, flows, pmu, mixed, or a measurement table.")
    ] = "scada",
    pmus: Annotated[
        str | None, Option(metavar="BUS,BUS", help="Where PMUs stand; by default the fewest that see all.")
    ] = None,
    frames: Annotated[int | None, Option(min=1, help="How many frames; by default 1, or the profile's rows.")] = None,
    period: Annotated[float, Option(min=1e-6, max=1e7, help="Seconds between frames.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="The seed of the random numbers.")] = 0,
    noise: Annotated[float, Option(min=0, help="The noise, as a multiple of each meter's deviation.")] = 1.0,
    drift: Annotated[float, Option(min=0, help="The relative deviation of each load's change per frame.")] = 0.002,
    profile: Annotated[
        Path | None, Option(help="A table with a column `factor`: the load level of each frame.")
    ] = None,
    load_step: Annotated[
        list[str] | None,
        Option(metavar="FRAME:FACTOR[:BUS,BUS]", help="Multiply loads from a frame on, counted from 0."),
    ] = None,
    gross_errors: Annotated[int, Option(min=0, help="How many readings of each frame are spoiled.")] = 0,
    gross_size: Annotated[float, Option(min=0, help="By how many deviations.")] = 20.0,
) -> None:
    """Write measurements.csv and truth.csv from a power flow."""
    from tieline.errors import InputError
    from tieline.formats.grids import read_grid
    from tieline_node.terminal import note
    from tieline_orchestrator.progress import tracked
    from tieline_orchestrator.simulation import files, scenario

    network = read_grid(grid)
    factors = None if profile is None else files.load_profile(profile)
    frames = frames or (1 if factors is None else len(factors))
    if factors is not None and frames > len(factors):
        raise InputError(f"{profile} has {len(factors)} rows, too few for {frames} frames.")
    steps = [files.load_step(network, text, frames) for text in load_step or ()]
    plan = files.plan_from(network, meters, pmus)
    events = scenario.Scenario(frames, period, seed, noise, drift, factors, steps, gross_errors, gross_size)
    files.write_samples(out, network, plan.meters, tracked(scenario.simulate(network, plan, events), "Frames", frames))
    note(f"Wrote {len(plan.meters)} meters over {frames} frame{'s' * (frames > 1)} to {out}.")
