"""From two accounts of a border to the one set of numbers that both sides use. Each works it out alike."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from tieline.errors import listed
from tieline.grid.two_ports import TwoPort
from tieline.joining.own_area import BorderData

# Beyond these, both sides warn. A ratio's error moves more power than an impedance's.
_DIFFERS, _RATIO_DIFFERS, _SHIFT_DIFFERS_DEG = 0.01, 0.001, 0.05
# Beyond these, it is not the same line: more than a tap changer's range, or than two names for one voltage level.
_IMPEDANCE_FACTOR, _RATIO_FACTOR, _LEVEL_FACTOR, _SHIFT_DEG = 2.0, 1.2, 1.25, 10.0
_SMALLEST, _LARGEST = 1e-30, 1e30


class RefusedBorderError(Exception):
    """The two accounts cannot be of one line. The text says why, with both values."""


class End(NamedTuple):
    """One end of a tie line: its owner's id for that bus, and the voltage that its owner calls 1 pu."""

    id: int
    kv: float


@dataclass(frozen=True)
class Agreement:
    """A tie line as one of its sides sees it, from that side's end and in ohms."""

    line: TwoPort
    closed: bool
    near: End
    far: End
    outer_kv: float  # 1 pu at the outer bus of this side's own file
    node_owner: str | None = None  # where a boundary node stays a bus; the tie line is then the other side's half
    warnings: tuple[str, ...] = ()


class _Side(NamedTuple):
    area: str
    data: BorderData
    line: TwoPort
    near_kv: float
    far_kv: float


def agree(name: str, ours: BorderData, their_name: str, theirs: BorderData) -> Agreement:
    """Our view of the agreed tie line. Raises `RefusedBorderError`."""
    us, them = _side(name, ours, theirs), _side(their_name, theirs, ours)
    first, second = (us, them) if name < their_name else (them, us)
    if ours.is_half != theirs.is_half:
        half, whole = (first, second) if first.data.is_half else (second, first)
        raise RefusedBorderError(f"it is a boundary node in {half.area} and a whole tie line in {whole.area}")
    warnings = list(_assumed_bases(first, second))
    if ours.is_half:
        _check_level("its boundary node", first.area, first.far_kv, second.area, second.far_kv)
        line = first.line.followed_by(second.line.turned())
        if line is None or any(map(_needs_node, (ours, theirs))):
            return _at_node(us, them, second if _owns_node(second, first) else first, tuple(warnings))
    else:
        line = _same_line(first, second)
        warnings += _differences(first, second)
    near, far = End(ours.terminal, us.near_kv), End(theirs.terminal, them.near_kv)
    closed = ours.closed and theirs.closed
    return Agreement(line if us is first else line.turned(), closed, near, far, us.far_kv, warnings=tuple(warnings))


def _side(area: str, data: BorderData, other: BorderData) -> _Side:
    """A base voltage that one file lacks is taken from the other."""
    sizes = (data.ratio, abs(data.two_port.impedance), data.near_kv or 1, data.far_kv or 1)
    if not all(_SMALLEST < size < _LARGEST for size in sizes) or max(map(abs, data.two_port)) > _LARGEST:
        raise RefusedBorderError(f"its impedance, ratio or voltage in {area} is not that of any line")
    if data.is_half:
        far_kv = data.far_kv or other.far_kv or 1
        near_kv = data.near_kv or far_kv
    else:
        far_kv, near_kv = data.far_kv or other.near_kv or 1, data.near_kv or other.far_kv or 1
    line = data.two_port.rebased((data.near_kv or 1) / near_kv, (data.far_kv or 1) / far_kv, 1)
    return _Side(area, data, line, near_kv, far_kv)


def _assumed_bases(*sides: _Side) -> Iterator[str]:
    for side in sides:
        if not side.data.near_kv and side.near_kv != 1:
            yield (
                f"Border {side.data.name}: the file of {side.area} has no base voltage there, "
                f"so its per unit is taken to be on {side.near_kv:g} kV."
            )


def _needs_node(half: BorderData) -> bool:
    """Whether one line could not stand for both halves: they are metered at the node, or can be open one by one."""
    return half.has_node_meters or half.has_switch or not half.closed


def _owns_node(second: _Side, first: _Side) -> bool:
    return second.data.has_node_meters and not first.data.has_node_meters


def _at_node(us: _Side, them: _Side, owner: _Side, warnings: tuple[str, ...]) -> Agreement:
    node = End(owner.data.node, owner.far_kv)
    if owner is us:
        line, closed, near, far = them.line.turned(), them.data.closed, node, End(them.data.terminal, them.near_kv)
    else:
        line, closed, near, far = us.line, us.data.closed, End(us.data.terminal, us.near_kv), node
    return Agreement(line, closed, near, far, us.far_kv, owner.area, warnings)


