"""The first run says that it compiles, and other processes help with just the kernels that it will need."""

import subprocess
import sys
import time

from tieline import compiled
from tieline_node import compiling

SAME_SIGNATURES = """
import gc, numba, tieline, tieline.rehearsals
from typer.testing import CliRunner
from tieline_orchestrator.cli import app

def loaded():
    gc.unfreeze()
    kernels = [one for one in gc.get_objects() if isinstance(one, numba.core.dispatcher.Dispatcher)]
    return {(one.__name__, signature) for one in kernels for signature in one.signatures}

for words in "simulate case118 --frames 50 --out .", "estimate case118 measurements.csv --out results":
    assert CliRunner().invoke(app, words.split()).exit_code == 0
needed = loaded()
tieline.rehearsals.rehearse(0, 1, long_tables=True)
assert loaded() == needed, loaded() - needed
assert {"_join_groups", "find_cells"} <= dict(needed).keys()
"""


def test_helpers_compile_only_what_a_run_loads(tmp_path):
    done = subprocess.run([sys.executable, "-c", SAME_SIGNATURES], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_cold_start_is_announced_once_and_its_helpers_end_with_it(monkeypatch):
    monkeypatch.setattr(compiling.os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    said = []
    with compiling.attended_compiling(said.append):
        compiled.COMPILING.info("Compiling %s", "clear")
        assert not said
        for _ in range(2):
            compiled.COMPILING.info("Compiling %s", "_join_groups")
        helpers = compiled.COMPILING.handlers[-1].helpers
    assert said == [compiling.NOTICE]
    assert len(helpers) == 2
    assert all(helper.returncode is not None for helper in helpers)


def test_compiling_is_logged_and_is_no_part_of_the_working_time(tmp_path, monkeypatch):
    (tmp_path / "fresh.py").write_text("from tieline.compiled import kernel\n@kernel\ndef twice(x): return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    names = []
    monkeypatch.setattr(compiled.COMPILING, "info", lambda _, name: names.append(name))
    from fresh import twice

    began, working = time.perf_counter(), compiled.working_clock()
    assert twice(2) == 4
    assert compiled.working_clock() - working < (time.perf_counter() - began) / 2
    assert names == ["twice"]


def test_processes_that_need_the_same_kernel_compile_it_once(tmp_path):
    (tmp_path / "fresh.py").write_text("from tieline.compiled import kernel\n@kernel\ndef twice(x): return 2 * x\n")
    script = "from fresh import twice; print(flush=True); input(); print(twice(2), len(twice.stats.cache_misses))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    assert sorted(process.communicate(timeout=60)[0] for process in processes) == ["4 0\n", "4 1\n"]
