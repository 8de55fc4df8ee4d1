"""From a history to a trained model."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, rows_where
from tieline.errors import InputError
from tieline.formats.trained_model import Region, TrainedModel
from tieline.grid.partition import Partition
from tieline_orchestrator.training.history import History
from tieline_orchestrator.training.options import Options, Sharing
from tieline_orchestrator.training.regions import balanced_regions, borrowed_buses, bus_points
from tieline_orchestrator.training.regression import Regression
from tieline_orchestrator.training.sharing import Arrangement
from tieline_orchestrator.training.stability import stable_fits

# A filter keeps a dense covariance of channels times lags.
LARGEST_STATE = 3000


class Trained(NamedTuple):
    """A model, the spectral radius of each region's, and what the user should know."""

    model: TrainedModel
    growth: list[float]
    notes: list[str]


def train(history: History, areas: int | Partition, options: Options, coordinates: Floats | None = None) -> Trained:
    """Choose the regions unless they are given, and fit each one's linear and polynomial model."""
    overlapping = options.sharing == Sharing.OVERLAP
    points = bus_points(history, coordinates)
    partition = balanced_regions(points, areas, options.seed, fuzzy=overlapping) if isinstance(areas, int) else areas
    windows = history.windows(options.lags)
    _check(history, partition, options, len(windows))
    borrowed = borrowed_buses(points, partition, options.overlap) if overlapping else None
    arrangement = Arrangement(history, partition, options.sharing, borrowed)
    regressions = []
    for region, channels in enumerate(arrangement.channels):
        allowed = np.equal.outer(history.bus[channels], history.bus[channels]) if options.per_bus else None
        regressions.append(Regression(arrangement.inputs(region), history.noise[channels], windows, options, allowed))
    linear = stable_fits(arrangement, [fit.linear for fit in regressions], partition.names, [0] * len(regressions))
    polynomial = stable_fits(arrangement, [fit.polynomial for fit in regressions], partition.names, linear.rungs)
    radii = np.maximum(linear.radii, polynomial.radii).tolist()
    notes = [*history.notes, *linear.notes("linear"), *polynomial.notes("polynomial")]
    regions = tuple(
        Region(
            arrangement.layout(region),
            fit.measured(linear.predictors[region]),
            fit.measured(polynomial.predictors[region]),
        )
        for region, fit in enumerate(regressions)
    )
    record = asdict(options) | {"frames": len(history.values)}
    return Trained(TrainedModel.on(history.grid, partition, regions, history.period, record), radii, notes)


def _check(history: History, partition: Partition, options: Options, samples: int) -> None:
    if options.per_bus and options.sharing != Sharing.NONE:
        raise InputError("With --per-bus a bus sees only its own past. Leave out --share.")
    if samples < (needed := 3 * (options.terms + options.lags)):
        raise InputError(
            f"The history has {samples} frames that follow {options.lags} others at steps of {history.period:g} s, "
            f"and needs at least {needed}. Give a longer one, or lower --terms or --lags."
        )
    sizes = np.bincount(partition.of_bus[history.bus], minlength=len(partition.names))
    for region in rows_where(sizes == 0):
        raise InputError(f"Area {partition.names[region]} has no readings at buses to learn from. Use fewer areas.")
    for region in rows_where(sizes * options.lags > LARGEST_STATE):
        raise InputError(
            f"Area {partition.names[region]} has {sizes[region]} channels with {options.lags} lags each, and a filter "
            f"holds at most {LARGEST_STATE} states. Use more areas or fewer lags."
        )
