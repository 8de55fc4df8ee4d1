"""Comparing what a command prints with what a page says that it prints."""

import math
import re

_NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|\d+e[-+]\d+)")


def is_as_printed(shown, real):
    """A line of `...` stands for any lines. Decimal numbers may differ by what rounding does between machines."""
    return _matches([line.rstrip() for line in shown], [line.rstrip() for line in real])


def _matches(shown, real):
    if not shown:
        return not real
    if shown[0] == "...":
        return any(_matches(shown[1:], real[skipped:]) for skipped in range(len(real) + 1))
    return bool(real) and _is_same_line(shown[0], real[0]) and _matches(shown[1:], real[1:])


def _is_same_line(shown, real):
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(real)
    return ours[::2] == theirs[::2] and all(
        math.isclose(float(one), float(other), rel_tol=1e-6, abs_tol=1e-8)
        for one, other in zip(ours[1::2], theirs[1::2], strict=True)
    )
