"""Companies with models of their own: joined in this thread, as live sessions, and as bundles."""

from dataclasses import replace
from functools import partial

import numpy as np
from typer.testing import CliRunner

from support import textbook
from support.simulated import Node, World
from tieline.estimates import BusStatus
from tieline.exchange.inline import InlineNetwork
from tieline.grid.model import BusType
from tieline.joining.contract import Contract
from tieline.joining.own_job import make_own_job
from tieline.joining.relations import Relations
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun
from tieline_node.cli import app
from tieline_node.group.member import OperatorMember
from tieline_node.wire import envelope
from tieline_orchestrator.cli import app as orchestrator_app
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.tie_style import TieStyle


def owner_of_reference(grid, partition):
    return partition.names[partition.of_bus[np.flatnonzero(grid.buses.types == BusType.REFERENCE)[0]]]


def jobs_of(models, algorithm="wls", settings=None, reference=""):
    return {name: make_own_job(name, model, algorithm, settings or {}, reference) for name, model in models.items()}


def member_with(job, cards, period=0.0):
    contract = Contract.of(job.plan.algorithm, job.plan.settings, period, job.own.reference)
    return OperatorMember(job.plan, Relations(job.own, contract, cards))


def cards_for(name, jobs):
    return {other: job.own.listing for other, job in jobs.items() if other != name}


def joined(jobs, cards=None, network=None):
    """Each operator's placement, and its estimates of all its frames."""

    def program(name):
        placement = yield from member_with(jobs[name], (cards or {}).get(name, cards_for(name, jobs))).opened()
        estimator, estimates = (yield from placement.prepare(placement.area.group))(), []
        for frame in estimator.pacer().paced(jobs[name].frames):
            estimates.append((yield from estimator.assessed_step(frame)))
        return placement, estimates

    return (network or InlineNetwork()).run({name: program(name) for name in jobs})


def gap_to(company, estimate, whole_state):
    return textbook.gap(estimate.state[: len(company.own_buses)], company.state_of(whole_state))


def shuffled(company, random):
    """The same company after it has renumbered and reordered its buses, branches and meters."""
    grid, meters = company.grid, company.measurements.meters
    buses, branches, rows = (random.permutation(len(table)) for table in (grid.buses, grid.branches, meters))
    bus_at, branch_at = np.argsort(buses), np.append(np.argsort(branches), -1)
    new_buses = replace(grid.buses.take(buses), rows=np.arange(len(buses)), labels=grid.buses.labels + 500)
    moved = grid.branches.take(branches)
    moved = replace(moved, numbers=grid.branches.numbers, from_bus=bus_at[moved.from_bus], to_bus=bus_at[moved.to_bus])
    taken = meters.take(rows)
    taken = replace(taken, rows=np.arange(len(rows)), bus=bus_at[taken.bus], branch=branch_at[taken.branch])
    order = np.argsort(bus_at[company.own_buses])
    return replace(
        company,
        grid=replace(grid, buses=new_buses, branches=moved),
        measurements=Measurements(taken, [frame.take(rows) for frame in company.measurements.frames]),
        crossings=tuple(
            replace(one, border=replace(one.border, branch=int(branch_at[one.border.branch])))
            for one in company.crossings
        ),
        own_buses=bus_at[company.own_buses][order],
        whole_buses=company.whole_buses[order],
        vm_factor=company.vm_factor[order],
        whole_meters=company.whole_meters[rows],
        reading_factor=company.reading_factor[rows],
    )


class _Node(Node):
    def __init__(self, world, name):
        self.company, self._history = world.companies[name], world.history[name]
        member = member_with(world.jobs[name], world.cards_of(name), world.config.feeds.period)
        is_same = self._history and self._history[-1][2] is self.company
        super().__init__(world, member, self._history[-1][1] if is_same else None)

    def run(self):
        while done := self.session.advance():
            self._history.append((done, self.session.snapshot, self.company))
        return self.session.wake_at


