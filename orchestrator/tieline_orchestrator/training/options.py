"""The choices of `tieline train`."""

from dataclasses import dataclass
from enum import StrEnum


class Sharing(StrEnum):
    """What each region learns about the others: nothing, one feature per type of reading, or some of their buses."""

    NONE = "none"
    MEAN = "mean"
    VARIANCE = "variance"
    SELF_CORRELATION = "self-correlation"
    MUTUAL_CORRELATION = "mutual-correlation"
    PCA = "pca"
    OVERLAP = "overlap"


@dataclass(frozen=True)
class Options:
    """How the models are fitted."""

    sharing: Sharing = Sharing.NONE
    lags: int = 2
    degree: int = 2
    terms: int = 8  # the most steps along each channel's LASSO path
    per_bus: bool = False
    overlap: float = 0.2  # the buses that a region borrows, as a share of its own
    seed: int = 0
