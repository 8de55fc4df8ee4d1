"""The deviations that a settled factor graph can stand behind.

Around a loop the messages count the same readings again and again, and variances come out several times too small.
"""

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimators.bp.failures import APPROXIMATE, NO_DEVIATIONS
from tieline.estimators.bp.graph import FactorGraph
from tieline.exchange.components import component_of
from tieline.exchange.group import Capability


def _has_loop(graph: FactorGraph, fixed: Bools) -> bool:
    """A fixed variable passes nothing on, and so breaks a loop."""
    is_fixed = fixed[:, list(graph.border.parts)].ravel()
    edges = np.column_stack([graph.variable, len(is_fixed) + graph.factor])[~is_fixed[graph.variable]]
    nodes = len(is_fixed) + len(graph.row)
    return len(edges) > nodes - len(np.unique(component_of(nodes, edges)))


def deviations(area: Area, graph: FactorGraph, fixed: Bools) -> tuple[Floats, tuple[str, ...]]:
    """Those of each bus's (vm, va), and any warning. An area cannot see the loops that run through others."""
    stds = np.zeros(fixed.shape)
    stds[:, list(graph.border.parts)] = np.sqrt(graph.variances)
    stds[fixed] = 0
    if not area.group.can(Capability.SELF_CHECK):
        return stds, (APPROXIMATE,)
    if area.group.alone and not _has_loop(graph, fixed):
        return stds, ()
    return np.full(fixed.shape, np.nan), (NO_DEVIATIONS,)
