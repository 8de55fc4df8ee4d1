"""The filter's update by Algorithm 1, repeated on fresh linearizations until it settles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.errors import InputError, listed
from tieline.estimates import Estimate
from tieline.estimators.least_squares.gain import Gain, Staleness
from tieline.estimators.least_squares.gauss_newton import MET, GaussNewton, StepCheck
from tieline.estimators.least_squares.iteration import HeadStart, Minimum, iterate
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method, Uncertainty, is_rough
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.settings import IterationSettings
from tieline.estimators.map.flood import Edge, Information, flood
from tieline.estimators.map.settings import MapSettings
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared, exchange, shaped
from tieline.exchange.totals import AnyArea
from tieline.linalg.assembly import transposed_times
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.ports import Ports

# An area whose local pivots are smaller than this, beside their diagonal entries, has no estimate of its own.
_WEAK = 1e-10


@declared
class NoLocalEstimate(NamedTuple):
    """Whether any area cannot begin Algorithm 1."""

    any: AnyArea


@declared
class EdgeReadings(NamedTuple):
    """The sender's readings that involve the receiver's buses, linearized."""

    matrix: Floats
    reading: Floats
    variance: Floats


@declared
class BorderStep(NamedTuple):
    """The step at the sender's ends of the tie lines."""

    step: Floats


def _edge_ports(ports: Ports, far: Ints) -> Ints:
    reaches = np.isin(ports.groups.members, far)
    return np.unique(ports.per_term(np.arange(len(ports)))[reaches])


def check_floodable(area: Area) -> None:
    """Refuse what Algorithm 1 does not cover: a loop of areas, or a reading that involves three."""
    cure = "Use --set exchange=tree, which is exact on any graph."
    if loop := area.graph.loop():
        path = " - ".join([*loop, loop[0]])
        raise InputError(f"exchange=flood needs areas without a loop, but these form one: {path}. {cure}")
    ports = Ports(area.grid, area.meters)
    reached = {name: _edge_ports(ports, frontier.far) for name, frontier in area.group.frontiers.items()}
    for port in np.flatnonzero(np.bincount(np.concatenate([np.zeros(0, int), *reached.values()])) > 1):
        names = [area.name, *(name for name, found in reached.items() if port in found)]
        meter = next(meter for meter in ports.meter[port] if meter >= 0)
        raise InputError(
            f"Meter {area.meters.ids[meter]} at bus {area.grid.buses.labels[ports.bus[port]]} "
            f"involves areas {listed(names)}, and exchange=flood allows two. {cure}"
        )


