"""A Python without what only Unix has, as on Windows."""

import os

from support.cases import case_files, read_rows
from support.commands import tieline_cli

WITHOUT_UNIX = """
import os, signal, sys

for name in ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGCHLD", "SIGALRM", "pthread_sigmask"):
    delattr(signal, name)
for name in ("fork", "forkpty", "setsid", "killpg", "sched_getaffinity"):
    delattr(os, name)
sys.modules.update(dict.fromkeys(("fcntl", "resource", "termios", "multiprocessing.forkserver")))
"""


def test_the_commands_work_without_sighup_fork_and_fcntl(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_UNIX)
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    grid, measurements, _ = case_files("ieee14-ring")
    for runtime in ("inline", "process"):
        arguments = grid, measurements, "--areas=2", f"--runtime={runtime}", "--verify", f"--out={runtime}"
        tieline_cli("estimate", *arguments, **options)
        assert len(read_rows(tmp_path / runtime / "state.csv")) == 14
