"""The settings of the moving-horizon family."""

from enum import StrEnum

from pydantic import Field

from tieline.estimators.base import Settings

KINDS = ("vm_min", "vm_max", "re_min", "re_max", "im_min", "im_max")


class Rotation(StrEnum):
    """When the prediction is turned to fit the voltage angles."""

    AUTO = "auto"
    FOLLOW = "follow"
    OFF = "off"


class BoundsFrame(StrEnum):
    """The real axis of the bounds on real and imaginary parts."""

    REFERENCE = "reference"
    METERS = "meters"


class CouplingRule(StrEnum):
    """Which border estimates the areas exchange."""

    RELAY = "relay"
    FRAME = "frame"
    PAPER = "paper"


class HorizonSettings(Settings):
    """For one area."""

    horizon: int = Field(3, ge=1, le=1000, description="frames in the window")
    process_std: float = Field(
        1e-3,
        ge=1e-9,
        le=0.1,
        description="how far the real and the imaginary part of a voltage may stray per frame (pu), however much time "
        "lies between two recorded ones; a live node adds it again for each frame that it missed",
    )
    rotation: Rotation = Field(
        Rotation.AUTO,
        description="turn the prediction with the phasors: when they clearly turn, always, or never; with auto the "
        "angles can at first lag by six times process_std, so use follow on a live feed",
    )
    vm_min: float | None = Field(None, ge=0, description="the lowest voltage magnitude (pu)")
    vm_max: float | None = Field(None, gt=0, description="the highest voltage magnitude (pu)")
    re_min: float | None = Field(None, description="the lowest real part of a voltage (pu)")
    re_max: float | None = Field(None, description="the highest real part of a voltage (pu)")
    im_min: float | None = Field(None, description="the lowest imaginary part of a voltage (pu)")
    im_max: float | None = Field(None, description="the highest imaginary part of a voltage (pu)")
    bounds: str | None = Field(
        None,
        description="a table of bus and any of those six bounds, which override the settings where a cell is filled; "
        "each bundle gets only its own rows",
    )
    bounds_frame: BoundsFrame = Field(
        BoundsFrame.REFERENCE,
        description="re and im count from the phasor of the island's reference bus, or as in the paper from the "
        "meters' zero, which suits only a grid at nominal frequency",
    )

    @property
    def has_bounds(self) -> bool:
        """Whether any bus may have a bound."""
        return self.bounds is not None or any(getattr(self, kind) is not None for kind in KINDS)


class PartitionedSettings(HorizonSettings):
    """For several areas."""

    coupling: CouplingRule = Field(
        CouplingRule.RELAY,
        description="neighbours send their newest frame with their neighbours' last, without them, or as in the paper",
    )
