"""The particle filter as one area's program."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, wrapped
from tieline.errors import InputError, listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.base import AreaEstimator
from tieline.estimators.consistency import Audit, is_audited
from tieline.estimators.particle.cloud import Cloud, from_readings_alone
from tieline.estimators.particle.drift import Drift
from tieline.estimators.particle.dynamics import NOISE_PERIOD, check_stiffness, parameters_of
from tieline.estimators.particle.network import Network
from tieline.estimators.particle.rest import group_at_rest
from tieline.estimators.particle.settings import ParticleSettings
from tieline.estimators.particle.subsystem import Subsystem, Update
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Max
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame, MeterType

LARGEST_STATE = 600
_MOST_NUMBERS = 10**8
# A longer wait between frames is predicted as this many seconds.
_LONGEST_INTERVAL = 2.0
# No particle meets a reading exactly, so an exact one gets this deviation.
_EXACT_STD = 1e-3
# Fewer effective particles than this share, or than this number, are a collapse.
_COLLAPSE_SHARE, _COLLAPSE_COUNT = 0.02, 5
# The share of its size by which an input may be out of balance at first.
_UNBALANCED = 0.01
# A step in the inputs takes some frames to show, so it is tried at these ages, in frames of at most so many seconds.
_AGES, _SOON = np.array([1.0, 3.0]), 0.05
_LIVE, _DEAD, _ISOLATED = map(np.uint8, (BusStatus.OK, BusStatus.DEAD, BusStatus.ISOLATED))
_USED, _UNUSED = map(np.uint8, (MeterStatus.OK, MeterStatus.UNUSED))
_CURE = "Check the table of dynamics, raise load_std or process_std, or use --algorithm track for the voltages alone."
_DIVERGED = "The particles diverged, and start again at rest. The readings do not follow the model of the dynamics."


@declared
class Interval(NamedTuple):
    """The longest time since any area's last frame."""

    seconds: Max


