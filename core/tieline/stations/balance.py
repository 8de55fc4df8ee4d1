"""What Kirchhoff's current law adds to an estimate: the flows through closed switches, and each unit's power."""

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.measurements.meters import MeterType
from tieline.stations.wiring import Wiring, members_of

_ROUNDING = 1e-9


class _Solution:
    """A sparse linear map from what leaves each node and what each meter reads to the injectors and the switches."""

    def __init__(self, wiring: Wiring, switches: Ints, nodes: Bools, meters: Ints) -> None:
        first, ends = wiring.joined(switches), wiring.point[wiring.ends[switches]]
        injector_node, count = wiring.point[wiring.injector_node], len(wiring.injector_node)
        bus_of = first[injector_node]
        # Most buses have one injector and no switch, and need no algebra.
        is_plain = (np.bincount(bus_of, minlength=wiring.size) <= 1) & nodes
        is_plain[first[ends[:, 0]]] = False
        alone = np.flatnonzero(is_plain[bus_of])
        entries = [(alone, injector_node[alone], np.ones(len(alone)))]
        self._known = np.zeros(count + len(switches), bool)
        self._known[alone] = True
        meters = np.array([one for one in meters if len({*bus_of[list(wiring.covers[one][1])]}) == 1], np.int64)
        metered = bus_of[[wiring.covers[meter][1][0] for meter in meters]]
        nodes_in, injectors_in, switches_in, meters_in = map(members_of, (first, bus_of, first[ends[:, 0]], metered))
        for bus in {*switches_in, *bus_of[~is_plain[bus_of]].tolist()}:
            own = np.array([node for node in nodes_in[bus] if nodes[node] and wiring.point[node] == node], np.int64)
            injectors, within = np.array(injectors_in[bus], np.int64), np.array(switches_in[bus], np.int64)
            at, read = own[:, None], meters[meters_in[bus]]
            laws = np.hstack([at == injector_node[injectors], 1.0 * (at == ends[within, 1]) - (at == ends[within, 0])])
            readings = np.zeros((len(read), laws.shape[1]))
            for row, meter in enumerate(read.tolist()):
                sign, cover = wiring.covers[meter]
                readings[row, np.searchsorted(injectors, cover)] = sign
            matrix = np.vstack([laws, readings])
            inverse = np.linalg.pinv(matrix, _ROUNDING)
            known = np.einsum("ij,ji->i", inverse, matrix) > 1 - _ROUNDING
            unknowns, givens = np.append(injectors, count + within), np.append(own, wiring.size + read)
            rows, columns = np.nonzero((np.abs(inverse) > _ROUNDING**1.5) & known[:, None])
            entries.append((unknowns[rows], givens[columns], inverse[rows, columns]))
            self._known[unknowns[known]] = True
        self._rows, self._columns, self._factors = map(np.concatenate, zip(*entries, strict=True))

    def solved(self, givens: Floats) -> Floats:
        sums = np.bincount(self._rows, self._factors * givens[self._columns], len(self._known))
        return np.where(self._known, sums, np.nan)


class Balance:
    """Where the readings do not determine a flow or a power, as in a loop of closed switches, it is NaN."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        covered = np.array(list(wiring.covers), np.int64)
        self._meters = [covered[wiring.meters.types[covered] == kind] for kind in (MeterType.P, MeterType.Q)]
        self._solutions: dict[int, tuple[bytes, _Solution]] = {}

    def solved(
        self, voltage: Complexes, shunt: Complexes, flows: Complexes, switches: Ints, fitted: Floats
    ) -> tuple[Complexes, Complexes]:
        """Each injector's injection, and the flow into each of `switches` at its from end. `flows` has the others'."""
        wiring, others = self._wiring, flows.copy()
        others[switches] = 0
        drawn, at = np.abs(voltage) ** 2 * shunt.conj(), np.append(wiring.point, wiring.point[wiring.ends])
        leaving = np.append(drawn, others)
        found = np.empty(len(wiring.injector_node) + len(switches), complex)
        for kind, (part, result) in enumerate(((leaving.real, found.real), (leaving.imag, found.imag))):
            givens = np.append(np.bincount(at, part, wiring.size).astype(float), fitted)
            nodes, meters = ~np.isnan(givens[: wiring.size]), self._meters[kind]
            meters = meters[~np.isnan(fitted[meters])]
            key = b"".join([nodes.tobytes(), switches.tobytes(), b"/", meters.tobytes()])
            if self._solutions.get(kind, (None,))[0] != key:
                self._solutions[kind] = key, _Solution(wiring, switches, nodes, meters)
            result[:] = self._solutions[kind][1].solved(givens)
        return found[: len(wiring.injector_node)], found[len(wiring.injector_node) :]
