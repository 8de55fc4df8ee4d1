"""Where an operator stands with each of its neighbours. A new value replaces the old whenever it learns more."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from tieline.errors import listed
from tieline.joining.agreement import Agreement, RefusedBorderError, agree
from tieline.joining.chart import AnnouncedBorder, Standing
from tieline.joining.contract import Contract
from tieline.joining.own_area import BorderData, Introduction, OwnArea
from tieline.joining.pairing import Listings, Pairing, pair

_LEFT_OUT = "The estimate goes on without what lies beyond it."


class Meeting(NamedTuple):
    """A neighbour's introduction, and the run of its node that gave it."""

    incarnation: int
    introduction: Introduction


class _Outcome(NamedTuple):
    """What has become of one border."""

    announced: AnnouncedBorder | None
    agreement: Agreement | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Relations:
    """An introduction is kept while its sender is away, so that a failed neighbour changes no number here."""

    own: OwnArea
    contract: Contract
    cards: Listings
    meetings: Mapping[str, Meeting] = field(default_factory=dict)

    def with_cards(self, cards: Listings) -> "Relations":
        """After cards were added, changed or removed."""
        kept = pair(self.own.name, self.own.listing, cards).neighbours
        return replace(self, cards=cards, meetings={name: one for name, one in self.meetings.items() if name in kept})

    def having_met(self, meetings: Mapping[str, Meeting]) -> "Relations":
        """After more introductions."""
        return replace(self, meetings={**self.meetings, **meetings})

    @cached_property
    def pairing(self) -> Pairing:
        """To whom each border leads."""
        return pair(self.own.name, self.own.listing, self.cards)

    def introduction(self, other: str) -> Introduction:
        """What we tell one neighbour. It holds the data of no border but those that lead there."""
        partners = self.pairing.partners
        return Introduction(self.contract, tuple(data for data in self.own.data if partners.get(data.name) == other))

    @cached_property
    def breaches(self) -> dict[str, str]:
        """For each neighbour with another contract: what differs."""
        found = {}
        for other, (_, (theirs, _)) in sorted(self.meetings.items()):
            if terms := self.contract.differences(theirs, self.own.name, other) if theirs else ["it named no contract"]:
                found[other] = f"Area {self.own.name} cannot estimate together with {other}: {'; '.join(terms)}."
        return found

    @property
    def agreements(self) -> list[Agreement | None]:
        """For each of our borders."""
        return [outcome.agreement for outcome in self._outcomes[: len(self.own.borders)]]

    @cached_property
    def announced(self) -> tuple[AnnouncedBorder, ...]:
        """What the whole group is told."""
        return tuple(outcome.announced for outcome in self._outcomes if outcome.announced)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong at our borders."""
        of_borders = (text for outcome in self._outcomes for text in outcome.warnings)
        return (*self.breaches.values(), *self.pairing.warnings, *of_borders)

    @cached_property
    def _outcomes(self) -> list[_Outcome]:
        """Those of our own borders, and then of those that only a neighbour has."""
        return [*map(self._outcome, self.own.data), *self._one_sided()]

    def _outcome(self, ours: BorderData) -> _Outcome:
        if rivals := self.pairing.contested.get(ours.name):
            return _refused(ours.name, rivals[0])
        if (other := self.pairing.partners.get(ours.name)) is None:
            return _Outcome(None)
        if other not in self.meetings:
            return _Outcome(AnnouncedBorder(ours.name, other, Standing.AWAITED, 0, ours.terminal, 0))
        if other in self.breaches:
            return _refused(ours.name, other)
        incarnation, introduction = self.meetings[other]
        theirs = next((data for data in introduction.borders if data.name == ours.name), None)
        if theirs is None:
            return _refused(ours.name, other, self._lacking(ours.name, other)) if ours.may_conduct else _Outcome(None)
        try:
            agreement = agree(self.own.name, ours, other, theirs)
        except RefusedBorderError as cause:
            return _refused(ours.name, other, f"Border {ours.name} is refused: {cause}. {_LEFT_OUT}")
        announced = AnnouncedBorder(ours.name, other, Standing.AGREED, incarnation, agreement.near.id, agreement.far.id)
        return _Outcome(announced, agreement, agreement.warnings)

    def _lacking(self, border: str, other: str) -> str:
        theirs = [data.name for data in self.meetings[other].introduction.borders]
        return one_sided_text(border, self.own.name, other, theirs) + f" {_LEFT_OUT}"

    def _one_sided(self) -> Iterator[_Outcome]:
        partners = self.pairing.partners
        for other, (_, introduction) in sorted(self.meetings.items()):
            for data in () if other in self.breaches else introduction.borders:
                if data.may_conduct and partners.get(data.name) != other and data.name not in self.pairing.contested:
                    ours = [name for name, partner in partners.items() if partner == other]
                    text = one_sided_text(data.name, other, self.own.name, ours)
                    if data.name in partners:
                        text += f" The border of that name in {self.own.name} leads to {partners[data.name]}."
                    yield _refused(data.name, other, f"{text} If the line exists, our model lacks a border there.")


def one_sided_text(border: str, holder: str, other: str, others_borders: list[str]) -> str:
    """The words for a border that only one of its sides has."""
    return (
        f"Border {border} leads from {holder} to {other}, but {other} does not have it: "
        f"its borders with {holder} are {listed(others_borders) or 'none'}."
    )


def _refused(border: str, other: str, *warnings: str) -> _Outcome:
    return _Outcome(AnnouncedBorder(border, other, Standing.REFUSED, 0, 0, 0), None, warnings)
