"""Importing this makes the blank process that nodes are forked from: see `node_process`."""

import gc
import os
import signal
from importlib import import_module

from tieline_orchestrator.runtimes.node_process import ALGORITHM_VARIABLE

# Ctrl-C ends the loading without a traceback.
if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
gc.disable()  # all that is loaded here stays
# `multiprocessing` imports the caller's main module again in each node, which is usually our command line.
for module in ("tieline_orchestrator.cli", "tieline_node.cli", "tieline_node.group.replay", "tieline_node.service"):
    import_module(module)
if algorithm := os.environ.get(ALGORITHM_VARIABLE):
    import_module("tieline.warm_up").warm_up(algorithm)
gc.freeze()
gc.enable()
# Only this process learns how the nodes end, so from here on the terminal's signals must not reach it.
os.setsid()
