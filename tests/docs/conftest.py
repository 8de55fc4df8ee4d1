import shutil
from contextlib import ExitStack

import pytest

from docs.terminal import Terminal
from support.cases import ROOT
from support.containers import output_of


@pytest.fixture
def terminal(tmp_path, monkeypatch):
    """Python examples run in its folder too."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield Terminal(tmp_path, stack)


@pytest.fixture
def checkout(terminal):
    """A terminal in a fresh copy of the source tree."""
    for name in output_of("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (terminal.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, terminal.folder / name)
    terminal.environment.pop("PYTHONPATH", None)
    terminal.in_process = False
    return terminal
