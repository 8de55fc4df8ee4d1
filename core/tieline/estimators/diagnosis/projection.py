"""The sweep that tells how much of some local changes of the readings the grid's state can take up."""

from typing import NamedTuple

from tieline.arrays import Floats, Indices
from tieline.exchange.messages import Steps, declared, shaped
from tieline.exchange.sweep import Collective, sweep
from tieline.exchange.tree_system import TreeSystem
from tieline.linalg.sparse_columns import SparseColumns

_INTERIOR, _BELOW, _ABOVE = range(3)


@declared
class ColumnsLeft(NamedTuple):
    """What is left of some columns B on a separator, and the share of B^T G^-1 B of all that is behind it."""

    columns: Floats
    products: Floats
    sums: Floats


@declared
class ColumnProducts(NamedTuple):
    """B^T G^-1 B, and the sums over all areas that rode along."""

    products: Floats
    sums: Floats


class _Projection(Collective[ColumnsLeft, ColumnProducts]):
    report_type = ColumnsLeft
    reply_type = ColumnProducts

    def __init__(self, system: TreeSystem, columns: SparseColumns, sums: Floats) -> None:
        self._system = system
        self._columns = columns
        self.products = columns.forward(_INTERIOR)
        self.sums = sums

    def absorb(self, sender: str, report: ColumnsLeft) -> None:
        at = self._system.positions[sender]
        self._columns.add(at, shaped(report.columns, len(at), 2, self._columns.count))
        self.products = self.products + shaped(report.products, *self.products.shape)
        self.sums = self.sums + shaped(report.sums, *self.sums.shape)

    def collected(self) -> None:
        self.products = self.products + self._columns.forward(_BELOW)

    def report(self, parent: str) -> ColumnsLeft:
        return ColumnsLeft(self._columns.remainder(), self.products, self.sums)

    def conclude(self, reply: ColumnProducts | None) -> None:
        if reply is None:
            self.products = self.products + self._columns.forward(_ABOVE)
        else:
            self.products = shaped(reply.products, *self.products.shape)
            self.sums = shaped(reply.sums, *self.sums.shape)

    def reply(self, child: str) -> ColumnProducts:
        return ColumnProducts(self.products, self.sums)


def projected(system: TreeSystem, buses: Indices, values: Floats, sums: Floats) -> Steps[ColumnProducts]:
    """By the last factor. This area's share of B is as `SparseColumns` takes it."""
    projection = _Projection(system, SparseColumns(system.matrix, buses, values), sums)
    yield from sweep(system.group, projection)
    return ColumnProducts(projection.products, projection.sums)
