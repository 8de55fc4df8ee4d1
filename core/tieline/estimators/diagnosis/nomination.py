"""How the areas agree on the strongest hypotheses, while only the owners of each learn what it is about."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.errors import LinkError
from tieline.estimators.diagnosis.hypotheses import Aspect, Hypothesis
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared, exchange, shaped


class Nominee(NamedTuple):
    """A hypothesis, and how much it is expected to explain."""

    score: float
    hypothesis: Hypothesis


def rounded(scores: Floats | float) -> Ints:
    """Hypotheses that cannot be told apart have equal scores up to rounding, so five digits are compared."""
    return np.asarray(np.rint(np.log1p(np.clip(scores, 0, 1e30)) * 1e5), np.int64)


@declared
class Nominees(NamedTuple):
    """The strongest hypotheses of some areas, from the strongest on."""

    most: int
    scores: Floats
    keys: Ints

    def strongest(self) -> "Nominees":
        """In order, and no more than `most`."""
        keys = shaped(self.keys, len(shaped(self.scores, -1)), 3)
        order = np.lexsort((keys[:, 1], keys[:, 0], -rounded(self.scores)))[: self.most]
        return Nominees(self.most, self.scores[order], keys[order])

    def combined(self, other: "Nominees") -> "Nominees":
        """The strongest of both."""
        ours, theirs = self.strongest(), other.strongest()
        scores, keys = np.concatenate([ours.scores, theirs.scores]), np.concatenate([ours.keys, theirs.keys])
        return Nominees(min(self.most, other.most), scores, keys).strongest()


@declared
class SharedNominees(NamedTuple):
    """Which of the sender's nominees are about tie lines to the receiver."""

    slots: Ints
    ties: Ints
    at_sender: Bools


def nominate(area: Area, own: Sequence[Nominee], most: int) -> Steps[list[Nominee]]:
    """The group's strongest. Among equals, an area's come in the order in which it gives them."""
    group, scores = area.group, np.array([nominee.score for nominee in own], float)
    index, ranked = group.graph.names.index(group.name), np.argsort(-rounded(scores), kind="stable")[:most]
    keys = np.array([(index, rank, own[at].hypothesis.aspect) for rank, at in enumerate(ranked)], np.int64)
    total = (yield from all_reduce(group, Nominees(most, scores[ranked], keys.reshape(-1, 3)))).strongest()
    try:
        found = [
            own[ranked[rank]].hypothesis._replace(leads=True) if whose == index else Hypothesis(Aspect(aspect))
            for whose, rank, aspect in total.keys.tolist()
        ]
    except (IndexError, ValueError):
        raise LinkError("A neighbour named a hypothesis that nobody has put forward.") from None
    if found and not group.alone:
        yield from _share_ties(area, found)
    return list(map(Nominee, total.scores.tolist(), found))


def _share_ties(area: Area, found: list[Hypothesis]) -> Steps[None]:
    """Tell each neighbour of its tie lines, and complete `found` with what the neighbours tell."""
    group, ends, send = area.group, area.grid.branches.ends().ravel(), dict[str, SharedNominees]()
    for other in group.live_neighbours:
        place = {branch: at for at, branch in enumerate(group.frontiers[other].ties.tolist())}
        rows = [
            (slot, place[end // 2], ends[end] < area.own)
            for slot, hypothesis in enumerate(found)
            for end in hypothesis.ends
            if end // 2 in place
        ]
        slots, ties, at_sender = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        send[other] = SharedNominees(slots, ties, at_sender > 0)
    for other, told in (yield from exchange(SharedNominees, send, group.live_neighbours)).items():
        ties, count = group.frontiers[other].ties, len(shaped(told.slots, -1))
        for slot, tie, at_sender in zip(
            told.slots, shaped(told.ties, count), shaped(told.at_sender, count), strict=True
        ):
            if not (0 <= slot < len(found) and 0 <= tie < len(ties)):
                raise LinkError(f"Area {other} suspects a tie line that does not exist.")
            end = 2 * int(ties[tie]) + int((ends[2 * ties[tie] + 1] >= area.own) == at_sender)
            found[slot] = found[slot]._replace(ends=(*found[slot].ends, end))
