"""From a stream's channels to an area's meters, in per unit and radians."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats
from tieline.calls import bound
from tieline.errors import InputError, listed
from tieline.measurements.meters import MeterType
from tieline_node.feeds import kernels
from tieline_node.feeds.c37118.configuration import Configuration
from tieline_node.feeds.c37118.data import Data, Status
from tieline_node.feeds.channel_map import ANGLES, phasor_base
from tieline_node.feeds.config import Channel
from tieline_node.feeds.held import LARGEST_READING

# The status word's code for an error that may reach a millisecond, which is 20 degrees.
_POOR_TIME = 5 << 6
_OTHER_SEQUENCES = {0: "zero", 2: "negative"}


class Sort(IntEnum):
    """What a channel carries."""

    VOLTAGE = 0
    CURRENT = 1
    ANALOG = 2
    DIGITAL = 3


class Source(NamedTuple):
    """One channel of a stream."""

    block: int  # the PMU's position in the stream
    number: int  # among that PMU's channels, from 1
    name: str
    sort: Sort
    position: int  # among the stream's phasors, analogs or digital bits
    in_use: bool = True
    component: int | None = None  # a phasor's, if the configuration says


_FITS = {
    Sort.VOLTAGE: (MeterType.VM, MeterType.VA),
    Sort.CURRENT: (MeterType.IM, MeterType.IA),
    Sort.ANALOG: (MeterType.VM, MeterType.IM, MeterType.P, MeterType.Q, MeterType.TAP),
    Sort.DIGITAL: (MeterType.STATUS,),
}


class Catalogue:
    """A stream's channels, to be found by name or number."""

    def __init__(self, configuration: Configuration) -> None:
        self.sources: list[Source] = []
        self.phasors = self.analogs = bits = 0
        self._by_name: dict[tuple[int | None, str], list[Source]] = defaultdict(list)
        self._id_codes = [pmu.id_code for pmu in configuration.pmus]
        for block, pmu in enumerate(configuration.pmus):
            places = [
                (Sort(phasor.is_current), index, True, phasor.component)
                for index, phasor in enumerate(pmu.phasors, self.phasors)
            ]
            places += [(Sort.ANALOG, self.analogs + index, True, None) for index in range(len(pmu.analogs))]
            places += [
                (Sort.DIGITAL, bits + bit, bool(pmu.valid_bits[bit // 16] >> bit % 16 & 1), None)
                for bit in range(len(pmu.digitals))
            ]
            self.phasors, self.analogs = self.phasors + len(pmu.phasors), self.analogs + len(pmu.analogs)
            bits += len(pmu.digitals)
            for number, (name, place) in enumerate(zip(pmu.names, places, strict=True), 1):
                self.sources.append(source := Source(block, number, name, *place))
                for key in {_key(name), _key(name[:16]), f"#{number}"}:
                    self._by_name[pmu.id_code, key].append(source)
                    self._by_name[None, key].append(source)

    def find(self, pmu: int | None, name: str) -> Source:
        """The one channel that is meant. CFG-2 cuts a name to 16 characters, and either spelling will do."""
        found = self._by_name.get((pmu, _key(name))) or [
            source for source in self._by_name.get((pmu, _key(name[:16])), []) if len(source.name) <= 16
        ]
        if len(found) == 1:
            return found[0]
        if pmu is not None and pmu not in self._id_codes:
            raise InputError(f"the stream has no PMU {pmu}, only {listed(self._id_codes)}")
        owner = "the stream" if pmu is None else f"PMU {pmu}"
        raise InputError(f"{owner} has {len(found) or 'no'} channels named {name!r}")

    def spelling(self, source: Source) -> str:
        """A channel's name, or its number where the name would not find it."""
        alone = source.name and self._by_name[self._id_codes[source.block], _key(source.name)] == [source]
        return source.name if alone else f"#{source.number}"


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


class Binding:
    """One device's mapped channels under one configuration. Those that it lacks give no reading, and are `problems`."""

    def __init__(
        self, configuration: Configuration, channels: Sequence[Channel], rows: Sequence[int], area: Area, trusting: bool
    ) -> None:
        catalogue, self._trusting = Catalogue(configuration), trusting
        self.problems: list[str] = []
        entries = []
        for channel, row in zip(channels, rows, strict=True):
            try:
                source = catalogue.find(channel.pmu, channel.channel)
                entries.append((row, source.block, *_conversion(catalogue, source, channel, area, row)))
            except InputError as error:
                self.problems.append(f"meter {channel.meter}: {error}")
                continue
            # It is used all the same, as a device that leaves the field blank also says zero sequence.
            if source.component in _OTHER_SEQUENCES:
                self.problems.append(
                    f"meter {channel.meter}: channel {source.name!r} is declared {_OTHER_SEQUENCES[source.component]} "
                    "sequence, but is used as positive sequence"
                )
        columns = np.array(entries, float).reshape(-1, 6).T
        self.meters, self._blocks = columns[:2].astype(np.int64, order="C")
        is_angle = np.isin(area.meters.types[self.meters], ANGLES)
        self._conversion = columns[2:4].T.astype(np.int64, order="C"), columns[4:].T.copy(), is_angle, LARGEST_READING
        self._values = np.empty(len(self.meters))
        self._reader: tuple[Data, Callable[[], None]] | None = None

    def readings(self, data: Data, poor_clock: bool = False) -> tuple[Floats, bool]:
        """A value for each of `meters`, and whether the status words ruled any out."""
        if self._reader is None or self._reader[0] is not data:  # a stream has all its frames in one
            channels = data.magnitudes, data.angles, data.analogs, data.digitals
            self._reader = data, bound(kernels.read, channels, *self._conversion, self._values)
        self._reader[1]()
        values = self._values.copy()
        if not poor_clock and not any(data.status.tobytes()):
            return values, False
        unusable = data.status & Status.INVALID.value != 0
        if not self._trusting:
            unusable |= data.status & Status.UNSYNCHRONIZED.value != 0
            unusable |= (data.status & Status.TIME_ERROR.value >= _POOR_TIME) | poor_clock
        ruled_out = unusable[self._blocks]
        values[ruled_out] = np.nan
        return values, bool(ruled_out.any())


def _conversion(
    catalogue: Catalogue, source: Source, channel: Channel, area: Area, row: int
) -> tuple[int, int, float, float]:
    """A reading's place among a frame's numbers, its bit there or -1, and the gain and offset to per unit."""
    kind = MeterType(area.meters.types[row])
    if kind not in _FITS[source.sort]:
        raise InputError(f"it reads {kind.name.lower()}, but channel {source.name!r} is {source.sort.name.lower()}")
    if source.sort == Sort.DIGITAL:
        inverted = channel.base is not None and channel.base < 0
        word, bit = divmod(source.position, 16)
        return 2 * catalogue.phasors + catalogue.analogs + word, bit, -1.0 if inverted else 1.0, float(inverted)
    if source.sort == Sort.ANALOG:
        gain = 1 / channel.base if channel.base else float(area.meters.scale[row])
        return 2 * catalogue.phasors + source.position, -1, gain, 0.0
    if kind in ANGLES:
        return catalogue.phasors + source.position, -1, 1.0, math.radians(channel.shift_deg)
    base = channel.base or phasor_base(kind, area.grid.buses.base_kv[area.meters.bus[row]], area.grid.base_mva)
    return source.position, -1, 1 / base, 0.0
