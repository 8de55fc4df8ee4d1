"""A trained model and its file: a zip of NumPy arrays with a JSON header, and never a pickle.

The header is the first entry, `tieline-model`, with `format_version`, the bus labels, region names, period and options.
Each region's arrays are named after its position, and a bundle holds only those of its own region.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from tieline.arrays import Array, Bools, Codes, Floats, Ints, objects
from tieline.errors import InputError
from tieline.formats.files import PathLike, check_size, read_bytes, staged
from tieline.grid.model import Branches, Buses, Grid, Label
from tieline.grid.partition import Partition

FORMAT_VERSION = 1
_HEADER = "tieline-model"
# Only a scale for readings in MW, since there is no network to give it a meaning.
BASE_MVA = 100.0


@dataclass(frozen=True, eq=False)
class _Arrays:
    """Arrays that are stored, and handed to a node, under the names of their fields."""

    def packed(self, prefix: str) -> dict[str, Array]:
        return {f"{prefix}{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Array], prefix: str) -> Self:
        return cls(**{field.name: arrays[f"{prefix}{field.name}"] for field in fields(cls)})


@dataclass(frozen=True, eq=False)
class Predictor(_Arrays):
    """A region's next values, from the last few of its inputs: its channels, then the features that it receives.

    The factors of a polynomial term are positions among the inputs' latest values and then their changes from lag to
    lag, or -1 for none. They are held between `low` and `high`, the range that training saw.
    """

    intercept: Floats
    linear: Floats  # (channels, lags, inputs), the latest lag first
    noise: Floats  # the covariance of the error
    term_channel: Ints
    term_factors: Ints
    term_weight: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Layout(_Arrays):
    """A region's channels, its own first, and what it exchanges. A channel is one type of reading at one bus.

    Filters work on (reading - `mean`) / `scale`. Regions are named here by their positions.
    """

    bus: Ints  # the position in the whole model
    types: Codes
    owner: Ints  # another region for a channel in an overlap, whose readings that region passes on
    mean: Floats
    scale: Floats
    spread: Floats  # the covariance of the scaled history
    feature_from: Ints  # the sender of each feature that is an input
    feature_to: Ints  # the receiver of each feature that is sent
    feature_weights: Floats  # (features sent, channels)
    reading_to: Ints  # the receiver of each reading that is passed on
    reading_channel: Ints


@dataclass(frozen=True, eq=False)
class Region:
    """All that one region's filter needs."""

    layout: Layout
    linear: Predictor
    polynomial: Predictor

    def packed(self, prefix: str = "") -> dict[str, Array]:
        """Its arrays by name."""
        parts = {"layout": self.layout, "linear": self.linear, "polynomial": self.polynomial}
        return {key: array for name, part in parts.items() for key, array in part.packed(f"{prefix}{name}.").items()}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Array], prefix: str = "") -> Self:
        """The reverse of `packed`."""
        predictors = (Predictor.unpacked(arrays, f"{prefix}{name}.") for name in ("linear", "polynomial"))
        return cls(Layout.unpacked(arrays, f"{prefix}layout."), *predictors)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrainedModel(Grid):
    """What the learned filters take in place of a grid: buses, no branches, and each region's model."""

    partition: Partition
    regions: tuple[Region, ...]
    period: float  # seconds between the history's frames
    training: Mapping[str, Any]  # the options that it was trained with, for the record

    @classmethod
    def on(
        cls, grid: Grid, partition: Partition, regions: tuple[Region, ...], period: float, training: Mapping[str, Any]
    ) -> Self:
        """A model on the buses of a branchless grid."""
        parts = grid.base_mva, grid.buses, grid.branches
        return cls(*parts, partition=partition, regions=regions, period=period, training=training)

    def __repr__(self) -> str:
        return f"TrainedModel({len(self.buses)} buses, {len(self.regions)} regions)"


def branchless_grid(labels: list[Label], base_kv: Floats | None = None) -> Grid:
    """Buses of which nothing is known but their labels, and perhaps their base voltages."""
    buses = Buses.labelled(objects(labels), base_kv=np.zeros(len(labels)) if base_kv is None else base_kv)
    whole, number, closed = np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0, bool)
    return Grid(BASE_MVA, buses, Branches(whole, objects([]), whole, whole, number, number, number, number, closed))


def is_model_file(path: PathLike) -> bool:
    """Whether this is a trained model, whatever its name. One that is cut short counts."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(30 + len(_HEADER))
    except OSError:
        return False
    return start.startswith(b"PK") and start.endswith(_HEADER.encode())


def write_model(path: PathLike, model: TrainedModel) -> None:
    """Save a model. An older file of that name stays until the new one is whole."""
    header = {
        "format_version": FORMAT_VERSION,
        "buses": model.buses.labels.tolist(),
        "regions": model.partition.names,
        "period_seconds": model.period,
        "training": dict(model.training),
    }
    arrays: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= {"base_kv": model.buses.base_kv, "region_of_bus": model.partition.of_bus}
    for number, region in enumerate(model.regions):
        arrays |= region.packed(f"{number}.")
    with staged(Path(path).parent) as folder, (folder / Path(path).name).open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_model(path: PathLike) -> TrainedModel:
    """Read a model that `tieline train` wrote. It takes the place of a grid for mlr-kf, mpr-ekf and mpr-ukf."""
    if not is_model_file(path):
        cause = "not a trained model" if Path(path).exists() else "no such file"
        raise InputError(f"{path}: {cause}. A learned filter needs a model from `tieline train` in place of a grid.")
    content = read_bytes(path)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            check_size(path, sum(entry.file_size for entry in archive.zip.infolist()))
            arrays = dict(archive)
        header = json.loads(arrays[_HEADER].tobytes())
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} is from a later release. Upgrade Tieline.")
        return _model(header, arrays)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Run `tieline train` again.") from None


def _model(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> TrainedModel:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("a number is not finite")
    grid = branchless_grid(header["buses"], arrays["base_kv"])
    partition = Partition(tuple(header["regions"]), arrays["region_of_bus"])
    regions = tuple(Region.unpacked(arrays, f"{number}.") for number in range(len(partition.names)))
    for region in regions:
        layout = region.layout
        size, owned = len(layout.bus), partition.of_bus[layout.bus] == layout.owner
        if not (_fits(region.linear, layout) and _fits(region.polynomial, layout) and owned.all()):
            raise ValueError("its arrays do not fit together")
        if layout.spread.shape != (size, size) or layout.feature_weights.shape != (len(layout.feature_to), size):
            raise ValueError("its arrays do not fit together")
    return TrainedModel.on(grid, partition, regions, float(header["period_seconds"]), header["training"])


def _fits(predictor: Predictor, layout: Layout) -> bool:
    size, (rows, lags, inputs) = len(layout.bus), predictor.linear.shape
    in_range: Bools = (predictor.term_factors < lags * inputs).all(axis=1) & (predictor.term_channel < size)
    shapes = rows, inputs, predictor.noise.shape, predictor.low.shape
    return shapes == (size, size + len(layout.feature_from), (size, size), (lags * inputs,)) and bool(in_range.all())