class ParticleFilter(AreaEstimator[ParticleSettings]):
    """Each frame: predict under the neighbours' forcing terms, update with their observations too, and fuse."""

    settings_type = ParticleSettings
    exact = False
    private_settings = ("dynamics",)
    _audit: Audit
    _drift: Drift
    _frames: int
    _is_balanced: bool
    _switches: Switches

    def __init__(self, area: Area, settings: ParticleSettings) -> None:
        super().__init__(area, settings)
        moving = int(area.attachments["free"][: area.own if settings.decoupled else None].sum())
        self.particles = particle_count(moving, settings)
        self._is_current = area.group.can(Capability.SELF_CHECK)
        self._wants_offsets = self._is_current and settings.load_std > 0
        has_offsets = self._wants_offsets and self.particles > moving + 2 * area.own
        self.network = Network(area, decoupled=settings.decoupled, has_offsets=has_offsets)
        self._is_offset = np.arange(self.network.size) >= self.network.moving
        self._angles = np.flatnonzero(area.meters.of_type(MeterType.VA))
        self._is_switch = area.meters.of_type(MeterType.STATUS)
        self._overlaps = self.network.overlaps()
        self.smoothing = np.nan  # in the last update
        self.restart()

    @classmethod
    def read_tables(cls, grid: Grid, settings: ParticleSettings) -> Mapping[str, Array]:
        return {f"given_{name}": values for name, values in parameters_of(grid, settings.dynamics).items()}

    @classmethod
    def prepare(cls, area: Area, settings: ParticleSettings) -> Steps[Area]:
        point, switched = yield from group_at_rest(area)
        _check_size(area, int(point.free.sum()), settings)
        machines = point.machines.take(np.arange(area.own)).packed()
        area = area.attached(machines | {"rest": point.rest, "free": point.free, "switched": np.array([switched])})
        check_stiffness(area.grid, Network(area, decoupled=False).dynamics, settings.step)
        return area

    def step(self, frame: Frame) -> Steps[Estimate]:
        settings, network, subsystem = self.settings, self.network, self._subsystem
        random = np.random.default_rng([settings.seed, zlib.crc32(self.area.name.encode()), self._frames])
        interval = yield from self._interval(frame)
        steps = math.ceil(interval / settings.step - 1e-3)
        stds = np.append(np.full(network.moving, settings.process_std), settings.load_std * network.offset_sizes)
        # Where the inputs are estimated, a bias is theirs.
        drift = self._drift.variance() * (self._is_offset == self._is_offset.any())
        before = subsystem.cloud.mean
        for _ in range(steps):
            variance = stds**2 * interval / steps / NOISE_PERIOD + drift / steps
            yield from subsystem.predict(partial(network.moved, seconds=interval / steps), variance, random)
        if self._is_offset.any():
            subsystem.kernel = subsystem.kernel + network.reference_swing(subsystem.cloud.mean - before, interval)
        if self.area.attachments["switched"][0]:
            self._switches.read(frame)
            if not np.array_equal(closed := (yield from self._switches.reconciled()), network.closed):
                network.switch(closed)
        used = network.usable & ~np.isnan(frame.values + frame.stds)
        misfit = network.misfit(frame, used, np.where(frame.stds > 0, frame.stds, _EXACT_STD))
        predicted, spread = subsystem.cloud.mean, subsystem.cloud.covariance.diagonal() + subsystem.kernel.diagonal()
        update = yield from subsystem.update(misfit, settings.smoothing, random, self._changes(interval))
        yield from subsystem.fuse()
        if not self._is_balanced and used.any():
            self._balance()
        if steps:
            cloud = subsystem.cloud
            self._drift = self._drift.after(cloud.mean - predicted, spread - cloud.covariance.diagonal())
        self._frames, self.smoothing = self._frames + 1, update.smoothing
        if is_audited(self._frames):
            self._compare(update)
        estimate = self._estimate(frame, used, update)
        if np.isfinite(subsystem.cloud.covariance).all():
            return estimate
        self._start_at_rest()
        return replace(estimate, converged=False, warnings=(_DIVERGED,))

    def restart(self) -> None:
        self._start_at_rest()
        self._switches, self._frames, self._time, self._in_step = Switches(self.area), 0, np.nan, False

    def _start_at_rest(self) -> None:
        network = self.network
        stds = np.append(np.full(network.moving, self.settings.initial_std), _UNBALANCED * network.offset_sizes)
        cloud = Cloud(np.tile(network.at_rest(), (self.particles, 1)), np.zeros(self.particles))
        self._subsystem = Subsystem(self._overlaps, cloud, np.diag(stds**2))
        self._is_balanced = not self._is_offset.any()
        self._drift = Drift(*np.zeros((2, network.size)))
        self._audit = Audit(_CURE)

    def _compare(self, update: Update) -> None:
        """Audit the own voltages by the area's own readings."""
        cloud, buses, parts = self._subsystem.cloud, self.network.buses, self.network.parts
        voltages = np.flatnonzero(parts < 2)
        gaps, alone = from_readings_alone(update.linear, cloud.mean, voltages)
        by_bus = np.full((3, len(self.network.free), 2), np.nan)
        by_bus[:, buses[voltages], parts[voltages]] = gaps, cloud.covariance.diagonal()[voltages], alone
        self._audit.add(*by_bus[:, : self.area.own])

    def _changes(self, interval: float) -> list[Floats]:
        """What may have happened unforeseen: at first another operating point, and later a step in the inputs."""
        network = self.network
        if not self._is_offset.any():
            return []
        if not self._is_balanced:
            return [np.eye(network.size)[:, np.flatnonzero(network.parts < 2)]]
        return network.responses(self._subsystem.cloud.mean, np.minimum(interval, _SOON) * _AGES) if interval else []

    def _balance(self) -> None:
        """The grid is taken to be nearly at rest where it is first seen, wherever the grid file has it."""
        subsystem, network = self._subsystem, self.network
        subsystem.cloud = Cloud(network.balanced(subsystem.cloud.particles), subsystem.cloud.log_weights)
        subsystem.kernel = np.diag(np.append(np.full(network.moving, 1e-12), (_UNBALANCED * network.offset_sizes) ** 2))
        self._is_balanced = True

    def snapshot(self) -> Mapping[str, Array]:
        subsystem = self._subsystem
        return {
            "particles": subsystem.cloud.particles,
            "log_weights": subsystem.cloud.log_weights,
            "balanced": np.array([self._is_balanced]),
            "kernel": subsystem.kernel,
            "drift": np.array(self._drift),
            "clock": np.array([self._frames, self._time]),
            **self._switches.snapshot(),
            **self._audit.snapshot(),
            "closed": self.network.closed,
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        # A snapshot from a group with an earlier release has no offsets, and one for such a group may have some.
        self._start_at_rest()
        kept, fresh = min(snapshot["particles"].shape[1], self.network.size), self._subsystem
        particles, kernel, drift = fresh.cloud.particles, fresh.kernel, np.array(self._drift)
        particles[:, :kept], kernel[:kept, :kept] = snapshot["particles"][:, :kept], snapshot["kernel"][:kept, :kept]
        drift[:, :kept] = snapshot.get("drift", drift)[:, :kept]
        self._subsystem = Subsystem(self._overlaps, Cloud(particles, snapshot["log_weights"]), kernel)
        self._is_balanced = bool(snapshot.get("balanced", [1])[0])
        self._frames, self._time, self._in_step = int(snapshot["clock"][0]), float(snapshot["clock"][1]), False
        self._drift = Drift(*drift)
        self._audit.restore(snapshot)
        self._switches.resume(snapshot)
        self.network.switch(snapshot["closed"].astype(bool))

    def _interval(self, frame: Frame) -> Steps[float]:
        """The seconds since the last frame. Areas that have just come together may differ on that, and must agree."""
        time = frame.seconds
        elapsed = self.settings.step if math.isnan(time - self._time) else round(time - self._time, 6)
        interval = min(max(elapsed, 0.0), _LONGEST_INTERVAL) if self._frames else 0.0
        if not self._in_step:
            interval = (yield from all_reduce(self.area.group, Interval(interval))).seconds
        self._time, self._in_step = time, True
        return interval

    def _estimate(self, frame: Frame, used: Bools, update: Update) -> Estimate:
        network, cloud = self.network, self._subsystem.cloud
        live = network.connected & (network.rest[:, 0] > 0)
        state, std = network.states(cloud.mean[None])[0], np.zeros(network.free.shape)
        std[network.free] = np.sqrt(cloud.covariance.diagonal()[: network.moving])
        if self._is_current:
            # Angles count from the reference bus, and so speeds do too.
            state[~network.free[:, 1], 2] = std[~network.free[:, 1], 2] = 0
        state[~live] = std[~live] = np.nan
        state[~network.free[:, 2], 2] = std[~network.free[:, 2], 2] = np.nan
        fitted: Floats = np.where(network.usable, network.readings(cloud.mean[None])[0], np.nan)
        fitted[self._angles] = wrapped(fitted[self._angles])
        switches = self._switches.meters
        fitted[switches] = network.closed[self.area.meters.branch[switches]]
        heeded = used | (self._is_switch & ~np.isnan(frame.values))
        return Estimate(
            frame=frame,
            state=state[:, :2].copy(),
            bus_status=np.where(live, _LIVE, np.where(network.connected, _DEAD, _ISOLATED)),
            closed=network.closed,
            fitted=fitted,
            meter_status=np.where(heeded, _USED, _UNUSED),
            objective=update.statistic,
            degrees_of_freedom=int(used.sum()),
            rounds=3 * bool(self._overlaps),
            state_std=std[:, :2].copy(),
            columns={
                "rotor_speed_rad_s": state[:, 2].copy(),
                "rotor_speed_std_rad_s": std[:, 2].copy(),
                "effective_particles": np.full(len(state), update.effective_particles),
            },
            warnings=self._warnings(update, exact=bool((frame.stds[used] == 0).any())),
        )

    def _warnings(self, update: Update, *, exact: bool) -> tuple[str, ...]:
        found = []
        if update.effective_particles < max(_COLLAPSE_SHARE * self.particles, _COLLAPSE_COUNT):
            found.append(
                f"The particles of area {self.area.name} collapsed: a few carry all the weight, so its deviations are "
                "too small. Look for bad readings, raise particles or process_std, or leave smoothing unset."
            )
        if self._wants_offsets and not self._is_offset.any() and self.network.moving:
            found.append(
                f"Area {self.area.name} has too few particles to estimate its loads, so they stay the grid file's, "
                "and its deviations are too small if they differ. Leave particles unset."
            )
        if exact:
            found.append(f"No particle can meet an exact reading, so those were given a deviation of {_EXACT_STD} pu.")
        if gone := [name for name in self.area.neighbours if name not in self.area.group.live_neighbours]:
            found.append(f"Area {listed(gone)} sends no forcing terms at present.")
        return (*found, *self._audit.warnings())


def particle_count(states: int, settings: ParticleSettings) -> int:
    """How many particles an area with this many states has."""
    return settings.particles or max(20 * states, 200)


def _check_size(area: Area, states: int, settings: ParticleSettings) -> None:
    if states > LARGEST_STATE:
        raise InputError(
            f"Area {area.name} has {states} states, and upf follows at most {LARGEST_STATE}. Use more areas."
        )
    count = particle_count(states, settings)
    if count <= states:
        raise InputError(f"Area {area.name} has {states} states, and needs more particles than that, not {count}.")
    if count * max(states, len(area.meters)) > _MOST_NUMBERS:
        raise InputError(f"{count} particles in area {area.name} would take many gigabytes. Use fewer, or more areas.")
