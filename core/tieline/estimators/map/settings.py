"""The settings of the MAP filter."""

from enum import StrEnum

from pydantic import Field

from tieline.estimators.least_squares.settings import LeastSquaresSettings


class Transition(StrEnum):
    """How the next state is predicted."""

    HOLT = "holt"
    RANDOM_WALK = "random-walk"


class PriorBlocks(StrEnum):
    """Which correlations survive from one frame to the next."""

    AREA = "area"
    BUS = "bus"


class ExchangeRule(StrEnum):
    """How the areas solve the update."""

    TREE = "tree"
    FLOOD = "flood"


class FilterSettings(LeastSquaresSettings):
    """For the filter with or without neighbours."""

    transition: Transition = Field(
        Transition.HOLT, description="Holt's smoothing follows a trend; a random walk does not"
    )
    process_std: float = Field(
        1e-3, gt=0, le=1, description="how far each variable may stray per frame (pu and radians)"
    )
    prior: PriorBlocks = Field(
        PriorBlocks.AREA, description="keep one covariance block per area, or per bus for large areas"
    )
    holt_alpha: float = Field(0.8, gt=0, le=1, description="Holt's smoothing of the level")
    holt_beta: float = Field(0.5, ge=0, le=1, description="Holt's smoothing of the trend")
    scada_period: float | None = Field(
        None,
        ge=1e-6,
        le=1e9,
        description="average the readings over periods of this many seconds, and estimate once each",
    )
    follow_rotation: bool = Field(
        default=False,
        description="always turn the prediction to fit the va readings, not only when they clearly turned",
    )


class MapSettings(FilterSettings):
    """For the distributed filter."""

    exchange: ExchangeRule = Field(
        ExchangeRule.TREE, description="tree works on any graph; flood is the paper's Algorithm 1"
    )
    max_rounds: int | None = Field(None, ge=0, description="with flood: stop after this many rounds, exact or not")
    trace: bool = Field(default=False, description="with flood: add the estimate after each round to state.csv")

    @property
    def suspects_model(self) -> bool:
        """Not with Algorithm 1, as an open tie line could close a loop of areas."""
        return super().suspects_model and self.exchange != ExchangeRule.FLOOD
