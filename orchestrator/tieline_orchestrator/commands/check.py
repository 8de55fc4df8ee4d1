"""`tieline check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tieline_orchestrator.commands import options


def check(
    grid: Annotated[
        str, Argument(metavar="GRID|BUNDLE", help="A grid, or an operator's bundle, or a folder of bundles.")
    ],
    measurements: Annotated[Path | None, Argument(metavar="[MEASUREMENTS]", help="A grid's measurement table.")] = None,
    areas: options.Areas = "1",
    algorithm: options.AlgorithmName = "wls",
    settings: options.Set = None,
    zero_injections: options.ZeroInjections = False,
    read: options.Read = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, in which no list is shortened.")] = False,
) -> None:
    """Show what the meters can see and how the areas will talk, before any run.

    It reports the unobservable buses, the observable islands, the critical meters, and the fewest pseudo-measurements
    that would restore observability, injections where those can do it. It also gives each area's readings per unknown,
    the area graph, the message tree with its separators, the round bound, and for belief propagation the spectral
    radius of each schedule. Every meter that has a reading in some frame counts. The exit status is 0 whatever it
    finds.
    """
    import json

    from tieline.errors import InputError, printable
    from tieline_orchestrator.bundles import read_bundles
    from tieline_orchestrator.job import load_job
    from tieline_orchestrator.results.audit import audit, audit_bundles, print_audit

    if measurements is not None:
        job = load_job(grid, measurements, areas, algorithm, settings, zero_injections=zero_injections, read=read)
        facts = audit(job)
    elif not Path(grid).is_dir():
        raise InputError("Give a grid and its measurements, or a bundle.")
    elif (areas, algorithm) != ("1", "wls") or settings or zero_injections or read:
        raise InputError("A bundle is checked as it was made. Leave out the options for the grid and the algorithm.")
    else:
        facts = audit_bundles(read_bundles(Path(grid)))
    if as_json:
        text = json.dumps(facts, indent=2, ensure_ascii=False)
        # JSON escapes only the control codes of ASCII by itself.
        print(text if printable(text) == text else json.dumps(facts, indent=2))
    else:
        print_audit(facts)
