"""What an algorithm offers a live node for the frames in which only the readings' values are new."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from tieline.estimates import Estimate
from tieline.exchange.prepared_solve import Numbers
from tieline.measurements.meters import Frame


class PreparedStep(ABC):
    """An `assessed_step` that is one sweep, whose messages are those of the last but for the numbers named here.

    Call `begin`; then `inwards`, once the children's messages are in `received`; then `outwards`, once the parent's is;
    and then `estimate`. If one of them says no, or a neighbour sends anything else, call `abandon`. The estimator is
    then as it was, and its `assessed_step` on the same frame will send the very same report.
    """

    sent: Mapping[str, Numbers]
    received: Mapping[str, Numbers]

    @abstractmethod
    def begin(self, frame: Frame) -> bool:
        """Do what needs no other area."""

    @abstractmethod
    def inwards(self) -> bool:
        """Fill in the parent's message."""

    @abstractmethod
    def outwards(self) -> bool:
        """Fill in the children's messages."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """Finish the frame. It leaves the estimator's snapshot as it was."""

    @abstractmethod
    def abandon(self) -> None:
        """Undo `begin` and what followed."""
