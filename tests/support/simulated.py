"""Live sessions on a simulated network, and the central estimates that theirs must equal."""

from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from support import textbook
from support.byte_links import ByteLinks
from support.packet_network import PacketNetwork
from support.random_grids import meters_at, random_grid, random_state
from tieline.estimates import BusStatus
from tieline.exchange.inline import Conditions
from tieline.grid.model import BusType
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame
from tieline.runs import InlineRun, Plan, make_plan
from tieline_node.config import NodeConfig
from tieline_node.feeds import FeedsConfig
from tieline_node.group.member import SplitMember
from tieline_node.group.membership import GroupEndpoint
from tieline_node.group.session import Session
from tieline_node.wire import envelope

START = datetime(2026, 1, 1, tzinfo=UTC)
PERIOD = 0.375
CALM = Conditions(delay=0.001, jitter=0.001)


def connected_problem(random, areas, *, pmus):
    """A random grid in connected areas, each of which is observable alone."""
    size = areas + random.integers(2, 8)
    grid = random_grid(random, size)
    tree = np.sort(grid.branches.ends()[: size - 1], axis=1)
    heads, of_bus = {0, *random.choice(np.arange(1, size), areas - 1, replace=False)}, np.arange(size)
    for parent, bus in tree:
        of_bus[bus] = bus if bus in heads else of_bus[parent]
    ends, closed = grid.branches.ends(), np.flatnonzero(grid.branches.closed)
    rows = [(kind, bus, k) for k in closed for bus in ends[k] for kind in (2, 3)]
    rows += [(0, bus, -1) for bus in range(size)] + [(1, bus, -1) for bus in heads if pmus]
    rows += [(kind, bus, -1) for bus in range(size) if random.random() < 0.5 for kind in (2, 3)]
    if pmus == "alone":
        rows = [(kind, bus, -1) for bus in range(size) for kind in (0, 1)]
        rows += [(kind, bus, k) for k in closed for bus in ends[k] for kind in (4, 5)]
    names = random.permutation(size)[of_bus]
    return grid, meters_at(grid, rows), Partition.from_names(names.tolist())


class Node:
    """A session on the world's network, with packets as objects or as bytes."""

    def __init__(self, world, member, snapshot):
        network = world.network
        self._links = ByteLinks(network, member) if world.on_bytes else None
        transmit = (self._links or network).transmit
        endpoint = GroupEndpoint(member, world.incarnation(), transmit, network.clock, world.config.link_timeout)
        wire = None if member.name in world.without_shortcut else self._links
        self.session = Session(world.config, endpoint, snapshot, wire=wire)

    def receive(self, packet):
        if packet.sender not in self.session.endpoint.neighbours:
            return
        if self._links:
            self._links.deliver(self.session, packet)
        else:
            self.session.receive(packet)


class _Node(Node):
    def __init__(self, world, area):
        self.history, plan = world.history[area.name], Plan(world.plan.algorithm, world.plan.settings, [area])
        super().__init__(world, SplitMember(plan), self.history[-1][1] if self.history else None)

    def run(self):
        while done := self.session.advance():
            self.history.append((done, self.session.snapshot))
        return self.session.wake_at


