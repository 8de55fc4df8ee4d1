"""Which buses the meters determine, and which meters they cannot do without.

Both are judged on the decoupled model with weights near 1, so neither impedances nor deviations can blur the
answer: `p` relates angles, `q` relates magnitudes, and a whole current phasor relates both. An ammeter alone
leaves two solutions, so it improves an estimate but never makes a bus observable.

Zero pivots, and random values substituted back through them, show which buses float. The readings that touch those are
set aside, and the test is repeated.
"""

import zlib
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, any_in_row
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Group
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.exchange.tree_system import TreeSystem
from tieline.measurements.functions import CURRENT, VOLTAGE
from tieline.measurements.ports import Ports

_ZERO_PIVOT = 1e-10
MOVES = 1e-6
_GOLDEN = 0.6180339887498949


@declared
class ReadingsSetAside(NamedTuple):
    """Whether any area has set more readings aside."""

    any: AnyArea


@lru_cache(maxsize=64)
def _random_pairs(seed: int, count: int) -> Floats:
    """They are kept, as making a generator takes longer than the factorization of a small area."""
    return np.random.default_rng(seed).uniform(1, 2, (count, 2))


class UnitRows(ABC):
    """The unit-weight model of the ports as they are switched now. `known` marks variables that need no meter."""

    def __init__(self, ports: Ports, group: Group) -> None:
        self._ports = ports
        self._group = group
        # Unequal weights keep symmetric networks from cancelling by accident.
        branch = (1 + ports.grid.branches.numbers * _GOLDEN % 1) * ports.closed
        ends = branch.astype(complex).repeat(2).reshape(-1, 2)
        coefficient = ports.terms_of(ends, -ends, np.zeros(len(ports.grid.buses), complex)).real
        is_voltage = ports.per_term(ports.family == VOLTAGE)
        self.jacobian = np.zeros((len(coefficient), 2, 2))
        self.jacobian[:, 0, 0] = self.jacobian[:, 1, 1] = is_voltage
        self.jacobian[:, 0, 1] = self.jacobian[:, 1, 0] = coefficient * ~is_voltage

    def counted(self, present: Bools) -> Bools:
        """The rows that count towards observability."""
        rows: Bools = present & ((self._ports.family != CURRENT) | (present[:, 0] & present[:, 1]))[:, None]
        return rows

    @abstractmethod
    def null_vector(self, present: Bools, known: Bools) -> Steps[Floats]:
        """A random change of state that no meter would notice: zero wherever the state is determined."""

    def observable(self, present: Bools, known: Bools) -> Steps[tuple[Bools, Bools]]:
        """The determined buses, and the rows that depend on those alone.

        A row that touches a floating bus is set aside, which can set further buses afloat.
        """
        while True:
            floating = any_in_row(np.abs((yield from self.null_vector(present, known))) > MOVES)
            kept = present & ~self._ports.touching(floating)[:, None] if floating.any() else present
            if not (yield from all_reduce(self._group, ReadingsSetAside(not np.array_equal(kept, present)))).any:
                return ~floating, kept
            present = kept


class UnitModel(UnitRows):
    """Solved by a factorization."""

    def __init__(self, ports: Ports, system: TreeSystem) -> None:
        super().__init__(ports, system.group)
        self.system = system.sibling()
        self.missing_rank = 0  # of the last `null_vector`

    def null_vector(self, present: Bools, known: Bools) -> Steps[Floats]:
        matrix = self.system.matrix
        matrix.clear()
        matrix.add_rows(self.jacobian, self.counted(present).astype(float))
        matrix.fix(known)
        seed = _random_pairs(zlib.crc32(self._group.name.encode()), matrix.size).copy()
        shared = matrix.size - matrix.stage_ends[1]
        seed[:shared] = _random_pairs(0, shared)
        zeros = np.zeros(known.shape)
        solution = yield from self.system.solve(zeros, factor=True, smallest_pivot=_ZERO_PIVOT, null_seed=seed)
        self.missing_rank = solution.left_out
        return solution.values

    def critical(self, present: Bools, known: Bools) -> Steps[Bools]:
        """The rows without which some bus would float: those whose residual is zero whatever they read."""
        yield from self.null_vector(present, known)
        yield from self.system.invert()
        critical: Bools = self.counted(present) & (self.system.matrix.row_variances(self.jacobian) > 1 - 1e-8)
        phasors = self._ports.family == CURRENT
        critical[phasors] = critical[phasors].any(axis=1, keepdims=True)
        return critical
