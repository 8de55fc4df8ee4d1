"""Tables on the terminal."""

from collections.abc import Mapping

from rich.console import Console
from rich.markup import escape
from rich.table import Table
from rich.text import Text

from tieline.errors import printable
from tieline.formats.tables.csv_output import Column


def print_table(title: str, columns: Mapping[str, Column]) -> None:
    """Show a table on standard output."""
    table = Table(*(escape(printable(name)) for name in columns), box=None, pad_edge=False)
    for row in zip(*columns.values(), strict=True):
        texts = (("" if cell != cell else f"{cell:.3g}") if isinstance(cell, float) else str(cell) for cell in row)
        table.add_row(*(Text(printable(text)) for text in texts))
    console = Console()
    console = console if console.is_terminal else Console(width=200)
    console.print(Text(printable(title), style="bold"), table, "")
