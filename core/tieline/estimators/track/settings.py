"""The settings of `track`. None of them needs tuning."""

from pydantic import Field

from tieline.estimators.least_squares.settings import LeastSquaresSettings


class TrackSettings(LeastSquaresSettings):
    """Those of `wls`, and two for experiments."""

    drift: float | None = Field(
        None, gt=0, le=1, description="the share by which each injection strays in a second; by default it is learned"
    )
    zone_size: int | None = Field(
        None, ge=1, le=1000, description="the most buses in a zone; by default 60, and 6 in an area of over 500"
    )
