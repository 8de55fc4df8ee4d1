"""The three learned filters. Each frame: share readings in overlaps, update, share features, forecast."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints, wrapped
from tieline.errors import listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.base import AreaEstimator, Settings, missed_frames
from tieline.estimators.consistency import Audit
from tieline.estimators.learned.channels import Channels, channel_keys, is_angle
from tieline.estimators.learned.kalman import Kalman
from tieline.estimators.learned.transition import Transition
from tieline.exchange.messages import Steps, declared, exchange, shaped
from tieline.formats.trained_model import Region
from tieline.measurements.meters import Frame, MeterType

# After a gap of more periods than this, the filter starts again.
_LONGEST_GAP = 100
_CURE = "The grid does not move as it did in the history. Train on a history that is like today."


@declared
class OverlapReadings(NamedTuple):
    """The sender's readings of the channels that the receiver follows too."""

    readings: Floats
    weights: Floats


@declared
class Features(NamedTuple):
    """The features of the sender's new estimate that the receiver's model takes."""

    features: Floats


class LearnedSettings(Settings):
    """There are none: all choices are made by `tieline train`."""


class LearnedFilter(AreaEstimator[LearnedSettings]):
    """One region's filter. Between frames, its belief is the forecast."""

    settings_type = LearnedSettings
    exact = False
    polynomial: ClassVar[bool] = True
    sigma_points: ClassVar[bool] = False

    def __init__(self, area: Area, settings: LearnedSettings) -> None:
        super().__init__(area, settings)
        region = Region.unpacked(area.attachments)
        self._layout = layout = region.layout
        self._period = float(area.attachments["period"][0])
        self._transition = transition = Transition(region.polynomial if self.polynomial else region.linear)
        bends = self.sigma_points and not transition.is_linear
        self._kalman = Kalman(transition, transition.unscented if bends else transition.linearized)
        self._channels = Channels(channel_keys(layout.bus, layout.types), area.meters, area.grid.buses.rows)
        self._angles, self._meter_angles = is_angle(layout.types), is_angle(area.meters.types)
        self._own = int(np.count_nonzero(layout.owner == area.graph.names.index(area.name)))
        self._voltages = np.flatnonzero(layout.types[: self._own] <= MeterType.VA)
        self._places = np.searchsorted(area.grid.buses.rows, layout.bus[self._voltages]), layout.types[self._voltages]
        self._bus_status = np.full(area.own, BusStatus.UNOBSERVABLE, np.uint8)
        self._bus_status[self._places[0]] = BusStatus.OK
        self._gone = [name for name in area.neighbours if name not in area.group.live_neighbours]
        self._readings_from, self._readings_to = self._by_neighbour(layout.owner), self._by_neighbour(layout.reading_to)
        self._features_from = self._by_neighbour(layout.feature_from)
        self._features_to = self._by_neighbour(layout.feature_to)
        # A feature that no longer arrives keeps its last value, and may be off by its whole historical spread.
        held = np.isin(layout.feature_from, [area.graph.names.index(name) for name in self._gone])
        effect = transition.predictor.linear[:, :, transition.size :].sum(axis=1)[:, held]
        self._kalman.noise = self._kalman.noise + effect @ effect.T
        self.restart()

    def step(self, frame: Frame) -> Steps[Estimate]:
        layout, kalman = self._layout, self._kalman
        warnings = self._catch_up(frame)
        readings, weights = yield from self._with_overlap(*self._channels.read(frame))
        expected, expected_variance = self._unscaled()
        innovations = np.where(self._angles, wrapped(readings - expected), readings - expected) / layout.scale
        variances = np.divide(1, weights * layout.scale**2, out=np.full(len(weights), np.inf), where=weights > 0)
        objective, freedom = kalman.update(innovations, variances, self._own)
        values, variance = self._unscaled()
        gaps = np.where(self._angles, wrapped(readings - values), readings - values)
        alone = np.where(weights > 0, variances * layout.scale**2, np.nan)
        self._audit.add(self._by_bus(gaps), self._by_bus(variance), self._by_bus(alone))
        yield from self._share_features()
        kalman.predict(self._features)
        forecast, forecast_variance = self._unscaled()
        ahead, ahead_std = self._by_bus(forecast), self._by_bus(np.sqrt(forecast_variance))
        surprise = frame.values - self._by_meter(expected)
        surprise = np.where(self._meter_angles, wrapped(surprise), surprise)
        return Estimate(
            frame=frame,
            state=self._by_bus(values),
            bus_status=self._bus_status,
            closed=self.area.grid.branches.closed,
            fitted=self._by_meter(values),
            meter_status=np.where(np.isnan(surprise), MeterStatus.UNUSED, MeterStatus.OK).astype(np.uint8),
            objective=objective,
            degrees_of_freedom=freedom,
            rounds=int(any((self._readings_from, self._features_from))),
            state_std=self._by_bus(np.sqrt(variance)),
            normalized_residual=np.abs(surprise) / np.sqrt(self._by_meter(expected_variance) + frame.stds**2),
            columns={
                "vm_forecast_pu": ahead[:, 0],
                "va_forecast_deg": np.degrees(ahead[:, 1]),
                "vm_forecast_std_pu": ahead_std[:, 0],
                "va_forecast_std_deg": np.degrees(ahead_std[:, 1]),
            },
            warnings=warnings + self._audit.warnings(),
        )

    def restart(self) -> None:
        self._kalman.start_from_history(self._layout.spread)
        self._features = np.zeros((self._transition.lags, len(self._layout.feature_from)))
        self._time, self._is_new = np.nan, True
        self._audit = Audit(_CURE, is_independent=True)

    def snapshot(self) -> Mapping[str, Array]:
        if self._is_new:
            return {}
        belief = {"mean": self._kalman.mean, "covariance": self._kalman.covariance}
        return belief | self._audit.snapshot() | {"features": self._features, "time": np.array([self._time])}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.restart()
        if snapshot:
            self._kalman.start(snapshot["mean"], snapshot["covariance"])
            self._audit.restore(snapshot)
            self._features, self._time, self._is_new = snapshot["features"], float(snapshot["time"][0]), False

    def _by_neighbour(self, regions: Ints) -> dict[str, Ints]:
        """The rows that belong to each live neighbour that has any."""
        live, names = self.area.group.live_neighbours, self.area.graph.names
        return {name: rows for name in live if len(rows := np.flatnonzero(regions == names.index(name)))}

    def _catch_up(self, frame: Frame) -> tuple[str, ...]:
        """Predict through the frames that never came, and say what is amiss."""
        periods = (frame.seconds - self._time) / self._period
        if periods > _LONGEST_GAP:
            self.restart()
        else:
            for _ in range(missed_frames(frame, self._time, self._period)):
                self._features = np.concatenate([self._features[:1], self._features[:-1]])
                self._kalman.predict(self._features)
        self._time = frame.seconds
        warnings = [f"Area {listed(self._gone)} shares nothing at present."] if self._gone else []
        if periods < 0.5:
            warnings.append(
                f"The frames come faster than the model's one per {self._period:g} s, yet each counts as one step. "
                "Train on a history at this rate."
            )
        return tuple(warnings)

    def _with_overlap(self, readings: Floats, weights: Floats) -> Steps[tuple[Floats, Floats]]:
        """Add the neighbours' readings of the buses that both regions follow."""
        if self._readings_from or self._readings_to:
            passed = np.stack([readings, weights])[:, self._layout.reading_channel]
            send = {name: OverlapReadings(*passed[:, rows]) for name, rows in self._readings_to.items()}
            inbox = yield from exchange(OverlapReadings, send, list(self._readings_from), 1)
            for name, rows in self._readings_from.items():
                readings[rows], weights[rows] = (shaped(row, len(rows)) for row in inbox[name])
        return readings, weights

    def _share_features(self) -> Steps[None]:
        """Swap features of the new estimates."""
        ours, latest = self._layout.feature_weights @ self._kalman.latest[0], self._features[0].copy()
        send = {name: Features(ours[rows]) for name, rows in self._features_to.items()}
        inbox = yield from exchange(Features, send, list(self._features_from), 1)
        for name, rows in self._features_from.items():
            latest[rows] = shaped(inbox[name].features, len(rows))
        earlier = np.tile(latest, (len(self._features), 1)) if self._is_new else self._features
        self._features, self._is_new = np.concatenate([latest[None], earlier[:-1]]), False

    def _unscaled(self) -> tuple[Floats, Floats]:
        """Each channel's value and variance, in per unit and radians."""
        (mean, variance), layout = self._kalman.latest, self._layout
        values = layout.mean + layout.scale * mean
        return np.where(self._angles, wrapped(values), values), variance * layout.scale**2

    def _by_bus(self, per_channel: Floats) -> Floats:
        result = np.full((self.area.own, 2), np.nan)
        result[self._places] = per_channel[self._voltages]
        return result

    def _by_meter(self, per_channel: Floats) -> Floats:
        return np.append(per_channel, np.nan)[self._channels.of_meter]


class MlrKf(LearnedFilter):
    """The Kalman filter on the linear model."""

    polynomial = False


class MprEkf(LearnedFilter):
    """The extended Kalman filter on the polynomial model."""


class MprUkf(LearnedFilter):
    """The unscented Kalman filter on the polynomial model."""

    sigma_points = True
