"""An area's part of the factor graph: a factor per reading, and a variable per bus quantity that it touches."""

from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, Ints
from tieline.estimators.bp import kernels
from tieline.estimators.bp.border import Border
from tieline.estimators.bp.kernels import Factors, Messages, Variables
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.ports import Ports

# The far end of a tie line has its virtual factor in its own area. Here it has a far vaguer one, so that
# there is something to say before that area is heard.
_VAGUER = 1e-30
# A derivative this far below its reading's largest is rounding noise.
_NOISE = 1e-12
_ABSURD = 1e6
_STEADY = 0.01


class Damping(NamedTuple):
    """Each edge is damped with this probability, and then keeps this share of its last mean."""

    probability: float
    weight: float
    seed: int = 0


def draws(seed: int, *identity: Array) -> Floats:
    """Uniform numbers that depend only on the seed and on whole numbers that name each item, by SplitMix64."""
    bits = np.full(len(identity[0]), seed, np.uint64)
    for numbers in identity:
        bits += numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray((bits >> np.uint64(11)) * 2.0**-53)


class Motion(NamedTuple):
    """What an iteration did."""

    means: float  # the largest change of a message's mean
    precisions: float  # the largest relative change of a message's precision
    size: float  # the largest marginal mean

    @classmethod
    def of(cls, *numbers: float) -> "Motion":
        """A motion that is finite, as all on the wire must be."""
        return cls(*map(float, numbers)) if all(number < 1e100 for number in numbers) else cls(1e100, 1.0, 1e100)

    @property
    def diverged(self) -> bool:
        """Whether the means have left all that a grid could have."""
        return self.size > _ABSURD

    def over(self, limit: float) -> float:
        """Below 1 if no mean moved by `limit` and the precisions are steady."""
        return max(self.means / limit, self.precisions / _STEADY)


