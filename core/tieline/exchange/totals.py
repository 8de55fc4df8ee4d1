"""Totals: messages whose fields say by their types how the values of two areas combine.

Each rule gives the same bits whichever of the two comes first, so all areas take the same decision from the result.
"""

from collections.abc import Callable
from functools import cache
from operator import add, call, or_
from typing import Annotated, Any

from tieline.errors import LinkError
from tieline.exchange.messages import Body


def _each(rule: Callable[[Any, Any], Any]) -> Callable[[list[Any], list[Any]], list[Any]]:
    def combine(ours: list[Any], theirs: list[Any]) -> list[Any]:
        if len(ours) != len(theirs):
            raise LinkError(f"A neighbour sent {len(theirs)} numbers where {len(ours)} were due.")
        return list(map(rule, ours, theirs))

    return combine


def _common(ours: list[str], theirs: list[str]) -> list[str]:
    return sorted(set(ours) & set(theirs))


Sum = Annotated[float, add]
Count = Annotated[int, add]
Max = Annotated[float, max]
Min = Annotated[float, min]
Most = Annotated[int, max]
Fewest = Annotated[int, min]
AnyArea = Annotated[bool, or_]
# Lists of a few numbers are quicker than arrays.
Sums = Annotated[list[float], _each(add)]
AnyAreas = Annotated[list[bool], _each(or_)]
Common = Annotated[list[str], _common]


@cache
def _rules(kind: type) -> tuple[Callable[[Any, Any], Any], ...]:
    return tuple(annotation.__metadata__[0] for annotation in kind.__annotations__.values())


def combined(ours: Body, theirs: Body) -> Body:
    """The totals of two parts of the group. Totals whose fields do not combine one by one define `combined`."""
    kind: Any = type(ours)
    total: Body
    if hasattr(kind, "combined"):
        total = kind.combined(ours, theirs)
    else:
        total = kind._make(map(call, _rules(kind), ours, theirs))
    return total


def adopted(ours: Body, total: Body) -> Body:
    """The group's totals as a neighbour tells them, which must have lists as long as our share's."""
    for one, other in zip(ours, total, strict=True):
        if type(one) is list and len(one) != len(other) and not all(isinstance(name, str) for name in one + other):
            raise LinkError(f"A neighbour sent {len(other)} numbers where {len(one)} were due.")
    return total
