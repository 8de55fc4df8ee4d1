"""Following a tutorial from top to bottom, as its reader would."""

import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from docs.outcomes import state_shown_by
from docs.printed import is_as_printed

# Only a slow run prints these.
_PROGRESS = re.compile(r"^(Frames: |Compiling ).*\n", re.MULTILINE)


@contextmanager
def followed(terminal, blocks):
    """Gives the address of the dashboard, if the tutorial has started one. A `text` block is what came last."""
    printed, address = None, None
    with ExitStack() as running:
        for block in blocks:
            if block.language == "text":
                assert is_as_printed(list(block), _PROGRESS.sub("", printed).splitlines()), printed
            elif block.language == "csv":
                (terminal.folder / "readings.csv").write_text(block.text)
            elif block.language == "python":
                printed = _output(terminal, sys.executable, "-c", block.text)
            elif "# leave it running" in block.text:
                address = _started(block.text, running.enter_context(terminal.running(block.text)))
            elif block.text.startswith("tieline split"):
                done = terminal.run(block.text)  # on free ports
                printed = done.stdout + done.stderr
            else:
                printed = _output(terminal, "bash", "-e", "-c", block.text)
        yield address


def _started(line, process):
    if line.startswith("tieline simulate"):
        assert process.stdout.readline().startswith("iec104://")
    return state_shown_by(process)["address"] if line.startswith("tieline watch") else None


def _output(terminal, *words):
    where = {"cwd": terminal.folder, "env": terminal.environment}
    done = subprocess.run(words, **where, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False)
    assert done.returncode == 0, done.stdout
    return done.stdout
