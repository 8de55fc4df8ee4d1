"""The graph of areas and tie lines, which every area knows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tieline.grid.model import Label

Link = frozenset[str]


class BusKey(NamedTuple):
    """A border bus: its owner, and the id that the owner gives it."""

    area: str
    id: Label


class Tie(NamedTuple):
    """A branch between two areas that is closed, or may close."""

    border: Label  # the name that its two sides agreed on; in a central split, its row
    from_area: str
    from_bus: Label
    to_area: str
    to_bus: Label

    @property
    def ends(self) -> tuple[BusKey, BusKey]:
        """Its two buses."""
        return BusKey(self.from_area, self.from_bus), BusKey(self.to_area, self.to_bus)


def walk(neighbours: Mapping[str, Iterable[str]], start: str) -> dict[str, str | None]:
    """The areas that can be reached, nearest first, each with the one from which it was reached."""
    came_from: dict[str, str | None] = {start: None}
    queue = [start]
    for area in queue:
        for other in neighbours[area]:
            if other not in came_from:
                came_from[other] = area
                queue.append(other)
    return came_from


def path_back(came_from: Mapping[str, str | None], area: str) -> list[str]:
    """The path from an area to the start of a walk, both included."""
    path = [area]
    while (previous := came_from[path[-1]]) is not None:
        path.append(previous)
    return path


@dataclass(frozen=True)
class AreaGraph:
    """The area names, and the tie lines with the ids of their border buses."""

    names: tuple[str, ...]
    ties: tuple[Tie, ...]

    @cached_property
    def neighbours(self) -> dict[str, tuple[str, ...]]:
        """The areas to which each has a tie line, in the order of `names`."""
        found: dict[str, set[str]] = {name: set() for name in self.names}
        for tie in self.ties:
            found[tie.from_area].add(tie.to_area)
            found[tie.to_area].add(tie.from_area)
        return {name: tuple(sorted(others, key=self.names.index)) for name, others in found.items()}

    @cached_property
    def touching(self) -> dict[BusKey, set[str]]:
        """For each border bus: its owner, and every area with a tie line to it."""
        areas: dict[BusKey, set[str]] = defaultdict(set)
        for tie in self.ties:
            for bus in tie.ends:
                areas[bus].update((tie.from_area, tie.to_area))
        return dict(areas)

    def live_neighbours(self, links: Collection[Link] | None) -> dict[str, tuple[str, ...]]:
        """`neighbours` over these links alone, or over all of them."""
        if links is None:
            return self.neighbours
        return {
            name: tuple(other for other in others if frozenset((name, other)) in links)
            for name, others in self.neighbours.items()
        }

    def cut_links(self, name: str, links: Collection[Link] | None) -> frozenset[Link]:
        """The links that are not among these, although these join both their ends to the area `name`."""
        live = self.live_neighbours(links)
        group = walk(live, name)
        pairs = ((one, other) for one in group for other in self.neighbours[one] if other not in live[one])
        return frozenset(frozenset((one, other)) for one, other in pairs if other in group)

    def loop(self) -> list[str] | None:
        """The areas around one loop, or None if there is none."""
        seen: set[str] = set()
        for start in self.names:
            if start in seen:
                continue
            came_from = walk(self.neighbours, start)
            seen.update(came_from)
            for area in came_from:
                for other in self.neighbours[area]:
                    if came_from[area] != other and came_from[other] != area:
                        left, right = path_back(came_from, area), path_back(came_from, other)
                        shared = len(set(left) & set(right))
                        return left[: len(left) - shared + 1][::-1] + right[: len(right) - shared]
        return None
