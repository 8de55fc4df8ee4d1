"""Injections at buses that a closed switch joins: the model has one bus for them, whose injection is their sum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.arrays import Objects, rows_where
from tieline.errors import listed
from tieline.formats.problems import warn
from tieline.grid.model import Grid
from tieline.measurements.meters import CLEAR, Frame, MappedFrames, Measurements


def with_summed_parts(grid: Grid, measurements: Measurements, parts: Objects) -> tuple[Measurements, list[int]]:
    """One meter in place of those on a bus's parts, and which of the meters are left.

    Where a part with a load or generator has no meter, the bus's injection is unknown and none is left.
    """
    meters, groups = measurements.meters, dict[tuple[int, int], dict[str, list[int]]]()
    for meter in rows_where(parts != ""):
        groups.setdefault((meters.bus[meter], meters.types[meter]), {}).setdefault(parts[meter], []).append(meter)
    if not groups:
        return measurements, list(range(len(meters)))
    kept, ids, start = np.ones(len(meters), bool), meters.ids.copy(), next(iter(measurements.frames))
    sums, unmetered = list[list[list[int]]](), dict[str, None]()
    for (bus, _), metered in groups.items():
        injecting = grid.origin.merged[bus]
        if (missing := [name for name in injecting if name not in metered]) and not _is_total(
            metered, injecting, start
        ):
            unmetered |= dict.fromkeys(missing)
            kept[[meter for part in metered.values() for meter in part]] = False
        elif len(metered) > 1:
            sums.append(list(metered.values()))
    if unmetered:
        warn(
            f"bus {listed(list(unmetered))} has a load or generator and no meter, and is switched together with buses "
            f"that have one. Their injection is unknown, so meter {listed(ids[~kept].tolist())} is left out. "
            "If a reading is of all those buses, write total in a column called coupled, or add --read coupled=total."
        )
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

    if not kept.all():
        left = replace(replace(meters, ids=ids).take(kept), rows=np.arange(kept.sum()))
        measurements = Measurements(left, MappedFrames(measurements.frames, summed))
    return measurements, rows_where(kept)


def _is_total(metered: dict[str, list[int]], injecting: Sequence[str], frame: Frame) -> bool:
    """Power that is read at the one metered part, where nothing is connected, can only be that of the others."""
    (name, meters), *others = metered.items()
    return not others and name not in injecting and bool((abs(frame.values[meters]) > CLEAR * frame.stds[meters]).any())


def _mean(frame: Frame, meters: list[int]) -> tuple[float, float]:
    """The weighted mean of several readings of one quantity, and its variance."""
    read = [meter for meter in meters if not np.isnan(frame.values[meter])] or meters[:1]
    values, stds = frame.values[read], frame.stds[read]
    if len(read) == 1 or not stds.all():
        return float(values[stds.argmin()]), float(stds.min() ** 2)
    return float(np.average(values, weights=stds**-2)), float(1 / np.sum(stds**-2))
