"""Gross errors that stay on chosen meters."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from tieline.errors import InputError
from tieline_node.feeds.channel_map import MeterIndex
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.scenario import Sample


class BadMeter(NamedTuple):
    """From a frame on, a meter reads too high."""

    meter: int
    size: float  # in deviations
    frame: int = 0


def bad_meter(plan: MeterPlan, name: str, size: float, frame: int = 0) -> BadMeter:
    """A gross error on the meter with this id."""
    try:
        meter = MeterIndex(plan.meters).row(name)
    except InputError as error:
        raise InputError(f"--bad-meter: {error}") from None
    if not plan.stds[meter]:
        raise InputError(f"--bad-meter: meter {name} has no deviation, which is what a gross error is sized by.")
    return BadMeter(meter, size, frame)


def spoiled(sample: Sample, frame: float, bad_meters: Iterable[BadMeter]) -> Sample:
    """A sample with the errors that have begun by its frame."""
    sizes = {bad.meter: bad.size for bad in bad_meters if bad.frame <= frame}
    if not any(sizes.values()):
        return sample
    values = sample.frame.values.copy()
    for meter, size in sizes.items():
        values[meter] += size * sample.frame.stds[meter]
    gross = [*sample.gross, *(meter for meter, size in sizes.items() if size and meter not in sample.gross)]
    return sample._replace(frame=replace(sample.frame, values=values), gross=gross)
