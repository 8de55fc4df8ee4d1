"""How each declared message looks in the released dialogue, which has only a kind and named arrays.

This is the one place that knows it. A field that is not listed here does not reach a released node, and arrives from
one at its default: what depends on it must ask for a capability.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, get_origin

import numpy as np

from tieline.analysis.islands import BEST_MERIT
from tieline.arrays import Array
from tieline.exchange.messages import DECLARED, shaped
from tieline_node.wire.declared import dtype_of

Arrays = Mapping[str, Array]
_BUS_ROWS, _METER_ROWS, _STOPPED = 2**24, 2**26, 1e9
_READINGS, _EMPTY, _FIRST_STANDING = range(3)

# Totals are one array: first the fields that are summed, and then the maxima. A minimum is negated.
_TOTALS = {
    "Opening": ("", "-max_backlog assessed_share"),
    "Pipelining": ("", "-frames_in_flight"),
    "Ready": ("", ""),
    "HeldFrames": ("", "-fewest"),
    "ReadingsSetAside": ("", "any"),
    "TopologyFlags": ("", "has_currents switched restarts"),
    "FrameChanges": ("cosines sines weights", "topology deviations weight_drift"),
    "AngleSums": ("cosines sines weights", ""),
    "Precision": ("", "-finest_std has_exact"),
    "StepTotals": ("cost products", "moved has_constraints"),
    "StepCheck": ("", "moved violation"),
    "DirectTotals": ("", "is_absurd"),
    "LargestStep": ("", "size"),
    "WildReadings": ("wild tested", ""),
    "ReadingsTakenBack": ("", "any"),
    "CurrentPhasors": ("", "any"),
    "DualityGap": ("total products", ""),
    "StepLimits": ("", "primal dual size"),
    "LateStepLimits": ("miss gain", "primal dual size"),
    "PriorTest": ("objective degrees_of_freedom", "remembers is_off"),
    "Remembers": ("", "any"),
    "InnovationTest": ("objective degrees_of_freedom", ""),
    "NoLocalEstimate": ("", "any"),
    "Interval": ("", "seconds"),
    "GraphChanges": ("", "topology deviations largest_variance largest_precision"),
    "BlockTotals": ("products", "distance gossiped means precisions size"),
}
# These have an array for each field.
_KINDS = {
    "BusSums": "border",
    "EdgeReadings": "edges",
    "EdgeBelief": "flood",
    "BorderStep": "step",
    "Beliefs": "beliefs",
    "Forcing": "forcing",
    "Observations": "observations",
    "Consensus": "consensus",
    "Features": "features",
}


class Form(NamedTuple):
    """`pack` gives a body's arrays, and `unpack` its fields. `kinds` are those that it may come under."""

    kinds: tuple[str, ...]
    pack: Callable[[Any], Arrays]
    unpack: Callable[[Arrays], Mapping[str, Any]]
    kind_of: Callable[[Any], str] | None = None  # if there are several


def form_of(name: str) -> Form:
    """Raises KeyError for a message that the released dialogue lacks."""
    if name in _TOTALS:
        return Form(("totals",), lambda body: _totals(*_listed(body)), lambda arrays: _unlisted(name, _numbers(arrays)))
    if name in _KINDS:
        return Form((_KINDS[name],), _by_field, lambda arrays: _fields(name, arrays))
    return _IRREGULAR[name]


def _totals(*parts: list[float]) -> Arrays:
    return {"totals": np.array([number for part in parts for number in part], float)}


def _numbers(arrays: Arrays, count: int = -1) -> list[float]:
    numbers: list[float] = shaped(arrays.get("totals"), count).astype(float).tolist()
    return numbers


def _listed(body: Any) -> list[list[float]]:
    """The sums and the maxima of some totals, or of none."""
    parts: list[list[float]] = [[], []]
    for part, names in zip(parts, _TOTALS[type(body).__name__] if body else ("", ""), strict=True):
        for name in names.split():
            value = getattr(body, name.lstrip("-"))
            part.extend(value if isinstance(value, list) else [-value if name[0] == "-" else value])
    return parts


def _unlisted(kind: str, numbers: list[float]) -> dict[str, Any]:
    """All lists in one message are equally long."""
    types = {name: annotation.__origin__ for name, annotation in DECLARED[kind].__annotations__.items()}
    fields: dict[str, Any] = {name: [] for name, held in types.items() if get_origin(held) is list}
    names = " ".join(_TOTALS[kind]).split()
    lists = sum(name in fields for name in names)
    length, extra = divmod(len(numbers) - len(names) + lists, lists) if lists else (0, len(numbers) - len(names))
    if extra or length < 0:
        raise ValueError(f"{len(numbers)} numbers make no {kind}")
    for signed in names:
        if (name := signed.lstrip("-")) in fields:
            fields[name], numbers = numbers[:length], numbers[length:]
        else:
            number, *numbers = numbers
            fields[name] = types[name](number if name == signed else -number)
    return fields


