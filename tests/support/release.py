"""The released commit: its source from this repository's history, and an environment in which it is installed.

Both are made once and kept, with the compiled kernels, in a temporary folder that all checkouts share.
TIELINE_RELEASES names another place for it.
"""

import fcntl
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "719383e"
_REPOSITORY = Path(__file__).parents[2]


def released_source(commit=RELEASE):
    """A folder with the commit's files. Do not write into it."""
    return _kept(commit, "source", lambda folder: _export(commit, folder))


def released_python(commit=RELEASE):
    """The Python of an environment that has the commit, its pinned dependencies, and nothing of this checkout."""
    source = released_source(commit)
    return _kept(commit, f"env-{sys.implementation.cache_tag}", lambda folder: _install(source, folder)) / "bin/python"


def _kept(commit, name, make):
    """A folder that is made by whoever needs it first, while the others wait. A half-made one is made again."""
    default = Path(tempfile.gettempdir()) / f"tieline-releases-{os.getuid()}"
    home = Path(os.environ.get("TIELINE_RELEASES", default)) / commit
    home.mkdir(parents=True, exist_ok=True)
    folder, done = home / name, home / f"{name}.done"
    with (home / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (done.exists() and folder.is_dir()):
            done.unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
            make(folder)
            done.touch()
    return folder


def _export(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=_REPOSITORY, capture_output=True, check=False)
    assert archive.returncode == 0, f"The history lacks {commit}. Run `git fetch --unshallow`. {archive.stderr!r}"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def _install(source, folder):
    python = folder / "bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA_"))}
    for command in (
        [sys.executable, "-m", "venv", "--without-pip", folder],
        [*pip, "-c", source / "constraints.txt", f"{source}[dashboard,train]"],
        [python, "-m", "tieline_node", "compile"],
    ):
        subprocess.run(command, cwd=folder.parent, env=environment, check=True)
