"""To whom each of an operator's borders leads, going by its own files and the cards that it holds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tieline.errors import listed
from tieline.joining.own_area import ListedBorder

Listings = Mapping[str, Sequence[ListedBorder]]


@dataclass(frozen=True)
class Pairing:
    """A border in neither `partners` nor `contested` leads out of the group, and its flow is taken as unknown."""

    neighbours: tuple[str, ...]  # those to link with
    partners: Mapping[str, str]  # by border
    contested: Mapping[str, tuple[str, ...]]  # by border: the other models that have its key, connected
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def pair(name: str, borders: Sequence[ListedBorder], cards: Listings) -> Pairing:
    """A border that names its neighbour leads there. Any other leads to the model that has the same key."""
    linked = {other for other, theirs in cards.items() if any(one.neighbour == name for one in theirs)}
    claims = defaultdict[str, dict[str, bool]](dict)
    for other, theirs in sorted(cards.items()):
        for one in theirs:
            if one.neighbour in ("", name):
                claims[one.name][other] = one.connected
    partners, contested, notes = dict[str, str](), dict[str, tuple[str, ...]](), list[str]()
    without_card = defaultdict[str, list[str]](list)
    for border in borders:
        found = [border.neighbour] * (border.neighbour in cards) if border.neighbour else list(claims[border.name])
        linked.update(found)
        live = [other for other in found if claims[border.name].get(other)]
        if not found:
            without_card[border.neighbour].append(border.name)
        elif len(found) == 1:
            partners[border.name] = found[0]
        elif border.connected and len(live) > 1:
            contested[border.name] = tuple(live)
        else:
            connected = sorted([name] * border.connected + live)
            notes.append(_shared_key(border.name, [name, *found], f"It is connected in {listed(connected) or 'none'}."))
            if border.connected and live:
                partners[border.name] = live[0]
    cure = "It is refused. Disconnect it in all but two, or name the neighbour in a borders table."
    warnings = tuple(_shared_key(border, [name, *others], cure) for border, others in contested.items())
    notes += [_without_card(neighbour, names) for neighbour, names in sorted(without_card.items())]
    return Pairing(tuple(sorted(linked)), partners, contested, warnings, tuple(notes))


def _shared_key(border: str, areas: Sequence[str], outcome: str) -> str:
    return f"Border {border} is in the models of {listed(sorted(areas))}, but a border has two sides. {outcome}"


def _without_card(neighbour: str, borders: Sequence[str]) -> str:
    cause = f"The card of area {neighbour} is not here" if neighbour else "No card here has the other side"
    return f"{cause}, so what lies beyond border {listed(borders)} is left out. `tieline-node peer` adds a card."