def _by_field(body: Any) -> dict[str, Array]:
    return {name: value for name, value in body._asdict().items() if isinstance(value, np.ndarray)}


def _fields(kind: str, arrays: Arrays) -> dict[str, Any]:
    dtypes = {name: dtype for name in DECLARED[kind]._fields if (dtype := dtype_of(kind, name))}
    return {name: arrays[name].astype(dtype) if name in arrays else None for name, dtype in dtypes.items()}


def _solve_totals(body: Any) -> Arrays:
    sums, maxima = _listed(body.totals)
    return _totals(sums, [body.left_out, body.decrement], maxima)


def _from_solve_totals(arrays: Arrays) -> dict[str, Any]:
    """Their number shows which totals ride on a solve."""
    numbers = _numbers(arrays)
    kind, maxima = {2: (None, 0), 3: ("DirectTotals", 1)}.get(len(numbers), ("StepTotals", 2))
    *sums, left_out, decrement = numbers[: len(numbers) - maxima]
    totals = kind and DECLARED[kind](**_unlisted(kind, sums + numbers[len(numbers) - maxima :]))
    return {"left_out": int(left_out), "decrement": decrement, "totals": totals}


def _pack_elimination(body: Any) -> Arrays:
    arrays = {"vector": body.vector, **_solve_totals(body)}
    if body.matrix is not None:
        arrays["matrix"] = body.matrix if body.matrix_low is None else body.matrix + 1j * body.matrix_low
        arrays["least_pivots"] = body.least_pivots
    return arrays


def _unpack_elimination(arrays: Arrays) -> dict[str, Any]:
    if "matrix" in arrays and np.iscomplexobj(arrays["matrix"]):
        arrays = {**arrays, "matrix": arrays["matrix"].real, "matrix_low": arrays["matrix"].imag}
    return _fields("Elimination", arrays) | _from_solve_totals(arrays)


def _pack_substitution(body: Any) -> Arrays:
    arrays = {"solution": body.solution, **_solve_totals(body)}
    return arrays if body.covariance is None else arrays | {"matrix": body.covariance}


def _unpack_substitution(arrays: Arrays) -> dict[str, Any]:
    renamed = {"covariance" if name == "matrix" else name: array for name, array in arrays.items()}
    return _fields("Substitution", renamed) | _from_solve_totals(arrays) | {"factored": False}


def _root_keys(body: Any) -> Array:
    return np.where(body.merit > 0, body.merit * float(_BUS_ROWS) + (_BUS_ROWS - 1 - body.id), 0.0)


def _from_root_keys(keys: Array) -> dict[str, Any]:
    merit, rest = np.divmod(keys.astype(np.int64), _BUS_ROWS)
    return {"merit": merit, "model": np.zeros_like(merit), "id": _BUS_ROWS - 1 - rest}


_MARKS = ("live", "has_vm", "fed", "synchronized", "has_va", "remembered")


def _components(first: Array | None, *columns: Array) -> Arrays:
    return {"totals": np.column_stack(columns).astype(float)} | ({} if first is None else {"first": first})


def _first(arrays: Arrays) -> dict[str, Any]:
    return {"first": arrays["first"].astype(np.int64) if "first" in arrays else None}


def _pack_marks(body: Any) -> Arrays:
    return _components(body.first, 0 * body.merit, _root_keys(body), *(getattr(body, name) for name in _MARKS))


def _unpack_marks(arrays: Arrays) -> dict[str, Any]:
    _, keys, *marks = shaped(arrays.get("totals"), -1, 2 + len(_MARKS)).T
    root = _from_root_keys(keys)
    referenced = (root["merit"] >= BEST_MERIT) | (root["merit"] % 4 >= 2)
    return root | {"referenced": referenced} | dict(zip(_MARKS, np.array(marks) > 0, strict=True)) | _first(arrays)


def _pack_worst(body: Any) -> Arrays:
    key = body.rounded_score * _METER_ROWS + (_METER_ROWS - 1 - body.id) if body.rounded_score >= 0 else 0
    return _totals([body.tested, key, body.score])


