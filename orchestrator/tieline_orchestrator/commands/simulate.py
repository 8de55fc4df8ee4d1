"""`tieline simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from tieline_node.terminal import loading, note, pairs
from tieline_orchestrator.commands import options
from tieline_orchestrator.simulation.serving import Numbers, Serving, Transport
from tieline_orchestrator.simulation.tie_style import TieStyle

_LIVE_FRAMES = 20
_ONLY_LIVE = (
    *("single", "transport", "numbers", "rate", "nominal", "off_nominal"),
    *("host", "advertise", "port", "iec104", "scada", "scan", "duration", "dry_run"),
)
# The options that have an effect only beside one of some others.
_NEEDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_ONLY_LIVE, ("serve",)),
    "areas": ("serve", "companies"),
    "ties": ("companies",),
    "process_std": ("dynamics",),
}


def simulate(
    context: Context,
    grid: options.GridFile,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder to write. With --serve it is optional, and gets measurements.csv, areas.csv and "
            "channels.csv for `tieline split`.",
        ),
    ] = None,
    meters: Annotated[
        str | None,
        Option(
            metavar="PLAN|FILE",
            help="scada (default), flows, pmu (default with --serve alone), mixed, stations (default with --operate), "
            "or a table.",
        ),
    ] = None,
    pmus: Annotated[
        str | None, Option(metavar="BUS,BUS", help="Where PMUs stand; by default the fewest that see all.")
    ] = None,
    frames: Annotated[
        int | None,
        Option(min=1, help=f"How many power flows; by default the profile's rows, 1, or {_LIVE_FRAMES} with --serve."),
    ] = None,
    period: Annotated[float, Option(min=1e-6, max=1e7, help="Seconds between power flows.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="The seed of the random numbers.")] = 0,
    noise: Annotated[float, Option(min=0, help="The noise, as a multiple of each meter's deviation.")] = 1.0,
    outliers: Annotated[
        float, Option(min=0, max=1, help="The share of readings with heavy-tailed noise; Chen et al. use 0.03.")
    ] = 0.0,
    drift: Annotated[float, Option(min=0, help="The relative deviation of each load's change per frame.")] = 0.002,
    profile: Annotated[
        Path | None, Option(help="A table with a column `factor`: the load level of each frame.")
    ] = None,
    load_step: Annotated[
        list[str] | None,
        Option(metavar="FRAME:FACTOR[:BUS,BUS]", help="Multiply loads from a frame on, counted from 0."),
    ] = None,
    gross_errors: Annotated[int, Option(min=0, help="How many readings of each frame are spoiled.")] = 0,
    bad_meter: Annotated[
        list[str] | None, Option(metavar="ID[@FRAME]", help="Spoil this meter from a frame on; may repeat.")
    ] = None,
    gross_size: Annotated[float, Option(min=0, help="By how many deviations.")] = 20.0,
    mistake: Annotated[
        list[str] | None,
        Option(
            metavar="KIND:WHERE[:SIZE][@FRAME]",
            help="Let the truth differ from the file; may repeat: switch:BRANCH, tap:BRANCH:PERCENT, "
            "impedance:BRANCH:PERCENT, bus-split:BUS:BRANCH,BRANCH, angle-offset:BUS:DEGREES, "
            "bias:METER:DEVIATIONS, position:CHANGER:STEPS. A switch is a branch.",
        ),
    ] = None,
    operate: Annotated[
        list[str] | None,
        Option(
            metavar="ELEMENT:TO[@FRAME]",
            help="Move a switch to open or closed, or a tap changer or shunt to a position, from a frame on; "
            "may repeat. Its meter reports that.",
        ),
    ] = None,
    dynamics: Annotated[
        str | None,
        Option(metavar="default|FILE", help="Run generator and load dynamics, with default parameters or a table."),
    ] = None,
    process_std: Annotated[
        float, Option(min=0, max=0.1, help="With --dynamics: each state's noise per 0.01 s.")
    ] = 1e-3,
    companies: Annotated[
        bool, Option("--companies", help="Write each of the --areas as a company with files of its own.")
    ] = False,
    ties: Annotated[
        TieStyle, Option(help="With --companies: both sides hold a tie line whole, or each its half, or some of each.")
    ] = TieStyle.MIXED,
    serve: Annotated[
        bool,
        Option(
            "--serve",
            help="Stream the readings as live IEEE C37.118 devices: each bus with a va or ia meter has a PMU. "
            "The power flows are solved first. The state then moves evenly from each to the next, and from the last "
            "back again, with new noise in every frame. Each address is printed once it listens.",
        ),
    ] = False,
    iec104: Annotated[
        bool,
        Option("--iec104", help="Serve the other meters as one IEC 60870-5-104 station per area, from port 2404 on."),
    ] = False,
    areas: Annotated[
        str,
        Option(
            metavar="N|FILE|grid",
            help="The companies, or the areas that each get a concentrator. One whose CFG-2 would not fit in a frame "
            "gets several.",
        ),
    ] = "1",
    single: Annotated[bool, Option("--single", help="Serve each PMU on a port of its own instead.")] = False,
    transport: Annotated[Transport, Option(help="How the devices are reached.")] = Serving.transport,
    numbers: Annotated[
        Numbers,
        Option(
            help="How they write their numbers. With int-rectangular, a small current's angle is coarser "
            "than its std says."
        ),
    ] = Serving.numbers,
    rate: Annotated[int | None, Option(min=1, max=1000, help="Frames per second; by default --nominal.")] = None,
    nominal: Annotated[int, Option(metavar="50|60", help="The nominal frequency in Hz.")] = Serving.nominal_hz,
    off_nominal: Annotated[
        float, Option(min=-10, max=10, metavar="HZ", help="How far the frequency is from it, which turns all angles.")
    ] = Serving.off_nominal_hz,
    host: Annotated[str, Option(help="The address to bind.")] = Serving.host,
    advertise: Annotated[str | None, Option(metavar="HOST", help="The host in channels.csv, if another.")] = None,
    port: Annotated[
        int,
        Option(
            min=0,
            max=65535,
            help="The first stream's port, which the others follow, and if it is given the stations too; "
            "0 for any free ones.",
        ),
    ] = 4712,
    scada: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Send the other meters as SCADA scans to the nodes of this split, with its scada.key."
        ),
    ] = None,
    scan: Annotated[float, Option(min=0.001, max=1e7, help="Seconds between scans.")] = Serving.scan_seconds,
    duration: Annotated[float | None, Option(min=0, help="Seconds to serve; by default until stopped.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Write the tables for serving, but do not serve.")] = False,
    read: options.Read = None,
) -> None:
    """Write measurements.csv and truth.csv from a power flow, or serve the readings live.

    Each frame is one power flow. Generators follow the total load in proportion, with no reactive limits. Loads draw
    the same at any voltage, and a warning names those that the grid file has otherwise. One --seed gives one result.
    Spoiled readings are listed in gross_errors.csv.

    The meters `scada` read the voltage magnitude (to 0.004 pu), P and Q (1 MW, 1 Mvar) at every bus, and P and Q at
    each branch's from end. `flows` read the magnitude at every bus, and P and Q at both ends of every branch. `pmu`
    are PMUs (0.001 pu, 0.05 degrees), and `mixed` adds `scada` to them. `stations` keep the file's nodes, and read
    every switch and position, the magnitude at every busbar, and P and Q at each branch end, generator and load. A
    table gives its own meters and deviations.

    With --companies, each folder has its own grid.m, borders.csv, readings and truth. Their labels, bases and slack
    buses clash on purpose.
    """
    with loading():
        from tieline.errors import InputError
        from tieline.formats.grids.any_format import read_grid
        from tieline.formats.tables.areas import resolve_areas
        from tieline.formats.tables.read_options import Reading
        from tieline_orchestrator.progress import tracked
        from tieline_orchestrator.simulation import files, scenario
        from tieline_orchestrator.simulation.bad_meters import spoiled
        from tieline_orchestrator.simulation.mistakes import parse_mistake, parse_operation
        from tieline_orchestrator.simulation.stages import simulate_mistakes, stages_of

    _check(context)
    reading = Reading.of(pairs("--read", read))
    network = read_grid(grid, positions=reading.positions)
    scenario.check_energized(network, grid)
    for text in (*network.origin.notes, *network.origin.power_flow_notes):
        note(f"warning: {text}")
    factors = None if profile is None else files.load_profile(profile)
    frames = frames or (len(factors) if factors is not None else _LIVE_FRAMES if serve else 1)
    if factors is not None and frames > len(factors):
        raise InputError(f"{profile} has {len(factors)} rows, too few for {frames} frames.")
    meters = meters or ("stations" if operate else "pmu" if serve and not iec104 else "scada")
    (network, plan), end = files.plan_from(network, meters, pmus, reading), None if serve else frames
    if network.equipment is not None and (dynamics or companies):
        raise InputError(
            f"--{'dynamics' if dynamics else 'companies'} needs a grid of buses and branches. "
            "This one has switches, or meters on taps or units."
        )
    steps = [files.load_step(network, text, frames) for text in load_step or ()]
    bad = [files.named_error(plan, text, gross_size, end) for text in bad_meter or ()]
    happenings = (
        [parse_mistake(network, plan, text, end) for text in mistake or ()],
        [parse_operation(network, plan, text, end) for text in operate or ()],
    )
    events = scenario.Scenario(frames, period, seed, noise, drift, factors, steps, gross_errors, gross_size, outliers)
    if serve:
        from tieline_node.feeds.iec104.config import PORT
        from tieline_orchestrator.simulation.foreground import run_live
        from tieline_orchestrator.simulation.live import LiveGrid

        devices = rate or nominal, nominal, off_nominal, transport, numbers, single
        serving = Serving(*devices, host, advertise, port, scan, iec104, None if _is_given(context, "port") else PORT)
        live = LiveGrid(network, plan, areas, events, serving, bad, stages=stages_of(network, plan, *happenings))
        run_live(live, out, scada, duration, dry_run)
    elif out:
        if dynamics is None:
            clean = simulate_mistakes(network, plan, events, *happenings)
        else:
            from tieline_orchestrator.simulation.swings import simulate_swings

            clean = simulate_swings(network, plan, events, None if dynamics == "default" else dynamics, process_std)
        samples = (spoiled(sample, frame, bad) for frame, sample in enumerate(clean))
        if companies:
            from tieline_orchestrator.simulation.company_files import write_companies

            partition = resolve_areas(network, areas)
            write_companies(out, network, plan.meters, tracked(samples, "Frames", frames), partition, ties, seed)
        else:
            files.write_samples(out, network, plan.meters, tracked(samples, "Frames", frames))
        note(f"Wrote {len(plan.meters)} meters over {frames} frame{'s' * (frames > 1)} to {out}.")


def _is_given(context: Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def _check(context: Context) -> None:
    """Refuse options that would be ignored, and numbers that are none."""
    import math

    from tieline.errors import InputError

    given = context.params
    for name, value in given.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{flag} takes a finite number, not {value}.")
        if name in _NEEDS and not any(map(given.get, _NEEDS[name])) and _is_given(context, name):
            raise InputError(f"{flag} has no effect alone. Add --{' or --'.join(_NEEDS[name])}, or leave it out.")
    if given["companies"] and (given["serve"] or given["areas"] == "1"):
        raise InputError("--companies writes files for several areas. Add --areas, and leave out --serve.")
    if given["iec104"] and given["scada"]:
        raise InputError("--iec104 and --scada are two ways for the same meters. Choose one.")
    if given["serve"] and given["dynamics"]:
        raise InputError("--dynamics cannot be served. Write its files, and replay them with `tieline split --live`.")
    if (given["mistake"] or given["operate"]) and given["dynamics"]:
        raise InputError("--mistake and --operate are for power flows. Leave out --dynamics.")
    if given["out"] is None and (given["dry_run"] or not given["serve"]):
        raise InputError("Give the folder to write as --out DIR.")
    if given["nominal"] not in (50, 60):
        raise InputError(f"--nominal is 50 or 60, not {given['nominal']}.")