class OperatorWorld(World):
    """A `World` whose areas are companies. Those in `outsiders` neither run nor have given anybody their cards."""

    def __init__(self, seed, *arguments, ties=TieStyle.MIXED, outsiders=(), **options):
        super().__init__(seed, *arguments, **options)
        companies = cut_into_companies(self.grid, Measurements(self.meters, ()), self.partition, ties, seed, self.truth)
        self.companies, self.jobs = {company.name: company for company in companies}, {}
        self.outsiders = {self.names[index] for index in outsiders}
        for name in self.names:
            self._load(name)

    def _load(self, name):
        settings = self.plan.settings.model_dump(exclude_defaults=True)
        reference = owner_of_reference(self.grid, self.partition)
        self.jobs |= jobs_of({name: self.companies[name].own_model()}, self.plan.algorithm.name, settings, reference)

    def cards_of(self, name):
        return {other: card for other, card in cards_for(name, self.jobs).items() if other not in self.outsiders}

    def start(self, name):
        if name not in self.outsiders:
            self.nodes.append(_Node(self, name))
            self.network.parties[name] = self.nodes[-1]
            self.network.wake(name)

    def renumber(self, name):
        self.companies[name] = shuffled(self.companies[name], self.random)
        self._load(name)
        self.start(name)

    def join(self, name):
        self.outsiders.discard(name)
        self.start(name)
        self._hand_out_cards()

    def leave(self, name):
        self.outsiders.add(name)
        self.crash(name)
        self._hand_out_cards()

    def _hand_out_cards(self):
        for name in self.names:
            self.network.at(self.network.now + self.random.uniform(0, 0.2), partial(self.read_cards, name))

    def read_cards(self, name):
        if name in self.network.parties:
            endpoint = self.session(name).endpoint
            before, is_new = endpoint.neighbours, endpoint.member.take_cards(self.cards_of(name))
            if is_new or endpoint.member.neighbours != before:
                endpoint.take_neighbours(as_newcomer=is_new)
                self.network.wake(name)

    def through_the_wire(self, released=()):
        traffic, deliver = [], self.network.transmit

        def transmit(receiver, packet):
            traffic.append((receiver, envelope.encode(packet, b"")))
            deliver(receiver, envelope.decode(traffic[-1][1], b"", None))

        self.network.transmit = transmit
        return traffic

    def _feed(self, name, frame):
        if name in self.network.parties and name not in self.silent_feeds:
            node = self.network.parties[name]
            node.session.add_frame(node.company.frame_of(frame), self.network.now)
            self.network.wake(name)

    def check(self):
        """Compare each estimate of all areas with the central one. Returns their number, the others' and the worst gap.

        In a smaller group, what is known of an absent neighbour's half lines depends on whether the two have met. So
        such an estimate must say that it is degraded, unless the cards are gone, and be near the truth.
        """
        central = InlineRun(self.plan.centralized(self.grid, self.meters, self.partition))
        whole, others, largest, expected = 0, 0, 0.0, {}
        for name, history in self.history.items():
            for done, _, company in history:
                group, estimate, time = done.area.group, done.estimate, done.estimate.frame.time
                assert estimate.converged
                assert estimate.rounds <= group.eccentricity
                ties = sum(len(job.own.borders) for job in self.jobs.values()) // 2
                if len(group.tree.neighbours) < len(self.names) or len(group.graph.ties) < ties:
                    own, truth = done.area.own, company.state_of(self.truths[time])
                    assert name in done.without_readings or np.abs(estimate.state[:own, 0] - truth[:, 0]).max() < 0.03
                    others += 1
                    continue
                assert not group.missing
                assert not done.unjoined
                if (key := (time, done.without_readings)) not in expected:
                    silent = np.isin(self.partition.of_bus, [self.names.index(one) for one in done.without_readings])
                    [expected[key]] = central.step([self.frames[time].without(silent[self.meters.bus])])
                if (expected[key].bus_status == BusStatus.OK).all():
                    whole, largest = whole + 1, max(largest, gap_to(company, estimate, expected[key].state))
        return whole, others, largest


def node_cli(*arguments):
    """`tieline-node` in this process. Returns what it printed, and raises what it raises."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def company_folders(folder, areas=3, *options, grid="case14"):
    """Each company's own files, from `tieline simulate`."""
    arguments = ["simulate", grid, "--companies", f"--areas={areas}", "--out", str(folder), *options]
    assert CliRunner().invoke(orchestrator_app, arguments, catch_exceptions=False).exit_code == 0
    return {path.parent.name: path.parent for path in sorted(folder.glob("*/borders.csv"))}


def init(home, address="tcp://127.0.0.1:15601", *options, name=None):
    files = home / "grid.m", home / "measurements.csv", "--borders", home / "borders.csv"
    return node_cli(
        "init", *files, "--name", name or home.name, "--listen", address, "--out", home / "bundle", *options
    )


def peer_all(homes):
    for home in homes.values():
        node_cli("peer", home / "bundle", *(other / "bundle" / "card.json" for other in homes.values()))
