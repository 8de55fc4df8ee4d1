"""A sweep over the message tree: inwards to its centre, and out again. Every collective is one.

An area at depth d hears back after radius + d rounds, which is its eccentricity. If the diameter is odd
the tree has two centres. They swap their reports and each finishes the sum, which saves the extra round.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from tieline.exchange.group import Group
from tieline.exchange.messages import Exchange, Message, Steps, expected
from tieline.exchange.totals import adopted, combined

Report = TypeVar("Report", bound=tuple[Any, ...])
Reply = TypeVar("Reply", bound=tuple[Any, ...])


class Collective(ABC, Generic[Report, Reply]):
    """One area's part in one sweep. Reports travel inwards, and replies outwards."""

    report_type: type[Report]
    reply_type: type[Reply]

    @abstractmethod
    def absorb(self, sender: str, report: Report) -> None:
        """Take in the report of a child, or of the other centre."""

    def collected(self) -> None:
        """All children have reported."""

    @abstractmethod
    def report(self, parent: str) -> Report:
        """What the areas on this side of the parent have to say."""

    @abstractmethod
    def conclude(self, reply: Reply | None) -> None:
        """Work out the result from the parent's reply. A centre has none, as it has heard from everybody."""

    @abstractmethod
    def reply(self, child: str) -> Reply:
        """The result, as far as a child needs it."""


class Swept(NamedTuple):
    """What a sweep brings besides its collective's result."""

    rounds: int  # the longest chain of messages that reached this area
    piggyback: Any


def sweep(group: Group, collective: Collective[Any, Any], piggyback: Any = None) -> Steps[Swept]:
    """Run a collective. `piggyback` is this area's share of some totals, which are combined on the way."""
    parent, rounds, reply = group.parent, 0, None

    def absorb(sender: str, message: Message) -> Any:
        collective.absorb(sender, expected(collective.report_type, message.body, sender))
        return piggyback and combined(piggyback, expected(type(piggyback), message.piggyback, sender))

    if group.children:
        for child, message in (yield Exchange(expect=group.children)).items():
            piggyback = absorb(child, message)
            rounds = max(rounds, message.round)
    collective.collected()
    if parent is not None:
        report = Message(collective.report(parent), rounds + 1, piggyback)
        message = (yield Exchange({parent: report}, (parent,)))[parent]
        rounds = max(rounds, message.round)
        if group.is_centre:
            piggyback = absorb(parent, message)
        else:
            reply = expected(collective.reply_type, message.body, parent)
            piggyback = piggyback and adopted(piggyback, expected(type(piggyback), message.piggyback, parent))
    collective.conclude(reply)
    if group.children:
        yield Exchange({child: Message(collective.reply(child), rounds + 1, piggyback) for child in group.children})
    return Swept(rounds, piggyback)
