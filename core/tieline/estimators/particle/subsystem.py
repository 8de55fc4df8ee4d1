"""One subsystem's four stages, for any model: forcing terms, proposal, neighbours' observations, and fusion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.estimators.particle.cloud import (
    Cloud,
    Linear,
    Misfit,
    balanced_noise,
    effective_size,
    innovation_statistic,
    likeliest_change,
    linearized,
    regression,
    summarized,
    updated,
)
from tieline.estimators.particle.triangular import root_of
from tieline.exchange.messages import Steps, declared, exchange, shaped


@declared
class Forcing(NamedTuple):
    """The sender's own shared states after a step, as a Gaussian that is linear in all shared states before it."""

    slope: Floats
    offset: Floats
    noise: Floats


@declared
class Observations(NamedTuple):
    """What the sender's readings say of the shared states, as rows with unit noise."""

    matrix: Floats
    target: Floats


@declared
class SharedInformation(NamedTuple):
    """What the sender knows of the states that the receiver owns."""

    information: Floats
    weighted_mean: Floats


@declared
class Consensus(NamedTuple):
    """The fused means of the states that the sender owns."""

    mean: Floats


class Overlap(NamedTuple):
    """The states that two subsystems both follow, in an order that both know. The owner has a state's dynamics."""

    states: Ints
    ours: Ints
    theirs: Ints


class Update(NamedTuple):
    """How an update went."""

    effective_particles: float
    statistic: float  # chi-square, of the subsystem's own readings
    linear: Linear  # those readings
    smoothing: float  # at 1, the proposal was a single Gaussian


@dataclass
class Subsystem:
    """The particles of one subsystem. `kernel` is the covariance of the noise that they have yet to be given."""

    overlaps: Mapping[str, Overlap]
    cloud: Cloud
    kernel: Floats

    def predict(self, move: Callable[[Floats], Floats], variance: Floats, random: np.random.Generator) -> Steps[None]:
        """One step of the model, which adds noise of this variance. Each state of a neighbour moves as that one says.

        The forcing term for it is the owner's next value as a Gaussian, linear in the states that both follow.
        """
        cloud = self.cloud.resampled(random)
        before = cloud.particles
        if np.count_nonzero(self.kernel):
            before = before + balanced_noise(random, len(before), root_of(self.kernel))
        after, kernel, send = move(before), np.diag(variance), {}
        for name, overlap in self.overlaps.items():
            count = len(overlap.states)
            joint = Cloud(np.hstack([before[:, overlap.states], after[:, overlap.ours]]), cloud.log_weights)
            slope, remaining = regression(joint.covariance, np.arange(count))
            offset = joint.mean[count:] - slope[count:] @ joint.mean[:count]
            noise = remaining[count:, count:] + np.diag(variance[overlap.ours])
            send[name] = Forcing(slope[count:], offset, noise)
        for name, message in (yield from exchange(Forcing, send, list(send), 1)).items():
            states, _, theirs = self.overlaps[name]
            slope, offset = shaped(message.slope, len(theirs), len(states)), shaped(message.offset, len(theirs))
            after[:, theirs] = before[:, states] @ slope.T + offset
            kernel[theirs[:, None], theirs] = shaped(message.noise, len(theirs), len(theirs))
        self.cloud, self.kernel = Cloud(after, cloud.log_weights), kernel

    def update(
        self, misfit: Misfit, smoothing: float | None, random: np.random.Generator, changes: Sequence[Floats] = ()
    ) -> Steps[Update]:
        """Draw and weigh the particles, by our readings and by what the neighbours' say of the shared states.

        `changes` are the square roots of what may have happened unforeseen, as for `likeliest_change`.
        """
        mean, covariance = self.cloud.mean, self.cloud.covariance + self.kernel
        linear = linearized(misfit, mean, covariance)
        if changes and (change := likeliest_change(linear, mean, covariance, changes)).any():
            self.kernel, covariance = self.kernel + change, covariance + change
            linear = linearized(misfit, mean, covariance)
        send = {
            name: Observations(*summarized(linear, mean, covariance, overlap.states))
            for name, overlap in self.overlaps.items()
        }
        inbox, others = (yield from exchange(Observations, send, list(send), 1)), []
        for name, overlap in self.overlaps.items():
            target = shaped(inbox[name].target, -1)
            others.append(Linear(np.zeros((len(target), len(mean))), target))
            others[-1].matrix[:, overlap.states] = shaped(inbox[name].matrix, len(target), len(overlap.states))
        self.cloud, share = updated(self.cloud, self.kernel, misfit, linear, others, smoothing, random)
        self.kernel = np.zeros(self.kernel.shape)
        return Update(
            effective_size(self.cloud.log_weights), innovation_statistic(linear, mean, covariance), linear, share
        )

    def fuse(self) -> Steps[None]:
        """Give each shared state one mean: that of all who follow it, weighted by their information.

        They are all neighbours of its owner, so the consensus on the average is exact after two rounds.
        """
        if not self.overlaps:
            return
        mean, information = self.cloud.mean, 1 / (self.cloud.covariance.diagonal() + 1e-30)
        sums, names = np.array([information, information * mean]), list(self.overlaps)
        send = {name: SharedInformation(*sums[:, overlap.theirs]) for name, overlap in self.overlaps.items()}
        inbox = yield from exchange(SharedInformation, send, names, 2)
        for name, overlap in self.overlaps.items():
            sums[:, overlap.ours] += [shaped(row, len(overlap.ours)) for row in inbox[name]]
        fused = sums[1] / sums[0]
        means = {name: Consensus(fused[overlap.ours]) for name, overlap in self.overlaps.items()}
        agreed = yield from exchange(Consensus, means, names, 3)
        for name, overlap in self.overlaps.items():
            fused[overlap.theirs] = shaped(agreed[name].mean, len(overlap.theirs))
        self.cloud = Cloud(self.cloud.spread + fused, self.cloud.log_weights)
