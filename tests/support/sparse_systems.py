"""Seeded random sparse least-squares systems, with their dense form beside them."""

from typing import NamedTuple

import numpy as np

from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups


class System(NamedTuple):
    """Two rows for each group of buses. Each bus also has a group of its own, so the gain matrix is regular."""

    size: int
    members: list
    jacobian: np.ndarray
    weight: np.ndarray
    later: np.ndarray
    last: np.ndarray

    @property
    def groups(self):
        return Groups.of(np.array([len(group) for group in self.members]), np.concatenate(self.members))

    def rows(self):
        """The dense Jacobian."""
        dense, terms = np.zeros((len(self.members), 2, self.size, 2)), iter(self.jacobian)
        for group, buses in enumerate(self.members):
            for bus in buses:
                dense[group, :, bus] = next(terms)
        return dense.reshape(-1, 2 * self.size)

    def gain(self):
        return self.rows().T @ (self.weight.reshape(-1, 1) * self.rows())

    def assembled(self, kind=lambda matrix: matrix):
        """Clique 0 is `last`, and clique 1 is `later` and `last` together."""
        cliques = [self.last, np.concatenate([self.later, self.last])]
        matrix = kind(BlockCholesky(self.size, self.groups, cliques, self.later, self.last))
        matrix.add_rows(self.jacobian, self.weight)
        return matrix


def random_system(seed, largest=40):
    """From a few loose buses to a mesh with wide supernodes."""
    random = np.random.default_rng(seed)
    size = int(random.integers(3, largest))
    widths = random.integers(2, min(size, 6) + 1, random.integers(0, 2 * size))
    members = [np.array([bus]) for bus in range(size)] + [random.permutation(size)[:width] for width in widths]
    jacobian = random.standard_normal((sum(map(len, members)), 2, 2))
    jacobian[:size] = np.eye(2) + 0.2 * np.tanh(jacobian[:size])
    later, last, _ = np.split(random.permutation(size), np.cumsum(random.integers(1, 1 + size // 3, 2)))
    return System(size, members, jacobian, random.uniform(0.5, 2, (len(members), 2)), later, last)


def variables(buses):
    """The dense matrix's rows for these buses."""
    return (2 * np.asarray(buses, int)[:, None] + [0, 1]).ravel()


def factored(matrix, stages=range(3)):
    """Eliminate some stages, and count the variables that were left out."""
    least = matrix.diagonal(matrix.smallest_pivot)
    return sum(matrix.eliminate(stage, least) for stage in stages)