class FactorGraph:
    """Factors for the marked `rows` of the ports, with an edge wherever `pattern` marks their Jacobian.

    The variables are the border's `parts` of each bus's (vm, va). They are the quantities themselves and not
    increments, so messages stay valid when the model is linearized anew. What a neighbour says about a
    shared variable comes in on one more edge of that variable, after those of the factors.
    """

    # Once the precisions change by less than this, an iteration is as good as an affine map of the means.
    affine_below = 1e-7

    def __init__(self, area: Area, ports: Ports, border: Border, rows: Bools, pattern: Bools, damping: Damping) -> None:
        self.border, self.rows, parts = border, rows, border.parts
        width, size = len(parts), len(parts) * len(area.grid.buses)
        port_of_term = ports.per_term(np.arange(len(ports)))
        term, row, part = np.nonzero(pattern[:, :, list(parts)] & rows[port_of_term][:, :, None])
        order = np.argsort(2 * port_of_term[term] + row, kind="stable")
        term, row, part = term[order], row[order], part[order]
        bus = ports.groups.members[term].astype(np.int64)
        self.term, self.variable = term, bus * width + part
        self._entry = 4 * term + 2 * row + np.array(parts)[part]
        # A factor's place in an array of (ports, 2).
        self.row, self.factor = np.unique(2 * port_of_term[term] + row, return_inverse=True)
        self.direct: Bools = ports.family[self.row // 2] == VOLTAGE

        # An edge is named as the whole grid names it, so that the split cannot change which ones are damped.
        meter = area.meters.rows[ports.meter.flat[self.row]]
        self._identity = meter[self.factor], area.grid.buses.rows[bus], self._entry % 2
        count, edges = len(self.row), len(term)
        self.factors = Factors(_starts(self.factor, count), np.zeros(count), np.ones(count), *np.zeros((2, edges)))
        self.damp(damping)
        ends = np.concatenate([self.variable, border.variables])
        self.variables = Variables(
            _starts(ends, size), np.argsort(ends, kind="stable").astype(np.uint32), np.ones((size, 2))
        )
        self.messages = Messages(np.zeros((len(ends), 2)), np.zeros((len(ends), 2)), np.zeros((size, 2)))
        self.everything = np.arange(size, dtype=np.uint32)
        self.own = area.own * width  # the variables of its own buses come first
        # Whether the last messages from the factors are of the present model, so that damping may keep some.
        self.damped = False

    @property
    def means(self) -> Floats:
        """The marginal means, a row per bus."""
        return self.messages.marginal[:, 1].reshape(-1, len(self.border.parts))

    @property
    def variances(self) -> Floats:
        """The marginal variances, a row per bus."""
        return self.messages.marginal[:, 0].reshape(-1, len(self.border.parts))

    def damp(self, damping: Damping) -> None:
        """Choose the damped edges. A direct reading always sends the same, and is not damped."""
        chosen = (draws(damping.seed, *self._identity) < damping.probability) & ~self.direct[self.factor]
        self.factors.damping[:] = damping.weight * chosen

    def anchor(self, state: Floats, fixed: Bools, slack: float, virtual: float) -> None:
        """Give each fixed variable a slack factor and each other one a virtual factor, with these variances."""
        parts, local = list(self.border.parts), self.variables.local
        local[:, 0], local[:, 1] = np.where(fixed[:, parts].ravel(), 1 / slack, 1 / virtual), state[:, parts].ravel()
        local[self.own :, 0] = _VAGUER / virtual

    def weigh(self, variance: Floats) -> None:
        """Set the readings' variances, given per port and row."""
        self.factors.variance[:] = variance.flat[self.row]

    def linearize(self, jacobian: Floats, residual: Floats, state: Floats) -> None:
        """Let each factor be its reading's tangent at a state, given the Jacobian and the residuals there."""
        coefficient = jacobian.ravel()[self._entry]
        largest = self.per_factor(np.maximum, np.abs(coefficient))
        coefficient[np.abs(coefficient) < _NOISE * largest[self.factor]] = 0
        at = state[:, list(self.border.parts)].ravel()[self.variable]
        self.factors.coefficient[:] = coefficient
        self.factors.target[:] = residual.flat[self.row] + self.per_factor(np.add, coefficient * at)
        self.damped = False

    def begin(self) -> None:
        """Forget all messages. The variables pass on what their local factors and direct readings say."""
        sent, direct = self.messages.to_variable, np.flatnonzero(self.direct)
        sent[:] = 0
        sent[self.factors.starts[direct]] = np.column_stack([1 / self.factors.variance, self.factors.target])[direct]
        self.damped = False
        self.from_variables()

    def from_factors(self) -> None:
        """The first half of an iteration."""
        kernels.from_factors(self.factors, self.messages, self.damped)
        self.damped = True

    def from_variables(self) -> None:
        """The second half."""
        kernels.from_variables(self.variables, self.messages, self.everything)

    def iterate(self, count: int) -> None:
        """Whole iterations, in which the neighbours say nothing new."""
        if count and not self.damped:
            self.from_factors()
            self.from_variables()
            count -= 1
        kernels.iterate(self.factors, self.variables, self.messages, self.everything, count)

    def motion(self, earlier: Floats) -> Motion:
        """The change since the factors' messages were `earlier`."""
        means, precisions = kernels.movement(self.factors, earlier, self.messages.to_variable)
        return Motion.of(means, precisions, np.abs(self.messages.marginal[:, 1]).max())

    def per_factor(self, reduction: np.ufunc, per_edge: Floats) -> Floats:
        """The sum or the maximum over each factor's edges."""
        return np.asarray(reduction.reduceat(per_edge, self.factors.starts[:-1].astype(np.int64)))

    def by_port(self, per_factor: Floats) -> Floats:
        """Values per factor, laid out as (ports, 2), with NaN for the rows that have none."""
        result = np.full(self.rows.shape, np.nan)
        result.flat[self.row] = per_factor
        return result


def _starts(owner: Ints, count: int) -> Array:
    return np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=count))]).astype(np.uint32)
