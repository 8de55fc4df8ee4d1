"""The meters whose errors have been examined, so that one that stays bad does not cost a search in every frame."""

from tieline.analysis.bad_data import Suspect

_FRAMES = 64  # for which a verdict holds
# A steady error's normalized residual changes by less than so many deviations, and this share of itself.
_NOISE, _DRIFT = 5.0, 0.1


class KnownMeters:
    """An area's own, for which no fault of the model came close."""

    def __init__(self) -> None:
        self._frame = 0
        self._verdicts: dict[int, tuple[int, float]] = {}  # the frame and the score

    def age(self) -> None:
        """Note a frame."""
        self._frame += 1

    def add(self, suspect: Suspect) -> None:
        """Remember that it is to blame."""
        if suspect.meter is not None:
            self._verdicts[suspect.meter] = self._frame, suspect.score

    def has(self, suspect: Suspect | None) -> bool:
        """Whether it is ours, and was lately found to be off by as much."""
        if suspect is None or suspect.meter is None or suspect.meter not in self._verdicts:
            return False
        frame, score = self._verdicts[suspect.meter]
        return self._frame - frame < _FRAMES and abs(suspect.score - score) < _NOISE + _DRIFT * score

    def clear(self) -> None:
        """The verdicts no longer belong to the model."""
        self._verdicts.clear()