def _unpack_worst(arrays: Arrays) -> dict[str, Any]:
    tested, key, score = _numbers(arrays, 3)
    rounded, rest = divmod(int(key), _METER_ROWS)
    return {"tested": int(tested), "score": score, "rounded_score": rounded, "model": 0, "id": _METER_ROWS - 1 - rest}


def _unpack_switches(arrays: Arrays) -> dict[str, Any]:
    columns = (np.array(_numbers(arrays)) > 0).reshape(-1, 4).T.tolist()
    return dict(zip(DECLARED["TieSwitches"]._fields, columns, strict=True))


def _pack_horizon(body: Any) -> Arrays:
    news = {} if body.switch_age is None else {"switch_age": np.array([body.switch_age])}
    return _by_field(body.estimates) | _by_field(body) | news


def _unpack_horizon(arrays: Arrays) -> dict[str, Any]:
    kind = "WindowBorder" if "stamps" in arrays else "FrameBorder"
    age = int(shaped(arrays["switch_age"], 1)[0]) if "switch_age" in arrays else None
    return _fields("HorizonBorder", arrays) | {"estimates": DECLARED[kind](**_fields(kind, arrays)), "switch_age": age}


def _pack_gossip(body: Any) -> Arrays:
    return _by_field(body) | {"calm": np.array([body.phase, _STOPPED if body.stopped else body.calm], float)}


def _unpack_gossip(arrays: Arrays) -> dict[str, Any]:
    phase, calm = shaped(arrays.get("calm"), 2).tolist()
    stopped = calm >= _STOPPED
    return _fields("GossipBeliefs", arrays) | {"phase": phase, "calm": 0 if stopped else int(calm), "stopped": stopped}


def _pack_offers(body: Any) -> Arrays:
    frames = np.column_stack([body.areas, np.where(body.has_readings, _READINGS, _EMPTY), body.times])
    standings = np.column_stack([body.members, body.standings + _FIRST_STANDING, body.last_times])
    return {"offers": np.concatenate([frames, standings]).astype(np.int64)}


def _unpack_offers(arrays: Arrays) -> dict[str, Any]:
    area, what, time = shaped(arrays.get("offers"), -1, 3).astype(np.int64, casting="safe").T
    is_frame = what < _FIRST_STANDING
    frames = {"areas": area[is_frame], "times": time[is_frame], "has_readings": what[is_frame] == _READINGS}
    rest = ~is_frame
    return frames | {"members": area[rest], "standings": what[rest] - _FIRST_STANDING, "last_times": time[rest]}


def _two_rows(kind: str, released_kind: str, name: str) -> Form:
    def unpack(arrays: Arrays) -> dict[str, Any]:
        return dict(zip(DECLARED[kind]._fields, shaped(arrays.get(name), 2, -1).astype(float), strict=True))

    return Form((released_kind,), lambda body: {name: np.stack(body)}, unpack)


_SOLVE = ("solve", "factor")
_IRREGULAR = {
    "Hello": Form(("hello",), lambda _: {}, lambda _: {}),
    "FrameOffers": Form(("frames",), _pack_offers, _unpack_offers),
    "TieSwitches": Form(("totals",), lambda body: {"totals": np.array(body, float).T.ravel()}, _unpack_switches),
    "ComponentSums": Form(
        ("components",),
        lambda body: _components(body.first, body.sums),
        lambda arrays: {"sums": shaped(arrays.get("totals"), -1, 1).astype(float).ravel()} | _first(arrays),
    ),
    "IslandMarks": Form(("components",), _pack_marks, _unpack_marks),
    "DriftingIslands": Form(
        ("union",),
        lambda body: {"numbers": _root_keys(body)},
        lambda arrays: _from_root_keys(shaped(arrays.get("numbers"), -1)),
    ),
    "Elimination": Form(_SOLVE, _pack_elimination, _unpack_elimination, lambda body: _SOLVE[body.matrix is not None]),
    "Substitution": Form(_SOLVE, _pack_substitution, _unpack_substitution, lambda body: _SOLVE[body.factored]),
    "SeparatorCovariance": Form(
        ("covariance",),
        lambda body: {"matrix": body.covariance},
        lambda arrays: {"covariance": shaped(arrays.get("matrix"), -1, 2, 2).astype(float)},
    ),
    "WorstReading": Form(("totals",), _pack_worst, _unpack_worst),
    "HorizonBorder": Form(("border",), _pack_horizon, _unpack_horizon),
    "GossipBeliefs": Form(("gossip",), _pack_gossip, _unpack_gossip),
    "SharedInformation": _two_rows("SharedInformation", "beliefs", "sums"),
    "OverlapReadings": _two_rows("OverlapReadings", "overlap", "readings"),
}
