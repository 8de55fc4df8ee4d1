"""The factorization in about 32 digits, for systems whose weights or admittances differ too much for 16.

Forming H^T W H squares the problem's condition. Doing that, and the elimination, in twice the precision gives a
factor as good as that of an orthogonal method, which can then be rounded and used as any other.

A wide number is the unevaluated sum of two doubles. Kernels carry it as a complex number: high + 1j * low.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tieline.arrays import Bools, Complexes, Floats, Indices
from tieline.compiled import exact_kernel
from tieline.linalg import assembly
from tieline.linalg.cholesky import HOLD, BlockCholesky


def _typed_fused(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        return builder.call(
            builder.module.declare_intrinsic("llvm.fma", [double], ir.FunctionType(double, [double] * 3)), arguments
        )

    return types.float64(*[types.float64] * 3), emit


_fused: Any = intrinsic(_typed_fused)


@exact_kernel
def _plus(one: complex, other: complex) -> complex:
    high = one.real + other.real
    moved = high - one.real
    low = (one.real - (high - moved)) + (other.real - moved) + one.imag + other.imag
    total = high + low
    return complex(total, low - (total - high))


@exact_kernel
def _times(one: complex, other: complex) -> complex:
    high = one.real * other.real
    return complex(high, _fused(one.real, other.real, -high) + one.real * other.imag + one.imag * other.real)


@exact_kernel
def _inverse_root(pivot: complex, smallest: float) -> complex:
    if not pivot.real > smallest:
        return 0j
    guess = complex(1 / math.sqrt(pivot.real))
    return _plus(guess, complex(0.5 * guess.real * _plus(1 + 0j, -_times(_times(guess, guess), pivot)).real))


@exact_kernel
def _accumulate(total: Complexes, more: Complexes) -> None:
    for index in range(len(total)):
        total[index] = _plus(total[index], more[index])


@exact_kernel
def _add_rows(
    starts: Indices, terms: Indices, slots: Indices, jacobian: Floats, weight: Floats, wide: Complexes
) -> None:
    used = 0
    for group in range(len(weight)):
        for left in range(starts[group], starts[group + 1]):
            for right in range(left, starts[group + 1]):
                for entry in range(8):
                    row, i, j = entry >> 2, entry >> 1 & 1, entry & 1
                    product = _times(complex(jacobian[terms[right], row, i]), complex(jacobian[terms[left], row, j]))
                    wide[slots[used], i, j] = _plus(
                        wide[slots[used], i, j], _times(product, complex(weight[group, row]))
                    )
                used += 1


@exact_kernel
def _eliminate(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    row_columns: Indices,
    row_slots: Indices,
    wide: Complexes,
    first: int,
    end: int,
    smallest_pivot: Floats,
) -> int:
    """The wide form of `elimination.eliminate`."""
    where, left_out = np.empty(len(smallest_pivot), np.uint32), 0
    for column in range(first, len(where)):
        diagonal = column_starts[column]
        for slot in range(diagonal, column_starts[column + 1]):
            where[rows[slot]] = slot
        for entry in range(row_starts[column], row_starts[column + 1]):
            source, top = row_columns[entry], row_slots[entry]
            for slot in range(top, column_starts[source + 1] if first <= source < end else top):
                target = where[rows[slot]]
                for i in range(2):
                    for j in range(2):
                        product = _plus(
                            _times(wide[slot, i, 0], wide[top, j, 0]), _times(wide[slot, i, 1], wide[top, j, 1])
                        )
                        wide[target, i, j] = _plus(wide[target, i, j], -product)
        if column < end:
            upper = _inverse_root(wide[diagonal, 0, 0], smallest_pivot[column, 0])
            coupling = _times(wide[diagonal, 1, 0], upper)
            lower = _inverse_root(_plus(wide[diagonal, 1, 1], -_times(coupling, coupling)), smallest_pivot[column, 1])
            left_out += (upper == 0) + (lower == 0)
            wide[diagonal, 0, 0], wide[diagonal, 0, 1] = upper, 0
            wide[diagonal, 1, 0], wide[diagonal, 1, 1] = -(coupling.real * upper.real * lower.real), lower
            for slot in range(diagonal + 1, column_starts[column + 1]):
                for i in range(2):
                    wide[slot, i, 0] = _times(wide[slot, i, 0], upper)
                    wide[slot, i, 1] = _times(_plus(wide[slot, i, 1], -_times(wide[slot, i, 0], coupling)), lower)
    return left_out


class WideCholesky(BlockCholesky):
    """Keeps the matrix wide, and `blocks` as its rounded copy. Its packed triangles are wide too."""

    smallest_pivot = 1e-27

    def __init__(self, narrow: BlockCholesky) -> None:
        vars(self).update(vars(narrow.sibling()))
        self._wide = np.zeros(self.blocks.shape, complex)

    def sibling(self) -> BlockCholesky:
        other = BlockCholesky.__new__(BlockCholesky)
        vars(other).update(vars(self))
        return other.sibling()

    def clear(self) -> None:
        self._wide.fill(0)

    def add_rows(self, jacobian: Floats, weight: Floats) -> None:
        _add_rows(self.groups.starts, self._slots.terms, self._slots.slots, jacobian, weight, self._wide)

    def add_diagonal(self, blocks: Floats) -> None:
        more = np.zeros_like(self._wide)
        more[self._diagonal[: len(blocks)]] = blocks
        _accumulate(self._wide.reshape(-1), more.reshape(-1))

    def hold(self, held: Bools) -> None:
        self.add_diagonal(held[:, :, None] * np.eye(2) * HOLD)

    def add_dense(self, clique: int, matrix: Floats) -> None:
        more = np.zeros(self.blocks.shape)
        assembly.add_dense(*self._cliques[clique], matrix, more)
        _accumulate(self._wide.reshape(-1), more.astype(complex).reshape(-1))

    def add_packed(self, clique: int, packed: Complexes) -> None:
        parts = np.zeros((2, *self.blocks.shape))
        for part, values in zip(parts, (packed.real, packed.imag), strict=True):
            assembly.move_packed(*self._cliques[clique], values.copy(), part, True)
        _accumulate(self._wide.reshape(-1), (parts[0] + 1j * parts[1]).reshape(-1))

    def remainder(self) -> Complexes:
        return self._wide[self._last_slot :].copy()

    def diagonal(self) -> Floats:
        self.blocks[:] = self._wide.real
        return super().diagonal()

    def eliminate(self, stage: int, smallest_pivot: Floats) -> int:
        left_out = _eliminate(*self.pattern[2:7], self._wide, *self._columns(stage), smallest_pivot)
        self.blocks[:] = self._wide.real
        return left_out
