"""Injections at buses that a closed switch joins: the model has one bus for them, whose injection is their sum."""

from dataclasses import replace

import numpy as np

from tieline.arrays import Objects, rows_where
from tieline.errors import listed
from tieline.formats.problems import warn
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame, MappedFrames, Measurements


def with_summed_parts(grid: Grid, measurements: Measurements, parts: Objects) -> tuple[Measurements, list[int]]:
    """One meter in place of those on a bus's parts, and which of the meters are left."""
    meters, groups = measurements.meters, dict[tuple[int, int], dict[str, list[int]]]()
    for meter in rows_where(parts != ""):
        groups.setdefault((meters.bus[meter], meters.types[meter]), {}).setdefault(parts[meter], []).append(meter)
    short = {
        name: None
        for (bus, _), metered in groups.items()
        if list(metered) != [str(grid.buses.labels[bus])]
        for name in grid.origin.merged[bus]
        if name not in metered
    }
    if short:
        warn(
            f"bus {listed(list(short))} has a load or generator and no meter, and is switched together with buses "
            "that have one. Their readings are taken as the injection of all."
        )
    sums = [list(metered.values()) for metered in groups.values() if len(metered) > 1]
    kept, ids = np.ones(len(meters), bool), meters.ids.copy()
    for members in sums:
        first, *others = (meter for part in members for meter in part)
        kept[others], ids[first] = False, "+".join(ids[[first, *others]])

    def summed(frame: Frame) -> Frame:
        values, stds = frame.values.copy(), frame.stds.copy()
        for members in sums:
            means, variances = zip(*(_mean(frame, part) for part in members), strict=True)
            values[members[0][0]], stds[members[0][0]] = sum(means), np.sqrt(sum(variances))
        own_ids = None if frame.ids is None else np.where(ids == meters.ids, frame.ids, ids)[kept]
        return Frame(values[kept], stds[kept], frame.time, own_ids)

    if sums:
        left = replace(replace(meters, ids=ids).take(kept), rows=np.arange(kept.sum()))
        measurements = Measurements(left, MappedFrames(measurements.frames, summed))
    return measurements, rows_where(kept)


def _mean(frame: Frame, meters: list[int]) -> tuple[float, float]:
    """The weighted mean of several readings of one quantity, and its variance."""
    read = [meter for meter in meters if not np.isnan(frame.values[meter])] or meters[:1]
    values, stds = frame.values[read], frame.stds[read]
    if len(read) == 1 or not stds.all():
        return float(values[stds.argmin()]), float(stds.min() ** 2)
    return float(np.average(values, weights=stds**-2)), float(1 / np.sum(stds**-2))
