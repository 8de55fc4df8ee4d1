"""`tieline reproduce`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from tieline.errors import InputError, listed
from tieline_orchestrator.commands import options

# Each is a module in `studies` with a function `run(request)`.
STUDIES = ("sun", "chen", "cosovic", "asif", "hossain")


def reproduce(
    study: Annotated[str, typer.Argument(help=f"One of {', '.join(STUDIES)}.")],
    out: options.OutFolder,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer runs, in under a minute.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")] = 0,
    loads: Annotated[
        Path | None, typer.Option(help="For hossain: NYISO load files, in place of a synthetic profile.")
    ] = None,
) -> None:
    """Run a paper's study, and write its tables and plots."""
    from tieline.formats.files import staged
    from tieline_orchestrator.studies.output import Request

    if study not in STUDIES:
        raise InputError(f"There is no study {study!r}. Choose from {listed(STUDIES)}.")
    if loads is not None and study != "hossain":
        raise InputError("--loads belongs to the hossain study.")
    with staged(out) as folder:
        import_module(f"tieline_orchestrator.studies.{study}").run(Request(folder, quick, seed, loads))
