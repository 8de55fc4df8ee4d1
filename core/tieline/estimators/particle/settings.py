"""The settings of the particle filter."""

import os

from pydantic import Field, field_validator

from tieline.estimators.base import Settings


class ParticleSettings(Settings):
    """Deviations are in pu for magnitudes, radians for angles and rad/s for rotor speeds."""

    dynamics: str | None = Field(
        None,
        description="a table of bus and any of inertia, damping, tdo, xd_minus_xdp (at generators), kappa_p, kappa_q "
        "(at other buses) and load_exponent, per unit on the grid's MVA base, in seconds and radians; an empty cell "
        "takes the default, and each area gets only its own rows",
    )
    particles: int | None = Field(
        None, ge=10, le=1_000_000, description="in each area; by default 20 for each of its states, and at least 200"
    )
    seed: int = Field(0, ge=0, description="the seed of the random numbers")
    process_std: float = Field(1e-3, ge=1e-6, le=0.1, description="how far each state strays by chance in 0.01 s")
    load_std: float = Field(
        4e-3,
        ge=0,
        le=0.1,
        description="the share by which each load and generator input strays in 0.01 s; 0 keeps the grid file's",
    )
    initial_std: float = Field(
        0.02, ge=1e-6, le=0.5, description="how far each state may be from the grid's power flow at the first frame"
    )
    step: float = Field(
        0.01,
        ge=1e-4,
        le=0.1,
        description="the most seconds between two exchanges of forcing terms, and the spacing of frames without times",
    )
    smoothing: float | None = Field(
        None,
        ge=0,
        le=1,
        description="the share of the cloud's covariance that is given to each particle: 0 is the plain filter, 1 a "
        "single Gaussian; by default the least that keeps the weights even",
    )
    decoupled: bool = Field(
        default=False,
        description="a baseline: hold the far ends of tie lines at the power flow, and use no meter that needs them",
    )

    @field_validator("dynamics", mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value
