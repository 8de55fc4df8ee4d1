"""`tieline check`."""

from typing import Annotated

from typer import Option

from tieline_orchestrator.commands import options


def check(
    grid: options.GridFile,
    measurements: options.MeasurementFile,
    areas: options.Areas = "1",
    algorithm: options.AlgorithmName = "wls",
    settings: options.Set = None,
    zero_injections: options.ZeroInjections = False,
    read: options.Read = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, in which no list is shortened.")] = False,
) -> None:
    """Show what the meters can see and how the areas will talk, before any run."""
    import json

    from tieline.errors import printable
    from tieline_orchestrator.job import load_job
    from tieline_orchestrator.results.audit import audit, print_audit

    facts = audit(load_job(grid, measurements, areas, algorithm, settings, zero_injections=zero_injections, read=read))
    if as_json:
        text = json.dumps(facts, indent=2, ensure_ascii=False)
        # JSON escapes only the control codes of ASCII by itself.
        print(text if printable(text) == text else json.dumps(facts, indent=2))
    else:
        print_audit(facts)
