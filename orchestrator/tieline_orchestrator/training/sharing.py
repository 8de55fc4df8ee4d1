"""What each region follows, sends and receives."""

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.formats.trained_model import Layout
from tieline.grid.partition import Partition
from tieline_orchestrator.training.history import History
from tieline_orchestrator.training.options import Sharing


def feature_weights(history: History, sharing: Sharing, ours: Ints, theirs: Ints) -> Floats:
    """One feature of our channels, all of one type, as weights on their scaled values. Its variance is 1.

    `theirs` are the receiver's channels.
    """
    correlation, scale = history.covariance[np.ix_(ours, ours)], history.scale[ours]
    if sharing == Sharing.MEAN:
        weights = scale
    elif sharing == Sharing.PCA:
        weights = scale * np.linalg.eigh(correlation * np.outer(scale, scale))[1][:, -1]
        weights = -weights if weights.sum() < 0 else weights
    else:
        alike = theirs[history.types[theirs] == history.types[ours[0]]]
        others = ours if sharing == Sharing.SELF_CORRELATION else alike if len(alike) else theirs
        merit = scale if sharing == Sharing.VARIANCE else np.abs(history.covariance[np.ix_(ours, others)]).mean(axis=1)
        weights = (np.arange(len(ours)) == merit.argmax()).astype(float)
    return np.asarray(weights / (np.sqrt(max(float(weights @ correlation @ weights), 0.0)) or 1))


class Arrangement:
    """Every region's channels, and the features that pass between regions."""

    def __init__(self, history: History, partition: Partition, sharing: Sharing, borrowed: Bools | None) -> None:
        self._history, self._owner = history, partition.of_bus[history.bus]
        count = len(partition.names)
        own = [np.flatnonzero(self._owner == region) for region in range(count)]
        self.channels = own
        if borrowed is not None:
            self.channels = [
                np.append(ours, np.flatnonzero(row[history.bus])) for ours, row in zip(own, borrowed, strict=True)
            ]
        ends, self._weights = [], []
        for sender, receiver in np.argwhere(~np.eye(count, dtype=bool)):
            if sharing in (Sharing.NONE, Sharing.OVERLAP):
                break
            types = history.types[own[sender]]
            for meter_type in np.unique(types):
                weights = np.zeros(len(types))
                chosen = types == meter_type
                weights[chosen] = feature_weights(history, sharing, own[sender][chosen], own[receiver])
                ends.append((sender, receiver))
                self._weights.append(weights)
        self._sender, self._receiver = np.array(ends, np.int64).reshape(-1, 2).T

    def received(self, region: int) -> list[tuple[int, Floats]]:
        """The sender of each feature that a region receives, and its weights on that sender's channels."""
        return [(int(self._sender[row]), self._weights[row]) for row in np.flatnonzero(self._receiver == region)]

    def inputs(self, region: int) -> Floats:
        """The history of a region's channels and then of its features."""
        values = self._history.values
        weights = np.zeros((values.shape[1], len(received := self.received(region))))
        for feature, (sender, row) in enumerate(received):
            weights[self.channels[sender], feature] = row
        return np.hstack([values[:, self.channels[region]], values @ weights])

    def layout(self, region: int) -> Layout:
        """A region's part, as it is stored."""
        history, channels = self._history, self.channels[region]
        sent = np.flatnonzero(self._sender == region)
        place = {channel: index for index, channel in enumerate(channels.tolist())}
        lent = [
            (other, place[channel])
            for other, theirs in enumerate(self.channels)
            if other != region
            for channel in theirs[self._owner[theirs] == region].tolist()
        ]
        reading_to, reading_channel = np.array(lent, np.int64).reshape(-1, 2).T
        return Layout(
            bus=history.bus[channels],
            types=history.types[channels],
            owner=self._owner[channels],
            mean=history.mean[channels],
            scale=history.scale[channels],
            spread=history.covariance[np.ix_(channels, channels)] + np.diag(history.noise[channels]),
            feature_from=self._sender[self._receiver == region],
            feature_to=self._receiver[sent],
            feature_weights=np.array([self._weights[row] for row in sent]).reshape(len(sent), len(channels)),
            reading_to=reading_to,
            reading_channel=reading_channel,
        )
