"""Algorithm 1 of Sun et al.: the MAP update on an acyclic area graph, with an estimate after every round.

An edge measurement between areas i and j is z = B_ij x_i + B_ji x_j + noise of covariance T. Area i starts from
its local information (Q, alpha). In each round it sends neighbour j the mean and covariance of B_ij x_i that it
would have without j's last message, beta and Phi, and folds in what it receives as

    Q += B_ij^T (T + Phi_j)^-1 B_ij        alpha += B_ij^T (T + Phi_j)^-1 (z - beta_j)
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.exchange.messages import Steps, declared, exchange, shaped


@declared
class EdgeBelief(NamedTuple):
    """The mean and covariance of the sender's half of the edge measurements."""

    beta: Floats
    phi: Floats


class Edge(NamedTuple):
    """The measurements shared with one neighbour, in an order that both know."""

    matrix: Floats  # B_ij
    reading: Floats  # z
    variance: Floats  # the diagonal of T


class Information(NamedTuple):
    """A Gaussian in information form."""

    matrix: Floats
    vector: Floats

    def plus(self, others: "list[Information]") -> "Information":
        """The product of this density and others."""
        return Information(
            sum((other.matrix for other in others), self.matrix), sum((other.vector for other in others), self.vector)
        )

    def mean(self) -> Floats:
        """The estimate."""
        return np.linalg.solve(self.matrix, self.vector).astype(float)


def flood(
    local: Information, edges: Mapping[str, Edge], name: str, rounds: Mapping[str, int]
) -> Steps[list[Information]]:
    """What the neighbours add to `local` after each round, from round 0 on.

    `rounds` gives this area and each neighbour its number of rounds. Its eccentricity makes it exact (Theorem 1).
    """
    nothing = Information(np.zeros_like(local.matrix), np.zeros_like(local.vector))
    heard: dict[str, Information] = {}
    history = [nothing]
    for number in range(1, max(rounds.values()) + 1):
        send = {}
        for other, edge in edges.items():
            if number <= rounds[other]:
                without = local.plus([term for sender, term in heard.items() if sender != other])
                gain = np.linalg.solve(without.matrix, edge.matrix.T).T
                send[other] = EdgeBelief(gain @ without.vector, gain @ edge.matrix.T)
        listening = number <= rounds[name]
        inbox = yield from exchange(EdgeBelief, send, list(edges) if listening else (), number)
        for other, message in inbox.items():
            edge, size = edges[other], len(edges[other].reading)
            weighted = np.linalg.solve(np.diag(edge.variance) + shaped(message.phi, size, size), edge.matrix).T
            heard[other] = Information(weighted @ edge.matrix, weighted @ (edge.reading - shaped(message.beta, size)))
        if listening:
            history.append(nothing.plus(list(heard.values())))
    return history
