"""The released Tieline and this checkout's, as users run them."""

import json
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

PATIENCE = 90


def eventually(condition, complaint=lambda: "It never happened.", pause=0.02):
    """The first true value of a condition."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, complaint()
        time.sleep(pause)
    return value


class Installation:
    """Starts `tieline`, `tieline-node` and scripts in one Python environment."""

    def __init__(self, name, python, scratch):
        self.name, self._scratch = name, scratch
        environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "TIELINE_"))}
        self._launcher = subprocess.Popen(
            [python, "-P", Path(__file__).with_name("launcher.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=environment | {"COLUMNS": "1000"},
        )

    def close(self):
        self._launcher.communicate()

    def ask(self, *request):
        print(json.dumps(request, default=str), file=self._launcher.stdin, flush=True)
        return json.loads(self._launcher.stdout.readline())

    def start(self, *arguments, **environment):
        folder = Path(tempfile.mkdtemp(prefix=f"{self.name}-", dir=self._scratch))
        for name in ("stdout", "stderr"):
            (folder / name).touch()
        return Command(self, self.ask("start", list(map(str, arguments)), folder, environment), folder)

    def run(self, *arguments, status=0, **environment):
        """A command that has ended with this status."""
        with self.start(*arguments, **environment) as command:
            assert command.wait() == status, f"{self.name}: {arguments}\n{command.stderr}"
            assert "Traceback" not in command.stderr, command.stderr
        return command


class Command:
    """A process with a working folder of its own. Leaving it kills the process."""

    def __init__(self, installation, pid, folder):
        self.installation, self.folder, self._pid = installation, folder, pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)

    @property
    def stdout(self):
        return (self.folder / "stdout").read_text()

    @property
    def stderr(self):
        return (self.folder / "stderr").read_text()

    def poll(self, number=0):
        """Send a signal, if any, and return the exit status once there is one."""
        return self.installation.ask("signal", self._pid, int(number))

    def wait(self):
        eventually(lambda: self.poll() is not None, lambda: f"It does not end.\n{self.stderr}")
        return self.poll()

    def stop(self, number=signal.SIGTERM):
        self.poll(number)
        return self.wait()
