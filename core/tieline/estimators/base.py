"""What every algorithm provides. A new one is a subclass of `AreaEstimator` and a line in the registry."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict

from tieline.area import Area
from tieline.arrays import Array
from tieline.estimates import Estimate
from tieline.exchange.messages import Steps
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame

OUTDATED = "What the filter remembered from before the interruption does not fit the readings, so it started again."


def missed_frames(frame: Frame, since: float, period: float) -> int:
    """How many lie between a frame and one at an earlier time. If either time is NaN, none."""
    periods = (frame.seconds - since) / period
    return round(periods) - 1 if periods > 1 else 0


class Settings(BaseModel):
    """An algorithm's settings. Each field's description is shown by `tieline algorithms`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


SettingsType = TypeVar("SettingsType", bound=Settings)


class AreaEstimator(ABC, Generic[SettingsType]):
    """One area's program. It does no I/O: its generators yield what to send and whom to wait for.

    All areas of a group are built together and given the same sequence of frame times. When the group changes,
    each is built anew on the new tree and given its own last `snapshot`, if it has one.
    """

    settings_type: ClassVar[type[Settings]]
    # Whether one area with the whole grid gives the same answer. If not, `--verify` compares with an inline run.
    exact: ClassVar[bool] = True
    # Whether frames may overlap in flight: `snapshot` is all that a frame needs of the last, as soon as that has begun.
    overlaps: ClassVar[bool] = False
    # Whether its answer is wrong unless each two neighbours in a group can talk, and not only those on the tree.
    needs_every_link: ClassVar[bool] = False

    def __init__(self, area: Area, settings: SettingsType) -> None:
        self.area = area
        self.settings = settings

    @classmethod
    def prepare(cls, grid: Grid, areas: Sequence[Area], settings: SettingsType) -> Sequence[Area]:  # noqa: ARG003
        """Before a run, where the grid is split: refuse areas that cannot work, and add their attachments."""
        return areas

    def pace(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """The frames to estimate, from those that arrive. The choice may depend on their times alone."""
        return iter(frames)

    @abstractmethod
    def step(self, frame: Frame) -> Steps[Estimate]:
        """Estimate one frame."""

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        """Add deviations and normalized residuals to the last step's estimate, if that left them for later."""
        yield from ()
        return estimate

    def restart(self) -> None:
        """Forget the readings so far, so that the next step starts from scratch. The structure may be kept."""

    def snapshot(self) -> Mapping[str, Array]:
        """What must outlive this object for the next step to be the same, as arrays of numbers."""
        return {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot. Other areas may have an older one, or none."""

    def interrupt(self, period: float) -> None:
        """Called in all areas if some may have missed frames, which are `period` seconds apart."""

    def take_over(self, previous: "AreaEstimator[SettingsType]") -> None:
        """With frames in flight: go on from the estimator that has begun the frame before."""
        self.restore(previous.snapshot())

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        """`step`, and then `assess`."""
        return (yield from self.assess((yield from self.step(frame))))
