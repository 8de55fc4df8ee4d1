"""A meter plan as C37.118 devices: one PMU per bus, alone or behind its area's concentrators."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.errors import InputError
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.functions import CURRENT, POWER
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.ports import Ports
from tieline_node.feeds.c37118.configuration import VOLTS_PER_COUNT, Configuration, Format, Phasor, Pmu
from tieline_node.feeds.c37118.data import Data, DataLayout
from tieline_node.feeds.channel_map import MeterIndex, phasor_base
from tieline_node.feeds.config import Channel
from tieline_orchestrator.simulation.serving import Numbers, Serving

_TIME_BASE = 1_000_000
# For a bus whose base voltage the grid file leaves at 0. The channel map then states each channel's base.
_ASSUMED_KV = 100.0
# A CFG-2 cannot be split over frames, so this limits the PMUs of one concentrator. It also fits a UDP datagram.
_LARGEST_CFG2 = 65_000
_HEADROOM = 2.0
_FLOATS = Format.FLOAT_PHASORS | Format.FLOAT_ANALOGS | Format.FLOAT_FREQUENCY
_FORMATS = {
    Numbers.FLOAT_POLAR: _FLOATS | Format.POLAR,
    Numbers.FLOAT_RECTANGULAR: _FLOATS,
    Numbers.INT_POLAR: Format.POLAR,
    Numbers.INT_RECTANGULAR: Format(0),
}


class Stream(NamedTuple):
    """What one port serves."""

    id_code: int
    configuration: Configuration
    channels: tuple[Channel, ...]
    part: slice  # of the body that holds all PMUs


class Devices:
    """Every voltage or current with an angle meter is a phasor channel. `typical` readings set the 16-bit ranges."""

    def __init__(self, grid: Grid, meters: Meters, partition: Partition, serving: Serving, typical: Floats) -> None:
        ports = Ports(grid, meters)
        chosen = np.flatnonzero((ports.family != POWER) & (ports.meter[:, 1] >= 0))
        chosen = chosen[np.lexsort((ports.bus[chosen], partition.of_bus[ports.bus[chosen]]))]
        self._grid, self._meters, self._serving = grid, meters, serving
        self._buses, self._is_current = ports.bus[chosen], ports.family[chosen] == CURRENT
        self._pairs = ports.meter[chosen]  # (magnitude, angle) meters; -1 for a magnitude that has none
        known_kv = np.where(grid.buses.base_kv > 0, grid.buses.base_kv, _ASSUMED_KV)
        kinds = np.where(self._is_current, MeterType.IM, MeterType.VM)
        self._bases = np.array(
            [phasor_base(kind, known_kv[bus], grid.base_mva) for kind, bus in zip(kinds, self._buses, strict=True)]
        )
        self._ranges = _HEADROOM * self._bases * np.maximum(self._magnitudes(typical), 0.5)
        self.streamed = np.isin(np.arange(len(meters)), self._pairs)
        index = MeterIndex(meters)
        for name in meters.ids:
            index.row(str(name))
        at_bus = defaultdict(list)
        for phasor, bus in enumerate(self._buses.tolist()):
            at_bus[bus].append(phasor)
        if len(at_bus) > 65_534:
            raise InputError(f"{len(at_bus)} PMUs are more than the protocol has ID codes for.")
        built = [self._pmu(code, bus, phasors) for code, (bus, phasors) in enumerate(at_bus.items(), 1)]
        self.pmus = [pmu for pmu, _ in built]
        self.streams: list[Stream] = []
        offset = 0
        for id_code, group in enumerate(self._groups(partition.of_bus[list(at_bus)].tolist()), 1):
            configuration = Configuration(_TIME_BASE, tuple(self.pmus[member] for member in group), serving.rate)
            channels = tuple(channel for member in group for channel in built[member][1])
            part = slice(offset, offset := offset + DataLayout(configuration).size)
            self.streams.append(Stream(id_code, configuration, channels, part))
        self._layout = DataLayout(Configuration(_TIME_BASE, tuple(self.pmus), serving.rate)) if self.pmus else None
        self.status = np.zeros(len(self.pmus), np.uint16)

    def rectify(self, values: Floats) -> None:
        """Noise can push a tiny current's magnitude below zero, which no device reports."""
        magnitudes = self._pairs[self._pairs[:, 0] >= 0, 0]
        values[magnitudes] = np.abs(values[magnitudes])

    def bodies(self, values: Floats) -> list[bytes]:
        """Each stream's data frame for these readings, without its envelope."""
        if self._layout is None:
            return []
        none, steady = np.zeros(0), np.zeros(len(self.pmus))
        phasors = self._magnitudes(values) * self._bases, values[self._pairs[:, 1]]
        frequencies = steady + self._serving.nominal_hz + self._serving.off_nominal_hz
        body = self._layout.encode(Data(self.status, *phasors, none, none, frequencies, steady))
        return [body[stream.part] for stream in self.streams]

    def _magnitudes(self, values: Floats) -> Floats:
        magnitudes: Floats = np.append(values, 1.0)[self._pairs[:, 0]]
        return magnitudes

    def _pmu(self, id_code: int, bus: int, members: Sequence[int]) -> tuple[Pmu, list[Channel]]:
        grid, meters, form = self._grid, self._meters, _FORMATS[self._serving.numbers]
        phasors, channels, seen = [], [], Counter[str]()
        for member in members:
            magnitude, angle = self._pairs[member]
            branch = meters.branch[angle]
            name = "V" if not self._is_current[member] else f"I {grid.branches.numbers[branch]}" if branch >= 0 else "I"
            seen[name] += 1
            name += f" ({seen[name]})" * (seen[name] > 1)
            counts = min(np.ceil(self._ranges[member] / 0x7FFF / VOLTS_PER_COUNT), 0xFFFFFF)
            gain = 1.0 if Format.FLOAT_PHASORS in form else float(counts * VOLTS_PER_COUNT)
            phasors.append(Phasor(name, bool(self._is_current[member]), gain))
            if magnitude >= 0:
                base = None if grid.buses.base_kv[bus] > 0 else float(self._bases[member])
                channels.append(Channel(meter=str(meters.ids[magnitude]), channel=name, pmu=id_code, base=base))
            channels.append(Channel(meter=str(meters.ids[angle]), channel=name, pmu=id_code))
        station = f"BUS {grid.buses.labels[bus]}"
        return Pmu(station, id_code, form, tuple(phasors), nominal_hz=self._serving.nominal_hz), channels

    def _groups(self, areas: Sequence[int]) -> Iterator[list[int]]:
        """The PMUs of each stream."""
        group: list[int] = []
        size = 0
        for member, pmu in enumerate(self.pmus):
            more = 30 + 20 * len(pmu.phasors)
            if group and (self._serving.single or areas[member] != areas[group[0]] or size + more > _LARGEST_CFG2):
                yield group
                group, size = [], 0
            group.append(member)
            size += more
        if group:
            yield group
