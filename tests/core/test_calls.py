"""Kernels that are bound or joined do what they do when called one by one."""

import gc

import numpy as np
import pytest

from tieline.calls import Joined, bound, call
from tieline.compiled import kernel, lean_kernel


@lean_kernel
def scale(numbers, factor, first, is_negated):
    for row in range(first, len(numbers)):
        numbers[row] *= -factor if is_negated else factor


@kernel
def total(numbers):
    return numbers.copy().sum()


@lean_kernel
def count_negative(numbers):
    count = 0
    for number in numbers:
        count += number < 0
    return count


@lean_kernel
def is_long(numbers):
    if len(numbers) > 8:
        raise ValueError
    return len(numbers) > 2


@kernel
def doubled(numbers):
    return 2 * numbers


def test_joined_calls_run_in_order_on_their_arrays_and_add_up_what_they_return():
    table, sums = np.arange(12.0).reshape(4, 3), np.array([0.5, 0.0])
    column = table[:, 1]
    joined = Joined(
        [
            call(total, table, total=sums),
            call(scale, column, 0.5, 2, True),
            call(total, column, total=sums[1:]),
            call(total, column),
            call(count_negative, column),
            call(is_long, np.zeros(3)),
            call(is_long, np.zeros(2)),
        ]
    )
    gc.collect()
    assert joined() == 2 + 1
    assert (column.tolist(), sums.tolist()) == ([1, 4, -3.5, -5], [66.5, -3.5])
    assert joined() == 0 + 1
    assert column.tolist() == [1, 4, 1.75, 2.5]


def test_a_failure_stops_the_rest_and_is_raised():
    numbers = np.ones(9)
    with pytest.raises(RuntimeError, match="failed"):
        Joined([call(is_long, numbers), call(scale, numbers, 2.0, 0, False)])()
    assert numbers.tolist() == [1] * 9


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(TypeError, match="doubled returns array"):
        Joined([call(doubled, np.ones(2))])
    assert Joined([])() == 0


def test_a_bound_kernel_takes_its_last_arguments_later():
    numbers = np.ones(3)
    bound(scale, numbers, later=(1.0, 0, False))(3.0, 1, False)
    assert bound(doubled, numbers)().tolist() == [2, 6, 6]
