"""What a study is asked for, and how it shows its tables and plots."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

from tieline.errors import InputError
from tieline.formats.tables.csv_output import Column, CsvOutput
from tieline_orchestrator.printing import print_table

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")


@dataclass(frozen=True)
class Request:
    """The options of `tieline reproduce`."""

    folder: Path
    quick: bool = False
    seed: int = 0
    loads: Path | None = None

    def __post_init__(self) -> None:
        if find_spec("matplotlib") is None:
            raise InputError('The studies draw plots. Install them with: pip install "tieline[studies]"')

    def table(self, name: str, title: str, columns: Mapping[str, Column]) -> None:
        """Print a table, and write it as NAME.csv."""
        print_table(title, columns)
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            CsvOutput(file).append(columns)

    @contextmanager
    def plot(self, name: str, rows: int = 1, columns: int = 1) -> Iterator[list[Any]]:
        """Matplotlib axes, row by row, which are saved as NAME.png."""
        from matplotlib.figure import Figure
        from PIL import Image

        figure = Figure(figsize=(6.4 * columns, 3.8 * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False).flat)
        for plot in axes:
            plot.set_prop_cycle(color=COLOURS)
            plot.grid(alpha=0.3)
        yield axes
        figure.savefig(drawn := BytesIO(), dpi=130 if columns == 1 else 90)
        # A palette makes the file a third of the size.
        small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        small.save(self.folder / f"{name}.png", optimize=True)
