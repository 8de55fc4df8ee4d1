"""The settings of the belief-propagation family."""

from enum import StrEnum
from typing import Self

from pydantic import Field, model_validator

from tieline.estimators.bp.graph import Damping
from tieline.estimators.least_squares.settings import ReferenceSettings

_MOST = "give up after this many iterations of messages"
_PROBABILITY = "with the damped schedule: the share of the edges that are damped"
_WEIGHT = "with the damped schedule: the share of its last mean that a damped message keeps"


class Schedule(StrEnum):
    """How a message from a factor replaces the last one."""

    DAMPED = "damped"
    SYNCHRONOUS = "synchronous"


class Start(StrEnum):
    """What is assumed before any message arrives."""

    FLAT = "flat"
    GRID = "grid"


class PropagationSettings(ReferenceSettings):
    """For all three methods."""

    schedule: Schedule = Field(Schedule.DAMPED, description="damped is randomized damping; synchronous has none")
    damping_probability: float = Field(0.8, ge=0, le=1, description=_PROBABILITY)
    damping_weight: float = Field(0.4, ge=0, lt=1, description=_WEIGHT)
    seed: int = Field(0, ge=0, lt=2**63, description="chooses the damped edges")
    extrapolate: bool = Field(
        default=True,
        description="with the damped schedule, unless asynchronous: every 16 iterations, leap to the best mixture of "
        "the last 24 results, which the thesis does not",
    )
    start: Start = Field(Start.FLAT, description="flat, or the grid file's voltages")
    tolerance: float = Field(1e-8, gt=0, description="stop this close to the fixed point (pu and radians)")
    max_iterations: int = Field(200_000, ge=1, description=_MOST)
    asynchronous: bool = Field(default=False, description="areas iterate at their own pace, and messages may be lost")
    patience: int = Field(
        2000, ge=1, description="when asynchronous: the steps after which a silent neighbour is no longer listened for"
    )

    @property
    def extrapolates(self) -> bool:
        """Whether the messages are extrapolated."""
        return self.extrapolate and self.schedule == Schedule.DAMPED

    def damping(self, schedule: Schedule | None = None) -> Damping:
        """The damping of the chosen schedule, or of another."""
        is_damped = (schedule or self.schedule) == Schedule.DAMPED
        return Damping(self.damping_probability, self.damping_weight * is_damped, self.seed)


class RootPrior(StrEnum):
    """What chooses between the two roots of a reading's equation."""

    ROUGH = "rough"
    START = "start"


class AcSettings(PropagationSettings):
    """For ac-bp."""

    max_iterations: int = Field(20_000, ge=1, description=_MOST)
    prior: RootPrior = Field(
        RootPrior.ROUGH, description="take the root nearest to a rough linearized estimate, or to the start"
    )


class LinearizedSettings(PropagationSettings):
    """For the methods that reach the least-squares optimum."""

    bad_data: bool = Field(default=False, description="find and drop gross errors; the same as --bad-data")
    threshold: float | None = Field(
        None,
        gt=0,
        description="the message, in its own deviations from the estimate, above which a reading is bad; "
        "by default it grows with the number of readings",
    )


class GnSettings(LinearizedSettings):
    """For gn-bp."""

    max_inner: int = Field(6000, ge=1, description="linearize anew after at most this many iterations")


class DcSettings(LinearizedSettings):
    """For dc-bp."""

    damping_probability: float = Field(0.6, ge=0, le=1, description=_PROBABILITY)
    damping_weight: float = Field(0.5, ge=0, lt=1, description=_WEIGHT)
    real_time: bool = Field(
        default=False,
        description="keep each reading until the next one, and never wait for all the areas; the rows of one time are "
        "just the readings that arrived then, and historical values go in as early rows with a large std",
    )
    pseudo_std: float = Field(1.0, gt=0, le=1e40, description="in real time: what a deviation ages to (pu and radians)")
    ageing: float = Field(1000.0, gt=0, description="in real time: the seconds in which a power reading ages fully")
    angle_ageing: float = Field(1000.0, gt=0, description="in real time: the same for an angle reading")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.real_time and self.bad_data:
            raise ValueError("bad_data needs a decision by all areas, which real_time never takes")
        return self
