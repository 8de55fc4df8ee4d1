"""Inputs, trained models and bundles, as the release writes them."""

import shutil
import tempfile
from pathlib import Path

from upgrade.readings import write_readings


class Sites:
    """Makes each once, and hands out copies of what nodes write into."""

    def __init__(self, old, scratch):
        self._old, self._scratch = old, scratch

    def inputs(self, scenario, areas):
        """The arguments that `estimate` and `split` share."""
        folder = self._scratch / f"{scenario.name}-{scenario.events}-{scenario.frames}-{areas}"
        table, cut, model = folder / "readings.csv", folder / "areas.csv", folder / "trained.model"
        if not folder.exists():
            folder.mkdir()
            write_readings(table, scenario.meters, scenario.events, scenario.frames)
            cut.write_text("bus,area\n" + "".join(f"{bus},{area}\n" for bus, area in enumerate(areas, 1)))
            if scenario.sharing:
                history = write_readings(folder / "history.csv", scenario.meters, "", 150, period=1)
                choices = ["--share", scenario.sharing, "--overlap", 1, "--terms", 2]
                self._old.run("tieline", "train", history, "--areas", cut, *choices, "--out", model)
        where = [model, table] if scenario.sharing else ["case9", table, "--areas", cut]
        return [*where, "--algorithm", scenario.algorithm, *scenario.options.split()]

    def split(self, scenario, areas, *options):
        """A new folder of bundles."""
        folder = Path(tempfile.mkdtemp(prefix=f"{scenario.name}-", dir=self._scratch))
        self._old.run("tieline", "split", *self.inputs(scenario, areas), *options, "--out", folder)
        return folder

    def copy(self, folder):
        return Path(shutil.copytree(folder, tempfile.mkdtemp(dir=self._scratch), dirs_exist_ok=True))
