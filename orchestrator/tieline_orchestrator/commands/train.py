"""`tieline train`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tieline_orchestrator.commands import options
from tieline_orchestrator.training.options import Options, Sharing


def train(
    history: Annotated[Path, Argument(metavar="HISTORY", help="A measurement table with many frames.")],
    out: Annotated[Path, Option(metavar="FILE", help="The model to write.")],
    areas: Annotated[str, Option(metavar="N|FILE", help="N regions of equal size, or a bus,area table.")] = "1",
    share: Annotated[Sharing, Option(help="What each region learns about the others.")] = Options.sharing,
    lags: Annotated[int, Option(min=1, max=50, help="How many past frames a forecast uses.")] = Options.lags,
    degree: Annotated[int, Option(min=1, max=4, help="Of the polynomial model.")] = Options.degree,
    terms: Annotated[int, Option(min=0, help="The most LASSO steps for each reading.")] = Options.terms,
    per_bus: Annotated[bool, Option("--per-bus", help="Forecast each bus from its own past alone.")] = False,
    overlap: Annotated[
        float, Option(min=0, max=10, help="With --share overlap: the buses borrowed, as a share of a region's own.")
    ] = Options.overlap,
    buses: Annotated[
        Path | None, Option(metavar="FILE", help="A table of bus and x,y (for the regions) or base_kv (for kV).")
    ] = None,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="The seed of the clustering.")] = Options.seed,
    read: options.Read = None,
) -> None:
    """Learn a model for mlr-kf, mpr-ekf and mpr-ukf from a history of readings, with no grid file."""
    from tieline.errors import InputError

    if find_spec("sklearn") is None:
        raise InputError('Training needs scikit-learn. Install it with: pip install "tieline[train]"')
    if out.is_dir() or out.resolve() == history.resolve():
        raise InputError(f"--out {out} is a folder or the history itself. Name a new file, such as grid.model.")

    from tieline.formats.tables.areas import resolve_areas
    from tieline.formats.tables.read_options import Reading
    from tieline.formats.trained_model import write_model
    from tieline.grid.model import parse_label
    from tieline_node.terminal import note, pairs
    from tieline_orchestrator.printing import print_table
    from tieline_orchestrator.training import fit
    from tieline_orchestrator.training.history import read_history

    readings, coordinates = read_history(history, buses, Reading.of(pairs("--read", read)))
    regions = count if isinstance(count := parse_label(areas), int) else resolve_areas(readings.grid, areas)
    chosen = Options(share, lags, degree, terms, per_bus, overlap, seed)
    model, growth, notes = fit.train(readings, regions, chosen, coordinates)
    write_model(out, model)
    columns = {
        "area": model.partition.names,
        "buses": [int((model.partition.of_bus == region).sum()) for region in range(len(growth))],
        "channels": [len(region.layout.bus) for region in model.regions],
        "features received": [len(region.layout.feature_from) for region in model.regions],
        "linear terms": [int((region.linear.linear != 0).sum()) for region in model.regions],
        "polynomial terms": [len(region.polynomial.term_weight) for region in model.regions],
        "spectral radius": [f"{radius:.4f}" for radius in growth],
    }
    print_table(f"Trained on {len(readings.values)} frames, {model.period:g} s apart", columns)
    for text in notes:
        note(f"warning: {text}")
    note(f"Wrote {out}. Run it with: tieline estimate {out} MEASUREMENTS --algorithm mlr-kf")
