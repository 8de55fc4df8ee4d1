"""A process that loads one installation of Tieline, and then forks its commands on request.

It runs as a script in that installation's Python. Requests and answers are lines of JSON. Loading takes seconds, and
a fork hardly any time. When its input ends, it kills the commands that still run.
"""

import gc
import json
import os
import pkgutil
import runpy
import signal
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

PROGRAMS = {point.name: point.load() for point in entry_points(group="console_scripts") if "tieline" in point.name}


def load():
    sys.argv = ["tieline-node", "compile"]
    with suppress(SystemExit):
        PROGRAMS["tieline-node"]()
    for module in pkgutil.walk_packages(import_module("tieline_node").__path__, "tieline_node."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    gc.freeze()


def become(arguments, folder, environment):
    """Turn this fork into a command or a script, and return its exit status."""
    os.chdir(folder)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY), stream)
    os.environ.update(environment)
    sys.argv = arguments
    try:
        for script in os.environ.get("RUN_FIRST", "").split():
            runpy.run_path(str(Path(__file__).with_name(script)))
        if arguments[0] in PROGRAMS:
            PROGRAMS[arguments[0]]()
        else:
            runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        return stop.code or 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


def start(*request):
    if pid := os.fork():
        return pid
    status = 1
    try:
        status = become(*request)
    finally:
        os._exit(status)


def serve():
    running, ended = set(), {}
    try:
        for line in sys.stdin:
            action, *details = json.loads(line)
            if action == "start":
                running.add(answer := start(*details))
                ended.pop(answer, None)
            else:
                pid, number = details
                if pid in running:
                    os.kill(pid, number)
                    if (waited := os.waitpid(pid, os.WNOHANG))[0]:
                        running.remove(pid)
                        ended[pid] = os.waitstatus_to_exitcode(waited[1])
                answer = ended.get(pid)
            print(json.dumps(answer), flush=True)
    finally:
        for pid in running:
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    assert Path(__file__).parent not in map(Path, sys.path), "run it with -P"
    load()
    serve()
