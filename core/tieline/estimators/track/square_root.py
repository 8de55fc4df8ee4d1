"""Kernels for Gaussians in square-root form: an upper triangular R, with R^T R the information.

Each takes all zones at once, with `lengths` for how much of each padded row is in use. A grid has a thousand
small zones, for which a call of LAPACK each would cost more than its arithmetic.
"""

import math

import numpy as np

from tieline.arrays import Floats, Indices, Ints
from tieline.compiled import inlined, kernel

# The deviation of a coordinate of which nothing is known. It keeps every R invertible.
VAGUE = 1e4
_Terms = tuple[Indices, Indices, Floats]  # the ports' starts and buses, and a Jacobian block for each term
_Groups = tuple[Indices, Indices]


@inlined
def _add_scaled(target: Floats, scale: float, source: Floats) -> None:
    for index in range(len(target)):
        target[index] += scale * source[index]


@kernel
def _absorb(triangle: Floats, rows: Floats, count: int) -> None:
    """Householder's QR of a triangle with more rows below it, in the first `count` columns. The rows are spent."""
    work, active = np.empty(rows.shape[1]), np.empty(len(rows), np.uint64)
    for column in range(count):
        squares, found = 0.0, 0
        for row in range(len(rows)):
            active[found] = row
            found += rows[row, column] != 0
            squares += rows[row, column] ** 2
        if squares == 0:
            continue
        top = triangle[column, column]
        norm = -math.copysign(math.sqrt(top * top + squares), top)
        head, first, end = top - norm, np.uint64(column + 1), np.uint64(len(work))
        for at in range(first, end):
            work[at] = head * triangle[column, at]
        for row in active[:found]:
            entry = rows[row, column]
            for at in range(first, end):
                work[at] += entry * rows[row, at]
        scale = 1 / (norm * head)
        for at in range(first, end):
            work[at] *= scale
            triangle[column, at] += head * work[at]
        for row in active[:found]:
            entry = rows[row, column]
            for at in range(first, end):
                rows[row, at] += entry * work[at]
        triangle[column, column] = norm


@kernel
def _add_columns(columns: Floats, first: int, ports: Indices, terms: _Terms, place: Ints, scale: Floats) -> None:
    """Write the ports' scaled rows into a transposed matrix, from position `first` on."""
    starts, buses, blocks = terms
    for index, port in enumerate(ports):
        for term in range(starts[port], starts[port + 1]):
            for row in range(2):
                for part in range(2):
                    entry = scale[port, row] * blocks[term, row, part]
                    columns[2 * place[buses[term]] + part, first + 2 * index + row] += entry


@kernel
def _change_variables(columns: Floats, count: int) -> tuple[Ints, int]:
    """Make each of the first `count` rows a variable, in the place of the one on which it depends most.

    Returns each column's new position, and how many of the old variables are left. Those come first.
    """
    size = len(columns)
    position = np.full(size, -1)
    for row in range(count):
        pivot, largest = -1, 0.0
        for column in range(size):
            if position[column] < 0 and abs(columns[column, row]) > largest:
                pivot, largest = column, abs(columns[column, row])
        if pivot < 0:
            continue
        position[pivot] = size + row
        chosen, scale = columns[pivot, row + 1 :], 1 / columns[pivot, row]
        for at in range(len(chosen)):
            chosen[at] *= scale
        for column in range(size):
            if column != pivot and columns[column, row] != 0:
                _add_scaled(columns[column, row + 1 :], -columns[column, row], chosen)
    left = 0
    for column in range(size):
        if position[column] < 0:
            position[column] = left
            left += 1
    for column in range(size):
        if position[column] >= size:
            position[column] += left - size
    return position, left


