"""The filter's stages on small models whose posterior is known."""

import numpy as np
import pytest

from tieline.estimators.particle.cloud import Cloud
from tieline.estimators.particle.subsystem import Overlap, Subsystem
from tieline.exchange.inline import InlineNetwork

# A chain of four states. The first two readings belong to states 0 and 1, and the others to states 2 and 3.
MOVE = 0.8 * np.eye(4) + 0.1 * (np.eye(4, k=1) + np.eye(4, k=-1))
READ = np.array([[1, 0, 0, 0], [0, 1, -1, 0], [0, 0, 1, -1], [0, 0, 0, 1]]) / 0.5
VARIANCE, FRAMES = 0.05, 25


def readings_and_kalman():
    random = np.random.default_rng(0)
    state, mean, covariance, rows = random.standard_normal(4), np.zeros(4), np.eye(4), []
    for _ in range(FRAMES):
        state = MOVE @ state + np.sqrt(VARIANCE) * random.standard_normal(4)
        reading = READ @ state + random.standard_normal(4)
        mean, covariance = MOVE @ mean, MOVE @ covariance @ MOVE.T + VARIANCE * np.eye(4)
        gain = covariance @ READ.T @ np.linalg.inv(READ @ covariance @ READ.T + np.eye(4))
        mean, covariance = mean + gain @ (reading - READ @ mean), covariance - gain @ READ @ covariance
        rows.append((reading, mean, np.sqrt(covariance.diagonal())))
    return [np.array(column) for column in zip(*rows, strict=True)]


def program(states, meters, overlaps, readings, count, smoothing):
    size, random = len(states), np.random.default_rng([count, *states])
    subsystem = Subsystem(overlaps, Cloud(np.zeros((count, size)), np.zeros(count)), np.eye(size))
    move, read, rows = MOVE[np.ix_(states, states)], READ[np.ix_(meters, states)], []
    for reading in readings[:, meters]:
        yield from subsystem.predict(lambda particles: particles @ move.T, np.full(size, VARIANCE), random)
        yield from subsystem.update(lambda particles, z=reading: particles @ read.T - z, smoothing, random)
        yield from subsystem.fuse()
        rows.append((subsystem.cloud.mean, np.sqrt(subsystem.cloud.covariance.diagonal())))
    return np.array(rows).transpose(1, 0, 2)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("smoothing", [0.0, None])
def test_approaches_the_kalman_filter(smoothing):
    readings, means, stds = readings_and_kalman()
    gaps = []
    for count in (100, 10_000):
        everything = [0, 1, 2, 3]
        mean, std = InlineNetwork().run({"1": program(everything, everything, {}, readings, count, smoothing)})["1"]
        gaps.append(rms((mean - means) / stds))
    print(f"smoothing {smoothing}: gaps of {gaps} deviations, and deviations off by {rms(std / stds - 1)}")
    # A hundred times the particles should give a tenth of the gap.
    assert gaps[1] < min(gaps[0] / 4, 0.03)
    assert rms(std / stds - 1) < 0.03


def test_two_subsystems_agree_and_stay_near_the_kalman_filter():
    readings, means, stds = readings_and_kalman()
    left = {"right": Overlap(*map(np.array, ([1, 2], [1], [2])))}
    right = {"left": Overlap(*map(np.array, ([0, 1], [1], [0])))}
    found = InlineNetwork().run(
        {
            "left": program([0, 1, 2], [0, 1], left, readings, 1000, None),
            "right": program([1, 2, 3], [2, 3], right, readings, 1000, None),
        }
    )
    np.testing.assert_allclose(found["left"][0][:, 1:], found["right"][0][:, :2], atol=1e-12)
    joined = np.hstack([found["left"][0][:, :2], found["right"][0][:, 1:]])
    # A gap of a third of a deviation adds 5% to the error.
    assert rms((joined - means) / stds) < 1 / 3


def test_the_weights_correct_what_the_unscented_proposal_gets_wrong():
    def misfit(states):
        return (np.exp(states) - 2) / 0.7

    points = np.linspace(-6, 6, 4001)
    density = np.exp(-((points / 0.8) ** 2 + misfit(points) ** 2) / 2)
    mean = np.average(points, weights=density)
    skew = np.average((points - mean) ** 3, weights=density)
    subsystem = Subsystem({}, Cloud(np.zeros((200_000, 1)), np.zeros(200_000)), np.array([[0.64]]))
    InlineNetwork().run({"1": subsystem.update(misfit, 0.0, np.random.default_rng(0))})
    cloud = subsystem.cloud
    assert cloud.mean[0] == pytest.approx(mean, abs=0.02)
    assert cloud.weights @ (cloud.particles[:, 0] - mean) ** 3 < skew / 2 < 0
