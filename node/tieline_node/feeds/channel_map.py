"""The table that says which PMU channel or IEC 104 point feeds which meter."""

import math
import re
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
from tieline_node.feeds.config import Channel, Device, FeedsConfig, check_stations, is_station, parse_address
from tieline_node.feeds.iec104.config import Point, Station
from tieline_node.feeds.settings import first_fault

ANGLES = (MeterType.VA, MeterType.IA)
# The optional columns of numbers, each with the value that changes nothing.
_NUMBERS = {"pmu": None, "base": None, "shift_deg": 0, "scale": 1, "offset": 0}
# A spreadsheet may add decimals. Three of them could be a group of thousands.
_WHOLE_NUMBER = re.compile(r"[0-9]+([.,]00?)?")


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


def checked_row(channel: Channel | Point, index: MeterIndex, grid: Grid, meters: Meters) -> int:
    """The row of a channel's meter, if the two fit together."""
    row = index.row(channel.meter)
    kind, bus = MeterType(meters.types[row]), meters.bus[row]
    if isinstance(channel, Point):
        _check_point(channel, kind)
        return row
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


def _check_point(point: Point, kind: MeterType) -> None:
    if kind in ANGLES:
        raise InputError(f"meter {point.meter} reads an angle, which needs the time stamps of a PMU.")
    if point.base is not None and point.scale is not None:
        raise InputError(f"meter {point.meter} has a base and a scale. Give one of them.")
    if kind == MeterType.STATUS and (point.scale is not None or point.offset):
        raise InputError(f"meter {point.meter} is a switch, which has no scale or offset. A base of -1 inverts it.")
    if kind in (MeterType.VM, MeterType.IM) and (point.base or point.scale or 0) < 0 and not point.offset:
        raise InputError(f"meter {point.meter} reads a magnitude, whose base or scale is positive.")


def read_channel_map(path: PathLike, grid: Grid, meters: Meters) -> tuple[Device | Station, ...]:
    """The devices of a channel map, each with its channels. Rows without a meter are left out."""
    table = read_table(path, ["meter", "address", "channel"])
    table.warn_of_misspelled("type", *_NUMBERS)
    index, lines = MeterIndex(meters), dict[str, int]()
    addresses, kinds = table.texts("address"), table.texts("type")
    devices: dict[str, Device | Station] = {}
    fed: dict[tuple[object, ...], str] = {}  # the first meter that reads each part of a channel
    channels: dict[Device | Station, list[Channel | Point]] = defaultdict(list)
    for row, fields in _filled_rows(table):
        address, kind = addresses[row], kinds[row].lower()
        try:
            if address not in devices:
                devices[address] = parse_address(address)
                check_stations([one for one in devices.values() if isinstance(one, Station)])
            channel = _channel(devices[address], fields)
            actual = MeterType(meters.types[checked_row(channel, index, grid, meters)]).name.lower()
        except ValidationError as error:
            raise table.error(row, f"{first_fault(error)}.") from None
        except ValueError as error:
            raise table.error(row, f"{str(error).removesuffix('.')}.") from None
        if kind and kind != actual:
            raise table.error(row, f"the row is for a {kind} reading, but meter {channel.meter} reads {actual}.")
        if channel.meter in lines:
            raise table.error(row, f"meter {channel.meter} already has a channel, on line {lines[channel.meter]}.")
        part = () if isinstance(channel, Point) else (channel.pmu, actual)
        source = (devices[address], str(channel.channel).casefold(), *part)
        if (other := fed.setdefault(source, channel.meter)) != channel.meter:
            warn(str(table.error(row, f"meter {channel.meter} has the same channel as meter {other}.")))
        lines[channel.meter] = table.lines[row]
        channels[devices[address]].append(channel)
    if not channels:
        raise InputError(f"{path}: no row names a meter. Fill the column `meter` with ids from the measurement table.")
    return tuple(device.model_copy(update={"channels": tuple(found)}) for device, found in channels.items())


def _channel(device: Device | Station, fields: dict[str, object]) -> Channel | Point:
    if not fields["channel"]:
        raise InputError(f"meter {fields['meter']} has no channel. `tieline channels` lists a device's.")
    model, other = (Point, "PMU channels") if isinstance(device, Station) else (Channel, "IEC 104 points")
    # A table of both kinds may well have the neutral value in every row.
    given = {name: value for name, value in fields.items() if name in model.model_fields or value != _NUMBERS[name]}
    if foreign := [name for name in given if name not in model.model_fields]:
        raise InputError(f"meter {fields['meter']} has a {foreign[0]}, which only {other} take.")
    if model is Point and not _WHOLE_NUMBER.fullmatch(str(fields["channel"])):
        raise InputError(
            f"channel is {fields['channel']!r}, but a point's is its information object address, "
            "as one decimal number without separators."
        )
    return model.model_validate(
        given | ({"channel": re.split("[.,]", str(given["channel"]))[0]} if model is Point else {})
    )


def _filled_rows(table: Table) -> Iterable[tuple[int, dict[str, object]]]:
    has_stations = any(map(is_station, table.texts("address")))
    # A map of PMUs alone may use these headings for notes of its own.
    skipped = () if has_stations else ("scale", "offset")
    for name in skipped:
        if set(table.texts(name)) - {"", str(_NUMBERS[name])}:
            warn(f"{table.source}: column {name} is for IEC 104 points, and is skipped. A PMU's channel takes a base.")
    numbers = {name: table.numbers(name).tolist() for name in _NUMBERS if name not in skipped}
    for row, (meter, channel) in enumerate(zip(table.texts("meter"), table.texts("channel"), strict=True)):
        if meter:
            given = {name: column[row] for name, column in numbers.items() if not math.isnan(column[row])}
            yield row, {"meter": meter, "channel": channel, **given}


def channel_columns(devices: Iterable[Device | Station]) -> dict[str, list[object]]:
    """The columns of these devices' channel map."""
    devices, rows = list(devices), list[dict[str, object]]()
    for device in devices:
        address = device.address
        rows += [{"address": address, **channel.model_dump(exclude_defaults=True)} for channel in device.channels]
    names = ["meter", "address", "pmu", "channel", "base", "shift_deg"]
    names += ["scale", "offset"] * any(isinstance(device, Station) for device in devices)
    return {name: [row.get(name, "") for row in rows] for name in names}


def share_of(config: FeedsConfig, area: Area) -> FeedsConfig:
    """An area's part of a whole grid's feeds: its own meters' channels, and only the devices that carry them."""
    own = set(map(str, area.meters.ids.tolist()))
    devices = (
        device.model_copy(update={"channels": tuple(channel for channel in device.channels if channel.meter in own)})
        for device in config.devices
    )
    return config.model_copy(update={"devices": tuple(device for device in devices if device.channels)})
