"""What every algorithm provides. A new one is a subclass of `AreaEstimator` and a line in the registry."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.estimates import Estimate
from tieline.estimators.prepared import PreparedStep
from tieline.exchange.messages import Steps
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.averaging import Pacer
from tieline.measurements.meters import Frame, Meters

_LATER_SETTINGS = {"load_std", "model_errors"}
OUTDATED = "What the filter remembered from before the interruption does not fit the readings, so it started again."


def missed_frames(frame: Frame, since: float, period: float) -> int:
    """How many lie between a frame and one at an earlier time. If either time is NaN, none."""
    periods = (frame.seconds - since) / period
    return round(periods) - 1 if periods > 1 else 0


class Settings(BaseModel):
    """An algorithm's settings. Each field's description is shown by `tieline algorithms`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @property
    def suspects_model(self) -> bool:
        """Whether the estimator may find the model wrong, and so close a branch that has no switch reading."""
        return False

    @classmethod
    def can_drop(cls) -> bool:
        """Whether the algorithm has a test for bad data."""
        return "bad_data" in cls.model_fields

    def stored(self) -> str:
        """As JSON. The release refuses later settings, so those appear only if they are not at their defaults."""
        fields = type(self).model_fields
        return self.model_dump_json(
            exclude={n for n in _LATER_SETTINGS & set(fields) if getattr(self, n) == fields[n].default}
        )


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
    # Settings that are each operator's own, such as the names of files, and no part of the group's contract.
    private_settings: ClassVar[tuple[str, ...]] = ()

    def __init__(self, area: Area, settings: SettingsType) -> None:
        self.area = area
        self.settings = settings

    @classmethod
    def create(cls, area: Area, settings: SettingsType) -> "AreaEstimator[Any]":
        """The area's program, with whatever its settings put around it."""
        return cls(area, settings)

    @classmethod
    def read_tables(cls, grid: Grid, settings: SettingsType) -> Mapping[str, Array]:
        """What the files that the settings name say, in arrays with a row for each bus of the user's grid file.

        Each area gets the rows of its own buses as attachments.
        """
        return {}

    @classmethod
    def suited(cls, grid: Grid, meters: Meters, partition: Partition) -> Partition:
        """The areas to use in the place of these, when the user has given only their number."""
        return partition

    @classmethod
    def check(cls, area: Area, settings: SettingsType) -> None:
        """Refuse an area that cannot work, whatever its neighbours are."""

    @classmethod
    def prepare(cls, area: Area, settings: SettingsType) -> Steps[Area]:
        """Settle with the neighbours what is needed before the first frame, and return the area with it attached.

        A central split does this once for all. Operators with their own models do it whenever their group forms.
        It may refuse the area, but only after its last message.
        """
        yield from ()
        return area

    def pacer(self) -> Pacer:
        """What chooses the frames to estimate from those that arrive. It may go by their times alone."""
        return Pacer()

    @classmethod
    def rehearsals(cls, settings: SettingsType | None) -> Sequence[Mapping[str, object]]:
        """Further settings under which a small run loads kernels that these settings may need, or with None, any."""
        return ()

    @abstractmethod
    def step(self, frame: Frame) -> Steps[Estimate]:
        """Estimate one frame."""

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        """Add deviations and normalized residuals to the last step's estimate, if that left them for later."""
        yield from ()
        return estimate

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        """After `assess`: add the deviations of flows and injections, if it can. No other area takes part."""
        return estimate

    def flow_deviations(self, estimate: Estimate, branches: Ints) -> Floats | None:
        """Some rows of the `flow_std` that `with_power_deviations` gives. A few may be far quicker than all."""
        stds = self.with_power_deviations(estimate).flow_std
        return None if stds is None else stds[branches]

    def restart(self) -> None:
        """Forget the readings so far, so that the next step starts from scratch. The structure may be kept."""

    def snapshot(self) -> Mapping[str, Array]:
        """What must outlive this object for the next step to be the same, as arrays of numbers."""
        return {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot. Other areas may have an older one, or none."""

    def inherit(self, previous: "AreaEstimator[Any]") -> None:
        """Keep what is still true of the area's last program, whose switches and taps stood otherwise."""

    def interrupt(self, period: float) -> None:
        """Called in all areas if some may have missed frames, which are `period` seconds apart."""

    def take_over(self, previous: "AreaEstimator[SettingsType]") -> None:
        """With frames in flight: go on from the estimator that has begun the frame before."""
        self.restore(previous.snapshot())

    def prepared_step(self) -> PreparedStep | None:
        """Right after an `assessed_step`: a quicker way for further frames like that one, if there is any."""
        return None

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        """`step`, and then `assess`."""
        return (yield from self.assess((yield from self.step(frame))))
