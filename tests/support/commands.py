"""Running the two commands as a user would."""

import subprocess
import sys


def command(*arguments, program="tieline_orchestrator"):
    return [sys.executable, "-m", program, *map(str, arguments)]


def tieline_cli(*arguments, status=0, program="tieline_orchestrator", **options):
    """Run `tieline` to its end, and check its exit status and that it printed no traceback."""
    options.setdefault("timeout", 500)
    done = subprocess.run(command(*arguments, program=program), capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done
