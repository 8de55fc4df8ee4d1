"""Anderson's mixing of the last three Gauss-Newton steps.

Where residuals bend the cost, as behind a large impedance, the steps shrink by a steady ratio. The mixture whose
gradient is least in the norm of G^-1 cuts that short. Its inner products are sums over the areas, so they ride on the
sweep of the step itself.
"""

import numpy as np

from tieline.arrays import Floats

_DEPTH = 2
_DEPENDENT, _LARGEST_SHARE = 1e-6, 20.0


class Mixer:
    """The earlier steps that were made with the present gain matrix, newest first."""

    def __init__(self) -> None:
        self._steps: list[Floats] = []
        self._targets: list[Floats] = []  # where each of them led, seen from the present state
        self._gram = (0.0, 0.0, 0.0)  # their products: newest with newest, with older, and older with older

    def forget(self) -> None:
        """Call this when the gain or the cost changes."""
        self._steps, self._targets = [], []

    def products(self, gradient: Floats) -> list[float]:
        """This area's share of what `mixed` needs."""
        return [float(np.vdot(gradient, step)) for step in self._steps] if self._steps else []

    def unmixed(self, step: Floats) -> Floats:
        """Take a step as it is, which ends the mixing."""
        if self._steps:
            self.forget()
        return step

    def mixed(self, step: Floats, decrement: float, products: list[float]) -> Floats:
        """The step to take in place of the plain one. `products` are summed over all areas."""
        taken = step
        for share, target in zip(self._shares(decrement, *products), self._targets, strict=False):
            taken = taken + share * (target - step)
        self._steps = [step, *self._steps[: _DEPTH - 1]]
        self._targets = [target - taken for target in (step, *self._targets[: _DEPTH - 1])]
        self._gram = decrement, products[0] if products else 0.0, self._gram[0]
        return taken

    def _shares(self, own: float, with_newest: float = 0.0, with_older: float = 0.0) -> tuple[float, ...]:
        """In plain floats, so that all areas get the same bits."""
        newest, both, older = self._gram
        a, b, c = newest - 2 * with_newest + own, both - with_newest - with_older + own, older - 2 * with_older + own
        first, second, determinant = own - with_newest, own - with_older, a * c - b * b
        if not self._steps or not a > 0:
            return ()
        shares: tuple[float, ...] = (first / a,)
        if len(self._steps) == _DEPTH and determinant > _DEPENDENT * a * c > 0:
            shares = (c * first - b * second) / determinant, (a * second - b * first) / determinant
        return shares if sum(map(abs, shares)) < _LARGEST_SHARE else ()