@kernel
def reduced(
    cliques: _Groups,
    injections: _Groups,
    coordinates: _Terms,
    ports: _Groups,
    meters: _Terms,
    root_weight: Floats,
    residual: Floats,
    width: int,
) -> tuple[Floats, Floats]:
    """What each zone's own meters say of its coordinates, with all else left free: a root, and an offset."""
    zones = len(cliques[0]) - 1
    roots, offsets = np.zeros((zones, width, width)), np.zeros((zones, width))
    place, ones = np.zeros(np.int64(cliques[1].max()) + 1, np.int64), np.ones((len(coordinates[0]), 2))
    for zone in range(zones):
        buses = cliques[1][cliques[0][zone] : cliques[0][zone + 1]]
        own = injections[1][injections[0][zone] : injections[0][zone + 1]]
        read = ports[1][ports[0][zone] : ports[0][zone + 1]]
        for index, bus in enumerate(buses):
            place[bus] = index
        length = 2 * len(own)
        columns = np.zeros((2 * len(buses), length + 2 * len(read)))
        _add_columns(columns, 0, own, coordinates, place, ones)
        _add_columns(columns, length, read, meters, place, root_weight)
        position, free = _change_variables(columns, length)
        size = free + length
        rows, triangle = np.zeros((2 * len(read), size + 1)), np.zeros((size, size + 1))
        for column in range(len(columns)):
            for row in range(len(rows)):
                rows[row, position[column]] = columns[column, length + row]
        for row in range(len(rows)):
            rows[row, size] = root_weight[read[row // 2], row % 2] * residual[read[row // 2], row % 2]
        for column in range(size):
            triangle[column, column] = 1 / VAGUE
        _absorb(triangle, rows, size)
        _read_off(triangle[free:, free:], roots[zone], offsets[zone])
    return roots, offsets


@kernel
def _read_off(triangle: Floats, root: Floats, solution: Floats) -> None:
    """Split [R, b] into R and the solution of R x = b."""
    size = len(triangle)
    for row in range(size - 1, -1, -1):
        total = triangle[row, size]
        for column in range(row + 1, size):
            root[row, column] = triangle[row, column]
            total -= triangle[row, column] * solution[column]
        root[row, row] = triangle[row, row]
        solution[row] = total / triangle[row, row]


@kernel
def fused(lengths: Ints, roots: Floats, others: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """The product of two Gaussians, of which the other lies `offsets` away: its root, and how far the mean moves."""
    out, moves = np.zeros_like(roots), np.zeros_like(offsets)
    for zone, size in enumerate(lengths):
        triangle, rows = np.zeros((size, size + 1)), np.zeros((size, size + 1))
        for row in range(size):
            for column in range(row, size):
                triangle[row, column], rows[row, column] = roots[zone, row, column], others[zone, row, column]
                rows[row, size] += others[zone, row, column] * offsets[zone, column]
        _absorb(triangle, rows, size)
        _read_off(triangle, out[zone], moves[zone])
    return out, moves


@kernel
def _add_noise(root: Floats, size: int, image: Floats, last: int, spare: Floats) -> None:
    """Add unit noise along a direction v, given the `image` R v, which is zero after row `last`.

    The noise is one more variable, which Givens rotations move into a spare row, from the bottom up.
    """
    spare[:] = 0.0
    squares, top = 1.0, 1.0
    for row in range(last, -1, -1):
        if image[row] != 0:
            squares += image[row] * image[row]
            norm = math.sqrt(squares)
            cosine, sine, top = top / norm, image[row] / norm, norm
            for at in range(np.uint64(row), np.uint64(size)):
                ours, theirs = root[row, at], spare[at]
                root[row, at], spare[at] = cosine * ours - sine * theirs, cosine * theirs + sine * ours


@kernel
def loosened(lengths: Ints, roots: Floats, stds: Floats, directions: Floats) -> Floats:
    """The roots after independent noise in each coordinate, and unit noise along each of a zone's directions."""
    out = roots.copy()
    image, spare = np.empty(roots.shape[1]), np.empty(roots.shape[1])
    for zone, size in enumerate(lengths):
        root = out[zone]
        for column in range(size):
            for row in range(column + 1):
                image[row] = root[row, column] * stds[zone, column]
            _add_noise(root, size, image, column, spare)
        for direction in directions[zone]:
            end = size
            while end and direction[end - 1] == 0:
                end -= 1
            for row in range(end):
                image[row] = 0.0
                for column in range(row, end):
                    image[row] += root[row, column] * direction[column]
            if end:
                _add_noise(root, size, image, end - 1, spare)
    return out


@kernel
def inverted(lengths: Ints, roots: Floats) -> Floats:
    """R^-1, which times its transpose is the covariance."""
    out = np.zeros_like(roots)
    for zone, size in enumerate(lengths):
        root, inverse, end = roots[zone], out[zone], np.uint64(size)
        for row in range(size - 1, -1, -1):
            scale = 1 / root[row, row]
            inverse[row, row] = scale
            for later in range(row + 1, size):
                entry = scale * root[row, later]
                for at in range(np.uint64(later), end):
                    inverse[row, at] -= entry * inverse[later, at]
    return out


@kernel
def gains(roots: Floats, cliques: _Groups, injections: _Groups, coordinates: _Terms) -> tuple[Floats, Ints]:
    """Each zone's (R J)^T (R J) on the voltages of its clique, one after another, and where each begins."""
    starts, buses, blocks = coordinates
    firsts = np.zeros(len(roots) + 1, np.int64)
    for zone in range(len(roots)):
        firsts[zone + 1] = firsts[zone] + 4 * np.int64(cliques[0][zone + 1] - cliques[0][zone]) ** 2
    out, place = np.zeros(firsts[-1]), np.zeros(np.int64(cliques[1].max()) + 1, np.int64)
    for zone, root in enumerate(roots):
        clique = cliques[1][cliques[0][zone] : cliques[0][zone + 1]]
        own = injections[1][injections[0][zone] : injections[0][zone + 1]]
        for index, bus in enumerate(clique):
            place[bus] = index
        size, length = np.uint64(2 * len(clique)), 2 * len(own)
        # First R^T R J, and then J^T times that, so that only the few entries of J are ever visited.
        information, half = np.zeros((length, length)), np.zeros((length, size))
        for row in range(length):
            for left in range(row, length):
                for right in range(np.uint64(row), np.uint64(length)):
                    information[left, right] += root[row, left] * root[row, right]
        for index, port in enumerate(own):
            for term in range(starts[port], starts[port + 1]):
                at = 2 * place[buses[term]]
                for row in range(length):
                    first, second = information[2 * index, row], information[2 * index + 1, row]
                    half[row, at] += first * blocks[term, 0, 0] + second * blocks[term, 1, 0]
                    half[row, at + 1] += first * blocks[term, 0, 1] + second * blocks[term, 1, 1]
        for index, port in enumerate(own):
            for term in range(starts[port], starts[port + 1]):
                for part in range(2):
                    offset = np.uint64(firsts[zone] + (2 * place[buses[term]] + part) * 2 * len(clique))
                    first, second = blocks[term, 0, part], blocks[term, 1, part]
                    for column in range(size):
                        out[offset + column] += first * half[2 * index, column] + second * half[2 * index + 1, column]
    return out, firsts
