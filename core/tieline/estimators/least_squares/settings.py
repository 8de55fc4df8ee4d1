"""The settings of the least-squares family."""

from enum import StrEnum

from pydantic import Field

from tieline.estimators.base import Settings


class Reference(StrEnum):
    """When a reference bus keeps its angle from the grid file."""

    AUTO = "auto"
    FIXED = "fixed"


class Start(StrEnum):
    """Where an iteration from scratch begins."""

    MEASURED = "measured"
    FLAT = "flat"
    GRID = "grid"


class ModelErrors(StrEnum):
    """What `bad_data` does where the model explains a frame better than bad meters do."""

    CORRECT = "correct"
    REPORT = "report"
    OFF = "off"


class ReferenceSettings(Settings):
    """For every estimator that has angles as unknowns."""

    reference: Reference = Field(
        Reference.AUTO, description="auto fixes the reference bus's angle only in an island with no angle meter"
    )


class IterationSettings(ReferenceSettings):
    """For estimators that iterate on the nonlinear model."""

    start: Start = Field(Start.MEASURED, description="fitted to the readings, flat, or the grid file's voltages")
    tolerance: float = Field(1e-8, gt=0, description="stop when no variable moves by more (pu and radians)")
    max_iterations: int = Field(60, ge=1, description="give up after this many")


class LeastSquaresSettings(IterationSettings):
    """For estimators with exact residual covariances."""

    bad_data: bool = Field(default=False, description="find and drop gross errors; the same as --bad-data")
    threshold: float | None = Field(
        None,
        gt=0,
        description="the normalized residual above which a reading is bad; by default it grows with their number",
    )
    model_errors: ModelErrors = Field(
        ModelErrors.CORRECT,
        description="with bad_data: correct a wrong status, tap, impedance or clock, only report it, or blame meters",
    )

    @property
    def suspects_model(self) -> bool:
        return self.bad_data and self.model_errors != ModelErrors.OFF
