"""Write the manual's generated pages, or with --check fail if they are out of date."""

import sys
from pathlib import Path

from command_pages import commands_page
from metric_pages import metrics_page
from python_pages import python_page
from settings_pages import algorithms_page, node_page, reading_page

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
PAGES = {
    "commands.md": commands_page,
    "algorithms.md": algorithms_page,
    "node-settings.md": node_page,
    "reading-options.md": reading_page,
    "metrics.md": metrics_page,
    "python-names.md": python_page,
}

if __name__ == "__main__":
    for name, make in PAGES.items():
        path, text = FOLDER / name, make()
        if "--check" not in sys.argv:
            path.write_text(text, "utf-8")
        elif not path.exists() or path.read_text("utf-8") != text:
            sys.exit(f"docs/reference/{name} is out of date: run make docs.")