def _factor(one: float, other: float) -> float:
    return max(one, other) / min(one, other)


def _check_level(place: str, name: str, kv: float, other_name: str, other_kv: float) -> None:
    if _factor(kv, other_kv) > _LEVEL_FACTOR:
        raise RefusedBorderError(f"{place} is at {kv:g} kV in {name} and at {other_kv:g} kV in {other_name}")


def _same_line(first: _Side, second: _Side) -> TwoPort:
    """The mean of the two accounts."""
    one, other = first.line, second.line.turned()
    _check_level(f"its end in {first.area}", first.area, first.near_kv, second.area, second.far_kv)
    _check_level(f"its end in {second.area}", first.area, first.far_kv, second.area, second.near_kv)
    ohms, unit, _ = _units(first, second)
    both = _Both(first.area, second.area)
    smaller, turn = min(abs(one.impedance), abs(other.impedance)), other.ratio / one.ratio
    if abs(one.impedance - other.impedance) > (_IMPEDANCE_FACTOR - 1) * smaller:
        raise RefusedBorderError(both.text("impedance", one.impedance * ohms, other.impedance * ohms, unit))
    if _factor(abs(turn), 1) > _RATIO_FACTOR:
        raise RefusedBorderError(both.text("ratio", abs(one.ratio), abs(other.ratio)))
    if abs(_degrees(turn)) > _SHIFT_DEG:
        raise RefusedBorderError(both.text("phase shift", _degrees(one.ratio), _degrees(other.ratio), "degrees"))
    return TwoPort(one.ratio * cmath.sqrt(turn), *((a + b) / 2 for a, b in zip(one[1:], other[1:], strict=True)))


def _degrees(ratio: complex) -> float:
    return math.degrees(cmath.phase(ratio)) + 0.0


def _units(first: _Side, second: _Side) -> tuple[float, str, str]:
    """The factor and the names with which impedances and admittances are shown."""
    if first.data.far_kv or second.data.near_kv:
        return 1, "ohm", "S"
    return 100, "pu on 100 MVA", "pu on 100 MVA"


class _Both(NamedTuple):
    first: str
    second: str

    def text(self, what: str, one: complex, other: complex, unit: str = "") -> str:
        values = [f"{value:.5g} {unit}".strip() for value in (one, other)]
        return f"its {what} is {values[0]} in {self.first} and {values[1]} in {self.second}"


def _differences(first: _Side, second: _Side) -> Iterator[str]:
    one, other, both = first.line, second.line.turned(), _Both(first.area, second.area)
    ohms, ohm, siemens = _units(first, second)
    size, found = abs(one.impedance), list[str]()

    def compare(what: str, ours: float, theirs: float, scale: float, unit: str, negligible: float) -> bool:
        differs = abs(ours - theirs) > max(_DIFFERS * min(abs(ours), abs(theirs)), negligible)
        found.extend([both.text(what, ours * scale + 0.0, theirs * scale + 0.0, unit)] * differs)
        return differs

    compare("resistance", one.impedance.real, other.impedance.real, ohms, ohm, 1e-6 * size)
    compare("reactance", one.impedance.imag, other.impedance.imag, ohms, ohm, 1e-6 * size)
    for what, part in (("conductance", "real"), ("charging", "imag")):
        totals = (getattr(line.from_shunt + line.to_shunt, part) for line in (one, other))
        if not compare(what, next(totals), next(totals), 1 / ohms, siemens, 1e-9 / size):
            ends = getattr(one.from_shunt, part), getattr(other.from_shunt, part)
            compare(f"{what} at the end in {first.area}", *ends, 1 / ohms, siemens, 1e-9 / size)
    if _factor(abs(one.ratio), abs(other.ratio)) > 1 + _RATIO_DIFFERS:
        found.append(both.text("ratio", abs(one.ratio), abs(other.ratio)))
    if abs(_degrees(other.ratio / one.ratio)) > _SHIFT_DIFFERS_DEG:
        found.append(both.text("phase shift", _degrees(one.ratio), _degrees(other.ratio), "degrees"))
    if found:
        yield f"Border {first.data.name}: {'; '.join(found)}. Both use the mean."
    if first.data.closed != second.data.closed:
        states = [f"{'closed' if side.data.closed else 'open'} in {side.area}" for side in (first, second)]
        yield f"Border {first.data.name} is {listed(states)}. Both take it as open, unless a switch reading closes it."
