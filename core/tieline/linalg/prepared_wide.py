"""`PreparedCholesky` in twice the precision."""

import numpy as np

from tieline.arrays import Floats
from tieline.calls import Call, call
from tieline.linalg import assembly, wide
from tieline.linalg.prepared import PreparedCholesky


class PreparedWide(PreparedCholesky):
    """Its packed triangles have a high part and a low one."""

    def __init__(self, matrix: wide.WideCholesky) -> None:
        super().__init__(matrix)
        self._low = matrix._low
        self.remainder.append(self._low[matrix._last_slot :])

    def add_packed(self, clique: int, packed: list[Floats]) -> list[Call]:
        members, slots = self._matrix._cliques[clique]
        more, in_order = np.empty((2, len(slots), 2, 2)), np.arange(len(slots), dtype=np.uint32)
        calls = []
        for part, values in zip(more, packed, strict=True):
            calls += [call(assembly.clear, part), call(assembly.move_packed, members, in_order, values, part, True)]
        return [*calls, call(wide._accumulate, self._blocks, self._low, slots.astype(np.int64), *more)]

    def _add_rows(self, jacobian: Floats, weight: Floats) -> list[Call]:
        add_rows = call(wide._add_rows, *self._rows, jacobian, weight, self._blocks, self._low)
        return [call(assembly.clear, self._low), add_rows]

    def _factor(self, first: int, end: int) -> Call:
        return call(wide._eliminate, *self._pattern[2:7], self._blocks, self._low, first, end, self.least)
