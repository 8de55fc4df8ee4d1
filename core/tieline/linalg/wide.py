"""The factorization in about 32 digits, for systems whose weights or admittances differ too much for 16.

Forming H^T W H squares the problem's condition. Doing that, and the elimination, in twice the precision gives a
factor as good as that of an orthogonal method, which can then be rounded and used as any other.

A wide number is the unevaluated sum of two doubles. Alone and in messages it is a complex number, high + 1j * low.
A wide matrix is two arrays of blocks.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from tieline.arrays import Complexes, Floats, Indices, Ints
from tieline.compiled import exact_kernel
from tieline.linalg import assembly
from tieline.linalg.blocks import (
    block,
    left_columns,
    load,
    lower_rows,
    right_columns,
    rounded_times,
    store,
    times_error,
    upper_rows,
)
from tieline.linalg.cholesky import BlockCholesky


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
def _sum(high: Any, low: Any, more: Any, more_low: Any) -> tuple[Any, Any]:
    """The sum of two wide blocks. Its low part may grow beyond the high one's last digit."""
    total = high + more
    moved = total - high
    return total, low + (((high - (total - moved)) + (more - moved)) + more_low)


@exact_kernel
def _plus_times(high: Any, low: Any, one: Any, one_low: Any, other: Any, other_low: Any) -> tuple[Any, Any]:
    product = rounded_times(one, other)
    return _sum(high, low, product, times_error(one, other, product) + one * other_low + one_low * other)


@exact_kernel
def _plus_product(high: Any, low: Any, left: Any, left_low: Any, right: Any, right_low: Any) -> tuple[Any, Any]:
    high, low = _plus_times(
        high, low, left_columns(left), left_columns(left_low), upper_rows(right), upper_rows(right_low)
    )
    return _plus_times(
        high, low, right_columns(left), right_columns(left_low), lower_rows(right), lower_rows(right_low)
    )


@exact_kernel
def _accumulate(high: Floats, low: Floats, slots: Ints, more: Floats, more_low: Floats) -> None:
    for index, slot in enumerate(slots):
        total, rest = _sum(load(high, slot), load(low, slot), load(more, index), load(more_low, index))
        store(high, slot, total)
        store(low, slot, rest)


@exact_kernel
def _add_rows(
    starts: Indices, terms: Indices, slots: Indices, jacobian: Floats, weight: Floats, high: Floats, low: Floats
) -> None:
    used, zero = np.uint64(0), block(0.0, 0.0, 0.0, 0.0)
    for group in range(len(weight)):
        weights = block(weight[group, 0], weight[group, 0], weight[group, 1], weight[group, 1])
        for left in range(starts[group], starts[group + 1]):
            weighted = rounded_times(weights, load(jacobian, terms[left]))
            weighted_low = times_error(weights, load(jacobian, terms[left]), weighted)
            for right in range(left, starts[group + 1]):
                slot, other = slots[used], load(jacobian, terms[right]).T
                total, rest = _plus_product(load(high, slot), load(low, slot), other, zero, weighted, weighted_low)
                store(high, slot, total)
                store(low, slot, rest)
                used += np.uint64(1)


