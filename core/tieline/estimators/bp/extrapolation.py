"""Anderson's extrapolation of the messages, which skips most of their slow approach to the fixed point.

A block of iterations is an affine map of the means. Of the last blocks' results, the mixture is taken whose
mixture of changes is least. The fixed point is the same, and the areas share only a few sums.
"""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.bp.graph import FactorGraph, Motion

_DEPTH = 24


class Extrapolation:
    """Call `observe` after each block, add what it returns over all areas, and give the sums to `leap`."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._count = graph, -1
        self._start = graph.messages.marginal[: graph.own, 1].copy()
        # Differences between successive blocks: of their results, and of their changes to the marginals.
        self._results = np.zeros((_DEPTH, len(graph.messages.to_variable)))
        self._changes = np.zeros((_DEPTH, graph.own))
        self._last = np.zeros(self._results.shape[1]), np.zeros(graph.own)
        self._products = np.zeros((_DEPTH, _DEPTH))

    def observe(self, motion: Motion) -> Floats:
        """This area's share of the products of the kept differences with the newest, and with the last change."""
        if motion.diverged:
            return np.zeros(2 * _DEPTH)
        messages = self._graph.messages
        result, change = messages.to_variable[:, 1].copy(), messages.marginal[: self._graph.own, 1] - self._start
        self._count += 1
        newest = (self._count - 1) % _DEPTH
        if self._count:
            self._results[newest], self._changes[newest] = result - self._last[0], change - self._last[1]
        self._last = result, change
        return np.concatenate([self._changes @ self._changes[newest], self._changes @ change])

    def leap(self, sums: Floats) -> None:
        """Replace the messages by the best mixture."""
        graph, kept = self._graph, min(self._count, _DEPTH)
        if kept:
            newest = (self._count - 1) % _DEPTH
            self._products[newest] = self._products[:, newest] = sums[:_DEPTH]
            products = self._products[:kept, :kept]
            scale = 1 / np.sqrt(np.diag(products) + 1e-200)
            scaled = products * np.outer(scale, scale) + 1e-12 * np.eye(kept)
            mixture = scale * np.linalg.solve(scaled, scale * sums[_DEPTH:][:kept])
            graph.messages.to_variable[:, 1] -= mixture @ self._results[:kept]
            graph.from_variables()
        self._start = graph.messages.marginal[: graph.own, 1].copy()
