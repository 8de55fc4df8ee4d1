"""What a simulation is asked to let happen: switching, a grid that differs from its file, and wrong meters."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tieline.errors import InputError, listed
from tieline.formats.tables.elements import Elements
from tieline.formats.tables.labels import Labels, loose
from tieline.grid.model import Grid, parse_label
from tieline.measurements.meters import MeterType
from tieline.model_errors import POSITION, FindingKind
from tieline.stations.operation import Move
from tieline_orchestrator.simulation.bad_meters import bad_meter
from tieline_orchestrator.simulation.meter_plans import MeterPlan

ANGLES = MeterType.VA, MeterType.IA
FORMS: dict[str, str] = {
    FindingKind.SWITCH: "switch:BRANCH",
    FindingKind.TAP: "tap:BRANCH:PERCENT",
    FindingKind.IMPEDANCE: "impedance:BRANCH:PERCENT",
    FindingKind.BUS_SPLIT: "bus-split:BUS:BRANCH,BRANCH",
    FindingKind.ANGLE_OFFSET: "angle-offset:BUS:DEGREES",
    FindingKind.BIAS: "bias:METER:DEVIATIONS",
    POSITION: "position:CHANGER:STEPS",
}


class Mistake(NamedTuple):
    """From a frame on, the truth differs from the file."""

    kind: str  # a key of `FORMS`
    at: int  # the branch, the bus or the meter
    size: float = 0.0  # in the unit of its form
    section: tuple[int, ...] = ()  # the branches that leave a split bus, with nothing else on their part
    frame: int = 0


class Operation(NamedTuple):
    """From a frame on, a switch or a changer has moved, and its meters say so."""

    move: Move
    frame: int = 0


def _timed(option: str, text: str, frames: int | None) -> tuple[str, int]:
    """What stands before @FRAME, and the frame, in a scenario of so many frames or one without end."""
    form, at_sign, frame = text.rpartition("@")
    if not (at_sign and frame.isdecimal()):
        return text, 0
    if frames is not None and int(frame) >= frames:
        raise InputError(f"{option} {text}: the frames are 0 to {frames - 1}.")
    return form, int(frame)


def parse_operation(grid: Grid, plan: MeterPlan, text: str, frames: int | None) -> Operation:
    """SWITCH:open, SWITCH:closed or CHANGER:POSITION, perhaps with @FRAME after it."""
    form, frame = _timed("--operate", text, frames)
    element, _, word = form.rpartition(":")
    try:
        if word not in ("open", "closed"):
            value, meter = float(word), _changer(grid, plan, element)
            check_position(grid, plan, meter, value)
            return Operation(Move(meter=meter, value=value), frame)
        if (branch := _branch(grid, element)) not in plan.meters.branch[plan.meters.types == MeterType.STATUS]:
            raise InputError(f"no meter reads the status of {element}. Add one, or use --mistake switch:{element}.")
        return Operation(Move(branch, value=float(word == "closed")), frame)
    except InputError as error:
        raise InputError(f"--operate {text}: {error}") from None
    except ValueError:
        raise InputError(f"--operate {text}: write it as SWITCH:open, SWITCH:closed or CHANGER:POSITION.") from None


def check_position(grid: Grid, plan: MeterPlan, meter: int, value: float) -> None:
    """Refuse one that is not in the table of the meter's changer."""
    if fault := Elements(grid).fault_of(plan.meters.elements[meter], value):
        raise InputError(fault)


def _changer(grid: Grid, plan: MeterPlan, text: str) -> int:
    """The last meter on a tap changer or shunt, which is named as in a table or by its branch's row."""
    meters, is_tap = plan.meters, plan.meters.types == MeterType.TAP
    if not is_tap.any():
        raise InputError("no meter reads a position. Use --meters stations, or a table with a tap.")
    name = text
    with suppress(LookupError):
        name = Elements(grid).spot(MeterType.TAP, text, "", None, is_angle=False).element
    is_on_row = np.append(grid.branches.numbers.astype(str) == text, False)[meters.branch]
    found = np.flatnonzero(is_tap & ((meters.elements == name) | is_on_row))
    if len(set(meters.elements[found])) != 1:
        raise InputError(f"{text!r} is not one of the changers that are read: {listed(list(meters.elements[is_tap]))}.")
    return int(found[-1])


def parse_mistake(grid: Grid, plan: MeterPlan, text: str, frames: int | None) -> Mistake:
    """One of the `FORMS`, perhaps with @FRAME after it."""
    form, frame = _timed("--mistake", text, frames)
    word, _, rest = form.partition(":")
    if word not in FORMS:
        raise InputError(f"--mistake {text}: the forms are {listed(list(FORMS.values()))}, perhaps with @FRAME.")
    try:
        return _parsed(grid, plan, word, rest)._replace(frame=frame)
    except InputError as error:
        raise InputError(f"--mistake {text}: {str(error).removeprefix('--bad-meter: ')}") from None
    except ValueError:
        raise InputError(f"--mistake {text}: write it as {FORMS[word]}.") from None


def _parsed(grid: Grid, plan: MeterPlan, kind: str, rest: str) -> Mistake:
    if kind == FindingKind.SWITCH:
        return Mistake(kind, _branch(grid, rest))
    element, last = rest.rsplit(":", 1)
    if kind == FindingKind.BUS_SPLIT:
        bus, section = (
            grid.bus_index.get(parse_label(element), -1),
            tuple(_branch(grid, one) for one in last.split(",")),
        )
        if not (grid.branches.ends()[list(section)] == bus).any(axis=1).all():
            raise InputError(f"not all of those branches end at a bus {element}.")
        return Mistake(kind, bus, section=section)
    if not math.isfinite(size := float(last)) or (size <= -100 and kind in (FindingKind.TAP, FindingKind.IMPEDANCE)):
        raise ValueError
    if kind == POSITION:
        return Mistake(kind, _changer(grid, plan, element), size)
    if kind == FindingKind.BIAS:
        return Mistake(kind, bad_meter(plan, element, size).meter, size)
    if kind != FindingKind.ANGLE_OFFSET:
        return Mistake(kind, _branch(grid, element), size)
    if (bus := grid.bus_index.get(parse_label(element), -1)) not in plan.meters.bus[plan.meters.of_type(*ANGLES)]:
        raise InputError(f"no angle is read at a bus {element}.")
    return Mistake(kind, bus, size)


def _branch(grid: Grid, text: str) -> int:
    found = np.flatnonzero((grid.branches.numbers.astype(str) == text) | ((grid.branches.names == text) & bool(text)))
    if not len(found):
        found = np.array(Labels(grid).named.get(loose(text), []))
    if len(found) != 1:
        cure = " A substation's switches come with --meters stations." * (grid.equipment is None)
        raise InputError(f"{text!r} is not the row or the name of one branch.{cure}")
    return int(found[0])
