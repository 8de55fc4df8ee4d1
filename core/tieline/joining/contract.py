"""What all operators of a group must have in common."""

import json
import math
from typing import NamedTuple

from tieline.estimators.base import Settings
from tieline.estimators.registry import ALGORITHMS, Algorithm
from tieline.exchange.messages import declared


@declared
class Setting(NamedTuple):
    """One of the algorithm's settings, with its value in JSON."""

    name: str
    value: str


@declared
class Contract(NamedTuple):
    """Settings at their defaults are left out, so that a later release may add some."""

    algorithm: str
    settings: tuple[Setting, ...]
    period: float  # seconds between frames; 0 in a replay
    reference: str  # the area whose reference bus counts; empty for the one whose name sorts first

    @classmethod
    def of(cls, algorithm: Algorithm, settings: Settings, period: float = 0.0, reference: str = "") -> "Contract":
        """An operator's side of it."""
        shared = settings.model_dump(
            mode="json", exclude_defaults=True, exclude=set(algorithm.estimator.private_settings)
        )
        pairs = tuple(Setting(name, json.dumps(value)) for name, value in sorted(shared.items()))
        return cls(algorithm.name, pairs, period, reference)

    def differences(self, theirs: "Contract", name: str, their_name: str) -> list[str]:
        """Each term in which a neighbour's differs, with both values."""
        terms = [("algorithm", self.algorithm, theirs.algorithm)]
        if self.algorithm == theirs.algorithm:
            ours, others = dict(self.settings), dict(theirs.settings)
            for key in sorted({*ours, *others}):
                default = self._default(key)
                terms.append((f"setting {key}", ours.get(key, default), others.get(key, default)))
        if not math.isclose(self.period, theirs.period, rel_tol=1e-9):
            terms.append(("period", _period_text(self.period), _period_text(theirs.period)))
        terms.append(("reference area", self.reference or "not named", theirs.reference or "not named"))
        return [
            f"the {what} is {one} in {name} and {other} in {their_name}" for what, one, other in terms if one != other
        ]

    def _default(self, key: str) -> str:
        field = ALGORITHMS[self.algorithm].estimator.settings_type.model_fields.get(key)
        return "unknown" if field is None else json.dumps(field.default, default=str)


def _period_text(period: float) -> str:
    return f"{period:.10g} s" if period else "that of a replay"
