"""The table that says which PMU channel feeds which meter."""

import math
from collections import defaultdict
from collections.abc import Iterable

from pydantic import ValidationError

from tieline.area import Area
from tieline.errors import InputError
from tieline.formats.files import PathLike
from tieline.formats.problems import warn
from tieline.formats.tables.table import Table, read_table
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters, MeterType
from tieline_node.feeds.config import Channel, Device, FeedsConfig, first_fault

ANGLES = (MeterType.VA, MeterType.IA)


class MeterIndex:
    """Finds meters by their ids."""

    def __init__(self, meters: Meters) -> None:
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, name in enumerate(meters.ids.tolist()):
            self._rows[str(name)].append(row)

    def unique(self) -> dict[str, int]:
        """The row of each id that only one meter has."""
        return {name: rows[0] for name, rows in self._rows.items() if len(rows) == 1}

    def row(self, name: str) -> int:
        """The one meter with this id."""
        rows = self._rows.get(name, [])
        if not rows:
            raise InputError(f"there is no meter {name!r}. Use an id from the measurement table.")
        if len(rows) > 1:
            raise InputError(f"{len(rows)} meters have the id {name!r}. Give each its own in the measurement table.")
        return rows[0]


def phasor_base(meter_type: int, base_kv: float, base_mva: float) -> float:
    """The volts to neutral, or the amperes, of 1 pu."""
    volts = base_kv * 1e3 / math.sqrt(3)
    return volts if meter_type == MeterType.VM else base_mva * 1e6 / (3 * volts)


def checked_row(channel: Channel, index: MeterIndex, grid: Grid, meters: Meters) -> int:
    """The row of a channel's meter, if the two fit together."""
    row = index.row(channel.meter)
    kind, bus = MeterType(meters.types[row]), meters.bus[row]
    if kind in (MeterType.VM, MeterType.IM) and channel.base is None and not grid.buses.base_kv[bus] > 0:
        raise InputError(
            f"meter {channel.meter} needs the base kV of bus {grid.buses.labels[bus]}, which is 0 in the grid. "
            "Set it there, or give the channel's value at 1 pu as its base."
        )
    if channel.shift_deg and kind not in ANGLES:
        raise InputError(f"meter {channel.meter} reads {kind.name.lower()}, but shift_deg is for angles.")
    reverse = "To reverse a phasor, use shift_deg 180 on its angle."
    if channel.base is not None and kind in ANGLES:
        raise InputError(f"meter {channel.meter} reads an angle, which has no base. {reverse}")
    if (channel.base or 0) < 0 and kind in (MeterType.VM, MeterType.IM):
        raise InputError(f"meter {channel.meter} reads a magnitude, whose base is positive. {reverse}")
    return row


def read_channel_map(path: PathLike, grid: Grid, meters: Meters) -> tuple[Device, ...]:
    """The devices of a channel map, each with its channels. Rows without a meter are left out."""
    table = read_table(path, ["meter", "address", "channel"])
    table.warn_of_misspelled("pmu", "type", "base", "shift_deg")
    index, lines = MeterIndex(meters), dict[str, int]()
    addresses, kinds = table.texts("address"), table.texts("type")
    devices: dict[str, Device] = {}
    fed: dict[tuple[object, ...], str] = {}  # the first meter that reads each part of a channel
    channels: dict[Device, list[Channel]] = defaultdict(list)
    for row, fields in _filled_rows(table):
        address, kind = addresses[row], kinds[row].lower()
        try:
            channel = Channel.model_validate(fields)
            actual = MeterType(meters.types[checked_row(channel, index, grid, meters)]).name.lower()
            if address not in devices:
                devices[address] = Device.parse(address)
        except ValidationError as error:
            raise table.error(row, f"{first_fault(error)}.") from None
        except InputError as error:
            raise table.error(row, str(error)) from None
        if not channel.channel:
            raise table.error(row, f"meter {channel.meter} has no channel. `tieline channels` lists a device's.")
        if kind and kind != actual:
            raise table.error(row, f"the row is for a {kind} reading, but meter {channel.meter} reads {actual}.")
        if channel.meter in lines:
            raise table.error(row, f"meter {channel.meter} already has a channel, on line {lines[channel.meter]}.")
        source = (devices[address], channel.pmu, channel.channel.casefold(), actual)
        if (other := fed.setdefault(source, channel.meter)) != channel.meter:
            warn(str(table.error(row, f"meter {channel.meter} has the same channel as meter {other}.")))
        lines[channel.meter] = table.lines[row]
        channels[devices[address]].append(channel)
    if not channels:
        raise InputError(f"{path}: no row names a meter. Fill the column `meter` with ids from the measurement table.")
    return tuple(device.model_copy(update={"channels": tuple(found)}) for device, found in channels.items())


def _filled_rows(table: Table) -> Iterable[tuple[int, dict[str, object]]]:
    numbers = {name: table.numbers(name).tolist() for name in ("pmu", "base", "shift_deg")}
    for row, (meter, channel) in enumerate(zip(table.texts("meter"), table.texts("channel"), strict=True)):
        if meter:
            given = {name: column[row] for name, column in numbers.items() if not math.isnan(column[row])}
            yield row, {"meter": meter, "channel": channel, **given}


def channel_columns(devices: Iterable[Device]) -> dict[str, list[object]]:
    """The columns of these devices' channel map."""
    columns: dict[str, list[object]] = {
        name: [] for name in ("meter", "address", "pmu", "channel", "base", "shift_deg")
    }
    for device in devices:
        address = device.address
        for channel in device.channels:
            cells = {"address": address, **channel.model_dump(exclude_defaults=True)}
            for name, column in columns.items():
                column.append(cells.get(name, ""))
    return columns


def share_of(config: FeedsConfig, area: Area) -> FeedsConfig:
    """An area's part of a whole grid's feeds: its own meters' channels, and only the devices that carry them."""
    own = set(map(str, area.meters.ids.tolist()))
    devices = (
        device.model_copy(update={"channels": tuple(channel for channel in device.channels if channel.meter in own)})
        for device in config.devices
    )
    return config.model_copy(update={"devices": tuple(device for device in devices if device.channels)})
