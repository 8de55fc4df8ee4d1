"""The filter's update by Algorithm 1, repeated on fresh linearizations until it settles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.errors import InputError, listed
from tieline.estimates import Estimate
from tieline.estimators.least_squares.gauss_newton import Minimum
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.map.flood import Edge, Information, flood
from tieline.estimators.map.settings import MapSettings
from tieline.exchange.messages import Steps, exchange
from tieline.exchange.sweep import agree
from tieline.linalg.assembly import transposed_times
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.ports import Ports

# An area whose local pivots are smaller than this, beside their diagonal entries, has no estimate of its own.
_WEAK = 1e-10


def _tie_ends(area: Area) -> dict[str, tuple[Ints, Ints]]:
    """For each neighbour: our buses on the tie lines to it, and its own, in an order that both know."""
    near: dict[str, dict[int, None]] = {name: {} for name in area.neighbours}
    far: dict[str, dict[int, None]] = {name: {} for name in area.neighbours}
    for tie in area.graph.ties:
        ends = [(tie.from_area, tie.from_bus), (tie.to_area, tie.to_bus)]
        for (owner, bus), (other, other_bus) in (ends, ends[::-1]):
            if owner == area.name:
                near[other][area.grid.bus_index[bus]] = far[other][area.grid.bus_index[other_bus]] = None
    return {name: (np.array(list(near[name])), np.array(list(far[name]))) for name in near}


def _edge_ports(ports: Ports, far: Ints) -> Ints:
    reaches = np.isin(ports.groups.members, far)
    return np.unique(ports.per_term(np.arange(len(ports)))[reaches])


def check_floodable(areas: Sequence[Area]) -> None:
    """Refuse what Algorithm 1 does not cover: a loop of areas, or a reading that involves three."""
    cure = "Use --set exchange=tree, which is exact on any graph."
    if loop := areas[0].graph.loop():
        path = " - ".join([*loop, loop[0]])
        raise InputError(f"exchange=flood needs areas without a loop, but these form one: {path}. {cure}")
    for area in areas:
        ports = Ports(area.grid, area.meters)
        reached = {name: _edge_ports(ports, far) for name, (_, far) in _tie_ends(area).items()}
        for port in np.flatnonzero(np.bincount(np.concatenate([np.zeros(0, int), *reached.values()])) > 1):
            names = [area.name, *(name for name, found in reached.items() if port in found)]
            meter = next(meter for meter in ports.meter[port] if meter >= 0)
            raise InputError(
                f"Meter {area.meters.ids[meter]} at bus {area.grid.buses.labels[ports.bus[port]]} "
                f"involves areas {listed(names)}, and exchange=flood allows two. {cure}"
            )


class FloodSolver(Solver):
    """Algorithm 1 on the buses that edge measurements touch, with the rest of the area eliminated sparsely.

    The algorithm starts from each area's own estimate. A frame in which some area has none, because it has no
    prior yet and too few meters, is solved on the tree instead. So is a group that has lost a member.
    """

    settings: MapSettings
    guesses = False

    def __init__(self, area: Area, settings: MapSettings, cliques: tuple[Ints, ...] = ()) -> None:
        super().__init__(area, settings, cliques)
        ports, self._ends = self.ports, _tie_ends(area)
        self._edge_ports = {name: _edge_ports(ports, far) for name, (_, far) in self._ends.items()}
        self._is_local = ~np.isin(np.arange(len(ports)), np.concatenate([np.zeros(0, int), *self._edge_ports.values()]))
        touched: list[Array] = [
            ports.groups.members[ports.per_term(~self._is_local)],
            *(near for near, _ in self._ends.values()),
        ]
        border = np.unique(np.concatenate(touched)).astype(np.int64)
        self._border, self._clique = border[border < area.own], len(cliques)
        self._matrix = BlockCholesky(self.seat.known, ports.groups, [*cliques, self._border], last=self._border)
        cap = area.tree.diameter if settings.max_rounds is None else settings.max_rounds
        self._rounds = {
            name: min(cap, area.tree.eccentricity(name)) for name in (area.name, *area.tree.neighbours[area.name])
        }
        self._is_exact, self._can_flood = cap >= area.tree.diameter, not area.missing and not self.seat.alone
        self._flooded, self._trace = False, list[Floats]()

    @property
    def posterior(self) -> BlockCholesky:
        return self._matrix if self._flooded else self.system.matrix

    def minimize(self, state: Floats) -> Steps[Minimum]:
        problem, self._flooded = self.problem, False
        if not self._can_flood:
            return (yield from super().minimize(state))
        for iteration in range(1, self.settings.max_iterations + 1):
            problem.gradient(state)
            local, work, scale = self._linearize(state)
            self._flooded = not (yield from agree(self.seat, maxima=[self._is_singular(local, scale)])).maxima[0]
            if not self._flooded:
                self.has_factor = False
                return (yield from super().minimize(state))
            step = yield from self._step(state, local, work, scale)
            state += step
            problem.tighten(step)
            size, violation = (yield from agree(self.seat, maxima=[np.abs(step).max(), problem.violation()])).maxima
            if size < self.settings.tolerance and violation < 1e-10 and not problem.coarse:
                return Minimum(problem.gradient(state)[0], iteration, None)
            problem.coarse &= bool(size > 1e-2)
        problem.coarse = False
        failure = f"Algorithm 1 did not settle in {self.settings.max_iterations} iterations. Try --set exchange=tree."
        return Minimum(problem.gradient(state)[0], self.settings.max_iterations, failure)

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        if not self._flooded or not estimate.converged:
            return (yield from super().assess(estimate))
        # Residuals of edge measurements need the covariance between areas, which Algorithm 1 never forms.
        if self._is_exact or self.settings.bad_data:
            estimate = yield from super().assess(estimate)
        self._matrix.invert()
        columns: dict[str, Floats] = {}
        for number in range(self.area.tree.diameter + 1 if self.settings.trace else 0):
            state = np.where(self.view.seen[:, None], self._trace[min(number, len(self._trace) - 1)], np.nan)
            columns |= {f"vm_pu_round_{number}": state[:, 0], f"va_deg_round_{number}": np.degrees(state[:, 1])}
        return replace(estimate, state_std=self.deviations(self._matrix), rounds=self._rounds_taken, columns=columns)

    def _linearize(self, state: Floats) -> tuple[Information, Floats, Floats]:
        """The local information on the border, from the prior and the readings that involve no neighbour."""
        problem, matrix = self.problem, self._matrix
        self._weight = problem.linearize(state)
        weight = self._weight * self._is_local[:, None]
        vector = transposed_times(*self.ports.groups, problem.jacobian, weight * problem.residual, len(state))
        problem.fill(matrix, weight)
        if problem.prior is not None:
            problem.prior.pull(state, vector)
        work, scale = matrix.ordered(vector), matrix.diagonal()
        matrix.eliminate(0, _WEAK * scale)
        matrix.forward(0, work)
        return Information(matrix.dense(self._clique), work[matrix.stage_ends[1] :].ravel().copy()), work, scale

    def _is_singular(self, local: Information, scale: Floats) -> bool:
        matrix = self._matrix
        inside = matrix.pattern.position[: self.area.own]
        size = np.sqrt(scale[matrix.stage_ends[1] :].ravel())
        if not size.all() or not matrix.diagonal()[inside[inside < matrix.stage_ends[1]]].all():
            return True
        return bool(np.linalg.eigvalsh(local.matrix / np.outer(size, size))[0] < _WEAK)

    def _step(self, state: Floats, local: Information, work: Floats, scale: Floats) -> Steps[Floats]:
        matrix, first = self._matrix, self._matrix.stage_ends[1]
        history = yield from flood(local, (yield from self._share_edges()), self.area.name, self._rounds)
        self._rounds_taken, self._trace = len(history) - 1, []
        for added in history if self.settings.trace else history[-1:]:
            solved = work.copy()
            solved[first:] = local.plus([added]).mean().reshape(-1, 2)
            matrix.backward(1, solved)
            step = matrix.by_bus(solved, len(state))
            self._trace.append(state + step)
        matrix.add_dense(self._clique, history[-1].matrix)
        matrix.eliminate(2, 0 * scale)
        inbox = yield from exchange(
            "step", {name: {"step": step[near]} for name, (near, _) in self._ends.items()}, list(self._ends)
        )
        for name, (_, far) in self._ends.items():
            step[far] = inbox[name].read("step", len(far), 2)
        return step

    def _share_edges(self) -> Steps[dict[str, Edge]]:
        """Tell the neighbour of each edge measurement its residual, its variance and the neighbour's half of B."""
        problem, ports, size = self.problem, self.ports, self.seat.known
        ours: dict[str, Edge] = {}
        send: dict[str, dict[str, Array]] = {}
        for name, chosen in self._edge_ports.items():
            dense = np.zeros((len(chosen), 2, size, 2))
            for index, port in enumerate(chosen):
                terms = slice(*ports.groups.starts[port : port + 2])
                dense[index][:, ports.groups.members[terms]] = problem.jacobian[terms].transpose(1, 0, 2)
            used = self._weight[chosen] > 0
            dense, far = dense[used], self._ends[name][1]
            own_half = dense[:, self._border].reshape(len(dense), 2 * len(self._border))
            ours[name] = Edge(own_half, problem.residual[chosen][used], 1 / self._weight[chosen][used])
            send[name] = {"matrix": dense[:, far], "reading": ours[name].reading, "variance": ours[name].variance}
        edges = {}
        for name, message in (yield from exchange("edges", send, list(send))).items():
            near, reading = self._ends[name][0], message.read("reading", -1)
            half = np.zeros((len(reading), len(self._border), 2))
            half[:, np.searchsorted(self._border, near)] = message.read("matrix", len(reading), len(near), 2)
            theirs = Edge(
                half.reshape(len(reading), 2 * len(self._border)), reading, message.read("variance", len(reading))
            )
            pair = (ours[name], theirs) if self.area.name < name else (theirs, ours[name])
            edges[name] = Edge(*(np.concatenate(parts) for parts in zip(*pair, strict=True)))
        return edges