@exact_kernel
def _eliminate(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    row_columns: Indices,
    row_slots: Indices,
    high: Floats,
    low: Floats,
    first: int,
    end: int,
    smallest_pivot: Floats,
) -> int:
    """The wide form of `elimination.eliminate`."""
    where, left_out, zero = np.empty(len(smallest_pivot), np.uint32), 0, block(0.0, 0.0, 0.0, 0.0)
    for column in range(first, len(where)):
        diagonal, column_end = column_starts[column], column_starts[column + 1]
        for slot in range(diagonal, column_end):
            where[rows[slot]] = slot
        for entry in range(row_starts[column], row_starts[column + 1]):
            source, top = row_columns[entry], row_slots[entry]
            # A separator has room for all its pairs, but with phasors alone most of them stay zero.
            if not (
                first <= source < end and (high[top, 0, 0] or high[top, 0, 1] or high[top, 1, 0] or high[top, 1, 1])
            ):
                continue
            by, by_low = zero - load(high, top).T, zero - load(low, top).T
            for slot in range(top, column_starts[source + 1]):
                at = where[rows[slot]]
                total, rest = _plus_product(
                    load(high, at), load(low, at), load(high, slot), load(low, slot), by, by_low
                )
                store(high, at, total)
                store(low, at, rest)
        for slot in range(diagonal, column_end):
            total, rest = _sum(load(high, slot), zero, load(low, slot), zero)
            store(high, slot, total)
            store(low, slot, rest)
        if column < end:
            upper = _inverse_root(complex(high[diagonal, 0, 0], low[diagonal, 0, 0]), smallest_pivot[column, 0])
            coupling = _times(complex(high[diagonal, 1, 0], low[diagonal, 1, 0]), upper)
            pivot = _plus(complex(high[diagonal, 1, 1], low[diagonal, 1, 1]), -_times(coupling, coupling))
            lower = _inverse_root(pivot, smallest_pivot[column, 1])
            left_out += (upper == 0) + (lower == 0)
            corner = -_times(_times(coupling, upper), lower)
            by, by_low = (
                block(upper.real, corner.real, 0.0, lower.real),
                block(upper.imag, corner.imag, 0.0, lower.imag),
            )
            store(high, diagonal, by.T)
            for slot in range(diagonal + 1, column_end):
                total, rest = _plus_product(zero, zero, load(high, slot), load(low, slot), by, by_low)
                total, rest = _sum(total, zero, rest, zero)
                store(high, slot, total)
                store(low, slot, rest)
    return left_out


class WideCholesky(BlockCholesky):
    """`blocks` holds the high parts, which are the rounded factor. Its packed triangles are wide."""

    smallest_pivot = 1e-27

    def __init__(self, narrow: BlockCholesky) -> None:
        vars(self).update(vars(narrow.sibling()))
        self._low = narrow.sibling().blocks

    def sibling(self) -> BlockCholesky:
        other = BlockCholesky.__new__(BlockCholesky)
        vars(other).update(vars(self))
        return other.sibling()

    def clear(self) -> None:
        super().clear()
        assembly.clear(self._low)

    def add_rows(self, jacobian: Floats, weight: Floats) -> None:
        _add_rows(self.groups.starts, self._slots.terms, self._slots.slots, jacobian, weight, self.blocks, self._low)

    def add_diagonal(self, blocks: Floats) -> None:
        self._add(self._diagonal[: len(blocks)], np.ascontiguousarray(blocks), np.zeros(blocks.shape))

    def add_dense(self, clique: int, matrix: Floats) -> None:
        members, slots, more = *self._cliques[clique], np.zeros((2, len(self._cliques[clique][1]), 2, 2))
        assembly.add_dense(members, np.arange(len(slots), dtype=np.uint32), matrix, more[0])
        self._add(slots.astype(np.int64), *more)

    def add_packed(self, clique: int, packed: Complexes) -> None:
        members, slots, more = *self._cliques[clique], np.zeros((2, *packed.shape))
        for part, values in zip(more, (packed.real, packed.imag), strict=True):
            assembly.move_packed(members, np.arange(len(slots), dtype=np.uint32), values.copy(), part, True)
        self._add(slots.astype(np.int64), *more)

    def remainder(self) -> Complexes:
        return self.blocks[self._last_slot :] + 1j * self._low[self._last_slot :]

    def eliminate(self, stage: int, smallest_pivot: Floats) -> int:
        first, end = self._columns(stage)
        return _eliminate(*self.pattern[2:7], self.blocks, self._low, first, end, smallest_pivot) if first < end else 0

    def _add(self, slots: Ints, more: Floats, more_low: Floats) -> None:
        _accumulate(self.blocks, self._low, slots, more, more_low)
