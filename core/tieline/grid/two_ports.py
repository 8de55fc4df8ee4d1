"""One branch's electrical data, and the same data seen from its other end, on other bases, or in series."""

from typing import NamedTuple

from tieline.grid.model import Branches


class TwoPort(NamedTuple):
    """An ideal transformer at the from end, and then a pi section. On bases of 1 kV and 1 MVA it is in ohms."""

    ratio: complex
    impedance: complex
    from_shunt: complex
    to_shunt: complex

    @classmethod
    def of(cls, branches: Branches, row: int) -> "TwoPort":
        """A branch as it is entered."""
        return cls(*(complex(getattr(branches, name)[row]) for name in cls._fields))

    def put(self, branches: Branches, row: int) -> None:
        """Overwrite a branch's data."""
        for name, value in zip(self._fields, self, strict=True):
            getattr(branches, name)[row] = value

    def turned(self) -> "TwoPort":
        """Entered from its other end. The ratio moves across the pi section."""
        across = abs(self.ratio) ** 2
        return TwoPort(1 / self.ratio, self.impedance * across, self.to_shunt / across, self.from_shunt / across)

    def rebased(self, from_kv: float, to_kv: float, mva: float) -> "TwoPort":
        """The same branch where each base is so many times as large."""
        ohms = to_kv**2 / mva
        return TwoPort(
            self.ratio * to_kv / from_kv, self.impedance / ohms, self.from_shunt * ohms, self.to_shunt * ohms
        )

    def followed_by(self, other: "TwoPort") -> "TwoPort | None":
        """Both in series, without the node between them (Kron reduction). None if their impedances cancel."""
        across = abs(other.ratio) ** 2
        first, middle = self.impedance / across, self.to_shunt * across + other.from_shunt
        impedance = first + other.impedance + first * other.impedance * middle
        if abs(impedance) < 1e-3 * (abs(first) + abs(other.impedance)):
            return None
        return TwoPort(
            self.ratio * other.ratio,
            impedance,
            self.from_shunt * across + middle * other.impedance / impedance,
            other.to_shunt + middle * first / impedance,
        )

    def from_end_admittances(self) -> tuple[complex, complex]:
        """The current into the from end, per volt there and per volt at the to end."""
        series = 1 / self.impedance
        return (series + self.from_shunt) / abs(self.ratio) ** 2, -series / self.ratio.conjugate()
