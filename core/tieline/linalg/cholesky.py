"""A sparse positive definite system with two variables per bus, which can be eliminated in stages."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from tieline.arrays import Array, Bools, Floats, Indices, Ints
from tieline.linalg import assembly, covariances, elimination
from tieline.linalg.pattern import Groups, analyse

# A weight beside which any real one rounds away. It fixes a variable exactly, wherever that is eliminated.
FIXING_WEIGHT = 1e100
NO_NULL_SEED = np.zeros((0, 2))


def _aligned_blocks(count: int) -> Floats:
    """Zeroed blocks, none of which straddles a cache line."""
    memory = np.zeros(4 * count + 4)
    skip = -memory.ctypes.data % 32 // 8
    return memory[skip : skip + 4 * count].reshape(count, 2, 2)


class BlockCholesky:
    """The sum of row terms over `groups` and dense terms over `cliques`, and then its factor.

    The buses fall into three stages: the interior, `later`, and `last`, which must be one of the cliques.
    Vectors that pass through the stages are kept in elimination order: see `ordered` and `by_bus`.
    """

    # A pivot this small beside its diagonal entry has fewer than five good digits.
    smallest_pivot = 1e-11

    def __init__(
        self,
        size: int,
        groups: Groups,
        cliques: Sequence[Ints] = (),
        later: Ints | None = None,
        last: Ints | None = None,
    ) -> None:
        none = np.zeros(0, np.int64)
        later, last = (none if later is None else later), (none if last is None else last)
        self.size = size
        self.groups = groups
        self._all_groups = groups.extended(cliques)
        self.pattern, self._slots = analyse(size, self._all_groups, later, last)
        self.stage_ends = (size - len({*later.tolist(), *last.tolist()}), size - len(last), size)
        self.blocks = _aligned_blocks(len(self.pattern.rows))
        self._inverse = np.zeros((0, 2, 2))
        self._work = np.empty((size, 2))
        self.is_inverted = False  # it has a factor, and the covariance that goes with that
        self._diagonal = self.pattern.column_starts[self.pattern.position].astype(np.int64)
        self._last_slot = int(self.pattern.column_starts[self.stage_ends[1]])
        self._cliques = [self._clique(clique) for clique in range(len(cliques))]

    def sibling(self) -> "BlockCholesky":
        """An empty matrix that shares this one's analysis."""
        other = copy(self)
        other.blocks, other._inverse = _aligned_blocks(len(self.blocks)), np.zeros((0, 2, 2))
        other.is_inverted = False
        return other

    def clear(self) -> None:
        """Start a new matrix."""
        assembly.clear(self.blocks)
        self.is_inverted = False

    def add_rows(self, jacobian: Floats, weight: Floats) -> None:
        """Add H^T W H, with a block of H per term and two weights per group."""
        assembly.add_rows(self.groups.starts, self._slots.terms, self._slots.slots, jacobian, weight, self.blocks)

    def add_diagonal(self, blocks: Floats) -> None:
        """Add a 2x2 block to each of the first buses."""
        assembly.add_blocks(self._diagonal, np.ascontiguousarray(blocks), self.blocks)

    def fix(self, fixed: Bools) -> None:
        """Fix the solution at zero for the marked variables of the first buses."""
        assembly.set_diagonal(self._diagonal, fixed, FIXING_WEIGHT, self.blocks)

    def add_dense(self, clique: int, matrix: Array) -> None:
        """Add a symmetric matrix over one clique."""
        assembly.add_dense(*self._cliques[clique], matrix, self.blocks)

    def dense(self, clique: int) -> Array:
        """The matrix over a clique that is not yet eliminated: its Schur complement."""
        return assembly.read_dense(*self._cliques[clique], self.blocks)

    def add_packed(self, clique: int, packed: Array) -> None:
        """Add a packed triangle over one clique."""
        assembly.move_packed(*self._cliques[clique], packed, self.blocks, True)

    def remainder(self) -> Array:
        """The Schur complement on the last stage, as a packed triangle."""
        return self.blocks[self._last_slot :].copy()

    def diagonal(self, scale: float = 1.0) -> Floats:
        """The diagonal in elimination order: of the matrix before elimination, of L^-1 after it."""
        assembly.diagonal_of(self.pattern.column_starts, self.blocks, scale, out := np.empty((self.size, 2)))
        return out

    def eliminate(self, stage: int, smallest_pivot: Floats) -> int:
        """Factor one stage. Variables whose pivots are not above `smallest_pivot` are left out, and counted."""
        first, end = self._columns(stage)
        return elimination.eliminate(*self.pattern[2:], self.blocks, first, end, smallest_pivot) if first < end else 0

    def forward(self, stage: int, vector: Floats) -> float:
        """Substitute forwards through one stage, and return its share of b^T G^-1 b."""
        first, end = self._columns(stage)
        return elimination.forward(*self.pattern[2:4], self.blocks, vector, first, end) if first < end else 0.0

    def backward(self, stage: int, vector: Floats, null_seed: Floats = NO_NULL_SEED) -> None:
        """Substitute back from this stage down. Later stages must hold their solution already."""
        elimination.backward(*self.pattern[2:4], self.blocks, vector, self.stage_ends[stage], null_seed)

    def solved(self, vector: Floats, null_seed: Floats = NO_NULL_SEED) -> tuple[Floats, float]:
        """G^-1 b by bus and b^T G^-1 b, once every stage is eliminated."""
        pattern = self.pattern
        out = np.empty(vector.shape)
        return out, elimination.solve(
            pattern.position, pattern.column_starts, pattern.rows, self.blocks, vector, null_seed, self._work, out
        )

    def ordered(self, vector: Floats) -> Floats:
        """A copy in elimination order. Buses beyond the vector's length get zeros."""
        elimination.gather(vector, self.pattern.position, out := np.empty((self.size, 2)))
        return out

    def by_bus(self, vector: Floats, count: int) -> Floats:
        """The first buses' part of a vector in elimination order."""
        out = np.empty((count, 2))
        elimination.scatter(vector, self.pattern.position, out)
        return out

    def invert(self, known: Floats | None = None) -> None:
        """Invert on the pattern. `known` is the last stage's packed covariance, if that stage is not ours."""
        if len(self._inverse):
            assembly.clear(self._inverse)
        else:
            self._inverse = _aligned_blocks(len(self.blocks))
        if known is not None:
            self._inverse[self._last_slot :] = known
        end = self.stage_ends[2 if known is None else 1]
        elimination.selected_inverse(*self.pattern[2:], self.blocks, self._inverse, end)
        self.is_inverted = True

    def bus_covariances(self, count: int) -> Floats:
        """After `invert`: the 2x2 covariance of each of the first buses."""
        return self._inverse.take(self._diagonal[:count], axis=0)

    def clique_covariance(self, clique: int) -> Floats:
        """After `invert`: the full covariance of one clique."""
        return assembly.read_dense(*self._cliques[clique], self._inverse)

    def packed_covariance(self, clique: int) -> Floats:
        """After `invert`: the covariance of one clique, as a packed triangle."""
        members, slots = self._cliques[clique]
        packed = np.empty((len(slots), 2, 2))
        assembly.move_packed(members, slots, packed, self._inverse, False)
        return packed

    def row_variances(self, jacobian: Floats) -> Floats:
        """After `invert`: the variance of each group's two rows."""
        out = np.empty((len(self.groups.starts) - 1, 2))
        assembly.row_variances(self.groups.starts, self._slots.terms, self._slots.slots, jacobian, self._inverse, out)
        return out

    def group_covariances(self, groups: Groups, jacobian: Floats, axes: Floats) -> Floats:
        """After `invert`: for any groups, the covariance of their two rows and their first bus's first variable."""
        return covariances.group_covariances(*groups, jacobian, axes, *self.pattern[1:4], self.blocks, self._inverse)

    def _columns(self, stage: int) -> tuple[int, int]:
        return self.stage_ends[stage - 1] if stage else 0, self.stage_ends[stage]

    def _clique(self, clique: int) -> tuple[Indices, Indices]:
        group = len(self.groups.starts) - 1 + clique
        first, end = self._all_groups.starts[group : group + 2]
        slots = self._slots.slots[self._slots.starts[group] : self._slots.starts[group + 1]]
        return self._slots.terms[first:end] - first, slots
