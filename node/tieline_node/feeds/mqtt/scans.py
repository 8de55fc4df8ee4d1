"""A scan as JSON."""

import math
from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, FailFast, ValidationError

from tieline.errors import printable
from tieline_node.feeds.scada import LARGEST_SCAN, Sent

_EXPECTED = {
    "id": "a meter's id",
    "value": "a number, true, false or null",
    "std": "a number",
    "quality": "a word such as good or invalid",
    "time": "a time with its zone, such as 2026-03-02T08:00:00Z, or seconds since 1970",
    "format_version": "1",
    "readings": "a list",
}


class _Strict(BaseModel):
    # A misspelled `quality` or `time` must not pass for an absent one.
    model_config = ConfigDict(strict=True, extra="forbid")


class _Reading(_Strict):
    id: str | int
    value: float | bool | None
    std: float | None = None
    quality: str | None = None


class _Scan(_Strict):
    format_version: Literal[1] = 1
    time: float | str | None = None
    readings: Annotated[list[_Reading], FailFast()]


def decode_json_scan(data: bytes, *, retained: bool = False) -> Sent:
    """Raises ValueError for anything else. One that the broker `retained` may be of any age, unless it has a time."""
    if len(data) > LARGEST_SCAN:
        raise ValueError(f"it is larger than {LARGEST_SCAN >> 20} MiB")
    try:
        scan = _Scan.model_validate_json(data.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        raise ValueError(_fault(error)) from None
    time, readings = _seconds(scan.time) if isinstance(scan.time, str) else scan.time, scan.readings
    return Sent(
        0.0 if time is None and retained else time,
        [str(one.id) for one in readings],
        [math.nan if one.value is None else one.value for one in readings],
        [math.nan if one.std is None else one.std for one in readings],
        [one.quality or "" for one in readings],
    )


def _seconds(text: str) -> float:
    try:
        if (time := datetime.fromisoformat(text)).tzinfo:
            return time.timestamp()
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"time must be {_EXPECTED['time']}")


def _fault(error: ValidationError) -> str:
    fault = error.errors(include_url=False, include_input=False)[0]
    if fault["type"] == "json_invalid":
        return f"it is not JSON ({fault['msg'].removeprefix('Invalid JSON: ')})"
    path, place = list(fault["loc"]), ""
    if path[:1] == ["readings"] and len(path) > 1:
        path, place = path[2:], f" in reading {int(path[1]) + 1}"
    if not path:
        return f"an object is expected{place}"
    name = printable(str(path[0])[:40])
    if fault["type"] == "extra_forbidden":
        return f"the key {name!r}{place} is not known"
    return f"{name}{place} " + ("is missing" if fault["type"] == "missing" else f"must be {_EXPECTED[name]}")
