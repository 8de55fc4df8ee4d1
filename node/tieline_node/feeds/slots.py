"""The times of frames: multiples of the period since 1970, numbered from there."""

from datetime import UTC, datetime, timedelta
from fractions import Fraction

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


class Slots:
    """The period is kept as a fraction, so that 1/60 s stays on the PMUs' grid after any number of frames."""

    def __init__(self, period: float) -> None:
        # 0.01667 means 1/60: the error of taking it literally would grow with every frame since 1970.
        rate = round(1 / period)
        near_rate = 1 < rate <= 120 and abs(period - 1 / rate) < 5e-5
        self.exact = Fraction(1, rate) if near_rate else Fraction(period).limit_denominator(100_000)
        self.period, (self._over, self._under) = float(self.exact), self.exact.as_integer_ratio()

    def nearest(self, seconds: float) -> int:
        """The slot nearest to a Unix time."""
        return round(seconds / self.period)

    def latest(self, seconds: float) -> int:
        """The last slot that is not after a Unix time."""
        slot = self.nearest(seconds)
        return slot - (self.seconds(slot) > seconds)

    def seconds(self, slot: int) -> float:
        """A slot's Unix time."""
        return slot * self._over / self._under

    def time(self, slot: int) -> datetime:
        """A slot's time, to the microsecond."""
        return _EPOCH + (2_000_000 * slot * self._over + self._under) // (2 * self._under) * _MICROSECOND


def microseconds(time: datetime) -> int:
    """Since 1970. A time without a zone is taken as UTC."""
    return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