class World:
    """`history` is each area's store: its estimates, each with the snapshot that followed."""

    def __init__(
        self,
        seed,
        areas=4,
        algorithm="wls",
        settings=None,
        *,
        pmus=True,
        problem=None,
        truth=None,
        period=PERIOD,
        on_bytes=False,
        **config,
    ):
        self.random = random = np.random.default_rng(seed)
        self.grid, self.meters, self.partition = problem or connected_problem(random, areas, pmus=pmus)
        self.plan = make_plan(self.grid, self.meters, self.partition, algorithm, settings)
        self.areas = {area.name: area for area in self.plan.areas}
        self.names = list(self.areas)
        feeds, self._period = FeedsConfig(period=period), period
        self.config = NodeConfig(
            listen="", neighbours={}, feeds=feeds, **{"link_timeout": 0.4, "feed_timeout": 0.2} | config
        )
        self.network = PacketNetwork(replace(CALM, seed=seed))
        self.history, self.frames, self.nodes = defaultdict(list), {}, []
        self.silent_feeds, self.clock_errors = set(), {}
        self.on_bytes, self.without_shortcut = on_bytes, set()
        self.altered = lambda frame: frame  # what the meters make of each frame
        self.truth = random_state(random, self.grid) if truth is None else truth
        self.model = textbook.Model(self.grid, self.meters)
        self.turn, self.truths = 0.0, {}  # the radians by which all phasors turn per frame, and each frame's state
        self._stds = np.array([0.004, 0.001, 0.01, 0.01, 0.002, 0.002, 0, 0])[self.meters.types]
        self._central, self._expected = {}, {}
        for name in self.names:
            self.network.at(random.uniform(0, 0.05), partial(self.start, name))
        self.network.at(period, self._measure)

    def incarnation(self):
        return int(self.random.integers(2**63))

    def start(self, name):
        self.nodes.append(_Node(self, self.areas[name]))
        self.network.parties[name] = self.nodes[-1]
        self.network.wake(name)

    def through_the_wire(self, released=()):
        """From now on, encode and decode every packet. Returns the list to which each (receiver, bytes) is added.

        The areas in `released` are spoken to in the released dialogue, and so speak it themselves.
        """
        traffic, deliver, graph = [], self.network.transmit, self.plan.areas[0].graph

        def transmit(receiver, packet):
            is_released = receiver in released or packet.sender in released
            traffic.append((receiver, envelope.encode(packet, b"", graph.names, to_released=is_released)))
            deliver(receiver, envelope.decode(traffic[-1][1], b"", graph))

        self.network.transmit = transmit
        return traffic

    def crash(self, name):
        self.network.parties.pop(name, None)

    def session(self, name):
        return self.network.parties[name].session

    def cut(self, one, other):
        self.network.cut |= {(one, other), (other, one)}

    def run(self, seconds):
        self.network.run_until(self.network.now + seconds)

    def prepared_frames(self):
        """How many estimates took the shortcut, in all areas."""
        return sum(node.session.prepared_frames for node in self.nodes)

    def last(self, name):
        return self.history[name][-1][0]

    def _measure(self):
        now = self.network.now
        noise = self._stds * self.random.standard_normal(len(self._stds))
        self.truth = self.truth + np.array([0, self.turn])
        frame = Frame(self.model.values(self.truth) + noise, self._stds, START + timedelta(seconds=now))
        frame = self.altered(frame)
        self.frames[frame.time], self.truths[frame.time] = frame, self.truth
        for name in self.names:
            self.network.at(now + self.random.uniform(0, 0.08 * self._period), partial(self._feed, name, frame))
        self.network.at(now + self._period, self._measure)

    def _feed(self, name, frame):
        if name in self.network.parties and name not in self.silent_feeds:
            frame = replace(frame, time=frame.time + self.clock_errors.get(name, timedelta()))
            self.session(name).add_frame(frame.take(self.areas[name].meters.rows), self.network.now)
            self.network.wake(name)

    def check(self):
        """Compare each estimate with the central one on its stated measurements. Returns counts and the worst gap."""
        complete, degraded, largest = 0, 0, 0.0
        for name, history in self.history.items():
            times = [done.estimate.frame.time for done, _ in history]
            assert times == sorted(set(times))
            for done, _ in history:
                area, estimate = done.area, done.estimate
                assert estimate.converged
                assert estimate.rounds <= area.tree.eccentricity(name)
                assert set(area.group.missing) == set(self.names) - set(area.tree.neighbours)
                expected = self._centrally(estimate.frame.time, area.group.missing, done.without_readings)
                rows = area.grid.buses.rows[: area.own]
                assert estimate.bus_status[: area.own].tolist() == expected.bus_status[rows].tolist()
                largest = max(largest, textbook.gap(estimate.state[: area.own], expected.state[rows]))
                if done.assessed:
                    np.testing.assert_allclose(estimate.state_std[: area.own], expected.state_std[rows], rtol=1e-5)
                is_degraded = bool(area.group.missing or done.without_readings)
                complete, degraded = complete + (not is_degraded), degraded + is_degraded
        return complete, degraded, largest

    def _centrally(self, time, missing, without_readings):
        key = (time, missing, without_readings)
        if key not in self._expected:
            absent = np.isin(self.partition.of_bus, [self.names.index(name) for name in missing + without_readings])
            frame = self.frames[time].without(absent[self.meters.bus])
            is_new = missing not in self._central
            run = self._central_run(missing)
            if self.plan.algorithm.name == "map":
                run.estimators[0].restart()
                run.estimators[0].restore(self._joint_prior(time, missing))
            [estimate] = self._expected[key] = run.assess(run.step([frame]))
            if is_new and self.plan.algorithm.name == "wls" and not without_readings:
                self._check_against_textbook(frame, estimate)
        return self._expected[key][0]

    def _central_run(self, missing):
        """One area with the whole grid, which is only kept from holding the angle of a bus in a missing area."""
        if missing not in self._central:
            buses, gone = self.grid.buses, np.isin(self.partition.of_bus, list(map(self.names.index, missing)))
            # With no reference, the bus in the first row that has a meter on a branch is held, here as in the group.
            types = np.where(gone & (buses.types == BusType.REFERENCE), 1, buses.types).astype(buses.types.dtype)
            grid = replace(self.grid, buses=replace(buses, types=types, setpoint=np.ones(len(buses))))
            self._central[missing] = InlineRun(self.plan.centralized(grid, self.meters, self.partition))
        return self._central[missing]

    def _joint_prior(self, time, missing):
        """What the members of the group remembered before a frame."""
        joint = {name: array.copy() for name, array in self._central[missing].estimators[0].snapshot().items()}
        for zone, (name, area) in enumerate(self.areas.items()):
            earlier = [(done, snapshot) for done, snapshot in self.history[name] if done.estimate.frame.time < time]
            if earlier and name not in missing:
                done, snapshot = earlier[-1]
                for key in ("known", "synchronized", "level", "trend"):
                    joint[key][area.grid.buses.rows[: area.own]] = snapshot[key]
                missed = round((time - done.estimate.frame.time).total_seconds() / self._period) - 1
                noise = missed * self.plan.settings.process_std**2 * np.eye(2 * area.own)
                joint[f"covariance_{zone}"] = snapshot["covariance_0"] + noise
        return joint

    def _check_against_textbook(self, frame, estimate):
        """At a least-squares optimum, a dense Gauss-Newton step on the same readings goes nowhere."""
        state, used = np.where(np.isnan(estimate.state), self.truth, estimate.state), ~np.isnan(frame.values)
        matrix = (self.model.jacobian(state) / frame.stds[:, None])[used]
        vector = (self.model.difference(frame.values, self.model.values(state)) / frame.stds)[used]
        assert np.abs(np.linalg.lstsq(matrix, vector, rcond=1e-10)[0]).max() < 1e-7
        assert set(estimate.bus_status[self.meters.bus[used]]) <= {BusStatus.OK, BusStatus.NO_REFERENCE}
