"""Importing this loads all that a node of the demo needs. See `forked`."""

import gc

import tieline_node.cli
import tieline_node.group.replay  # noqa: F401
from tieline.warm_up import warm_up

warm_up("map")
gc.freeze()