class Flooding(Method):
    """Algorithm 1 on the buses that edge measurements touch, with the rest of the area eliminated sparsely.

    The algorithm starts from each area's own estimate. A frame in which some area has none, because it has no
    prior yet and too few meters, is solved on the tree instead. So is a group that has lost a member.
    """

    settings: MapSettings
    begins_with_sweep = False

    def __init__(self, gain: Gain, settings: IterationSettings, area: Area, cliques: tuple[Ints, ...]) -> None:
        super().__init__(gain, settings)
        ports, tree = Ports(area.grid, area.meters), area.tree
        self._area = area
        self._frontiers = area.group.frontiers
        self._edge_ports = {name: _edge_ports(ports, frontier.far) for name, frontier in self._frontiers.items()}
        self._is_local = ~np.isin(np.arange(len(ports)), np.concatenate([np.zeros(0, int), *self._edge_ports.values()]))
        touched: list[Array] = [
            ports.groups.members[ports.per_term(~self._is_local)],
            *(frontier.near for frontier in self._frontiers.values()),
        ]
        border = np.unique(np.concatenate(touched)).astype(np.int64)
        self._border = border[border < area.own]
        self._clique = len(cliques)
        self._matrix = BlockCholesky(len(area.grid.buses), ports.groups, [*cliques, self._border], last=self._border)
        cap = tree.diameter if self.settings.max_rounds is None else self.settings.max_rounds
        self._rounds = {name: min(cap, tree.eccentricity(name)) for name in (area.name, *tree.neighbours[area.name])}
        self._is_exact = cap >= tree.diameter
        self._can_flood = not area.group.missing and not area.group.alone
        self._flooded = False
        self._trace: list[Floats] = []

    @property
    def posterior(self) -> BlockCholesky:
        return self._matrix if self._flooded else super().posterior

    @property
    def rounds(self) -> int:
        return self._rounds[self._area.name] if self._flooded else super().rounds

    def minimize(self, problem: Problem, state: Floats, *, cold: bool, head: HeadStart | None = None) -> Steps[Minimum]:
        self._flooded = False
        if not self._can_flood:
            return (yield from super().minimize(problem, state, cold=cold))
        group, coarse = self._area.group, cold and is_rough(problem)
        for iteration in range(1, self.settings.max_iterations + 1):
            cost, _ = problem.gradient(state, coarse=coarse)
            weight = problem.meters.linearize(state, coarse=coarse)
            local, work, scale = self._local_information(problem, state, weight)
            self._flooded = not (yield from all_reduce(group, NoLocalEstimate(self._is_singular(local, scale)))).any
            if not self._flooded:
                self.gain.age(Staleness.OUTDATED)
                on_tree = GaussNewton(problem, self.gain, state, self.settings, warm=not cold, coarse=coarse)
                return (yield from iterate(self.gain, on_tree))
            step = yield from self._step(state, local, (yield from self._share_edges(problem.meters, weight)), work)
            self._matrix.eliminate(2, 0 * scale)
            state += step
            problem.meters.tighten(step)
            fit = problem.objective(cost), problem.degrees_of_freedom
            own = StepCheck(float(np.abs(step).max()), problem.violation(), *fit, problem.strays(state))
            check = yield from all_reduce(group, own)
            if check.moved < self.settings.tolerance and check.violation < MET and not coarse:
                return check.minimum(problem.gradient(state)[0], iteration)
            coarse &= check.moved > 1e-2
        failure = f"Algorithm 1 did not settle in {self.settings.max_iterations} iterations. Try --set exchange=tree."
        return Minimum(problem.gradient(state)[0], self.settings.max_iterations, failure)

    def uncertainty(self, problem: Problem, state: Floats) -> Steps[Uncertainty]:
        on_tree = None
        # Residuals of edge measurements need the covariance between areas, which Algorithm 1 never forms.
        if not self._flooded or self._is_exact or self.settings.bad_data:
            on_tree = yield from super().uncertainty(problem, state)
            if not self._flooded:
                return on_tree
        self._matrix.invert()
        covariances = self._matrix.bus_covariances(len(state))
        return on_tree._replace(covariances=covariances) if on_tree else Uncertainty(covariances, None, False)

    def traced(self, estimate: Estimate) -> Estimate:
        """The last estimate, with the state after each round if the settings ask for that."""
        if not self._flooded or not self.settings.trace:
            return estimate
        columns: dict[str, Floats] = {}
        for number in range(self._area.tree.diameter + 1):
            state = np.where(np.isnan(estimate.state), np.nan, self._trace[min(number, len(self._trace) - 1)])
            columns |= {f"vm_pu_round_{number}": state[:, 0], f"va_deg_round_{number}": np.degrees(state[:, 1])}
        return replace(estimate, columns=columns)

    def _local_information(self, problem: Problem, state: Floats, weight: Floats) -> tuple[Information, Floats, Floats]:
        """On the border, from the prior and the readings that involve no neighbour."""
        meters, matrix = problem.meters, self._matrix
        weight = weight * self._is_local[:, None]
        vector = transposed_times(*meters.ports.groups, meters.jacobian, weight * meters.residual, len(state))
        problem.fill(matrix, weight)
        problem.add_pulls(state, vector)
        work, scale = matrix.ordered(vector), matrix.diagonal()
        matrix.eliminate(0, _WEAK * scale)
        matrix.forward(0, work)
        return Information(matrix.dense(self._clique), work[matrix.stage_ends[1] :].ravel().copy()), work, scale

    def _is_singular(self, local: Information, scale: Floats) -> bool:
        matrix = self._matrix
        inside = matrix.pattern.position[: self._area.own]
        size = np.sqrt(scale[matrix.stage_ends[1] :].ravel())
        if not size.all() or not matrix.diagonal()[inside[inside < matrix.stage_ends[1]]].all():
            return True
        return bool(np.linalg.eigvalsh(local.matrix / np.outer(size, size))[0] < _WEAK)

    def _step(self, state: Floats, local: Information, edges: dict[str, Edge], work: Floats) -> Steps[Floats]:
        matrix, first = self._matrix, self._matrix.stage_ends[1]
        history = yield from flood(local, edges, self._area.name, self._rounds)
        self._trace = []
        for added in history if self.settings.trace else history[-1:]:
            solved = work.copy()
            solved[first:] = local.plus([added]).mean().reshape(-1, 2)
            matrix.backward(1, solved)
            step = matrix.by_bus(solved, len(state))
            self._trace.append(state + step)
        matrix.add_dense(self._clique, history[-1].matrix)
        send = {name: BorderStep(step[frontier.near]) for name, frontier in self._frontiers.items()}
        for name, told in (yield from exchange(BorderStep, send, list(send))).items():
            far = self._frontiers[name].far
            step[far] = shaped(told.step, len(far), 2)
        return step

    def _share_edges(self, meters: MeterTerm, weight: Floats) -> Steps[dict[str, Edge]]:
        """Tell the neighbour of each edge measurement its residual, its variance and the neighbour's half of B."""
        ports, size = meters.ports, len(self._area.grid.buses)
        ours: dict[str, Edge] = {}
        send: dict[str, EdgeReadings] = {}
        for name, chosen in self._edge_ports.items():
            dense = np.zeros((len(chosen), 2, size, 2))
            for index, port in enumerate(chosen):
                terms = slice(*ports.groups.starts[port : port + 2])
                dense[index][:, ports.groups.members[terms]] = meters.jacobian[terms].transpose(1, 0, 2)
            used = weight[chosen] > 0
            dense = dense[used]
            own_half = dense[:, self._border].reshape(len(dense), 2 * len(self._border))
            ours[name] = Edge(own_half, meters.residual[chosen][used], 1 / weight[chosen][used])
            send[name] = EdgeReadings(dense[:, self._frontiers[name].far], ours[name].reading, ours[name].variance)
        edges = {}
        for name, told in (yield from exchange(EdgeReadings, send, list(send))).items():
            near, reading = self._frontiers[name].near, shaped(told.reading, -1)
            half = np.zeros((len(reading), len(self._border), 2))
            half[:, np.searchsorted(self._border, near)] = shaped(told.matrix, len(reading), len(near), 2)
            theirs = Edge(
                half.reshape(len(reading), 2 * len(self._border)), reading, shaped(told.variance, len(reading))
            )
            pair = (ours[name], theirs) if self._area.name < name else (theirs, ours[name])
            edges[name] = Edge(*(np.concatenate(parts) for parts in zip(*pair, strict=True)))
        return edges
