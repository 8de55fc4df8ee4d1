"""The arguments and options that `tieline-node init` shares with the `tieline` commands, and what they mean."""

from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from tieline.errors import InputError
from tieline.formats.tables.read_options import Reading
from tieline_node.terminal import pairs

if TYPE_CHECKING:
    from tieline.grid.model import Grid
    from tieline.measurements.meters import Frame, Meters
    from tieline_node.feeds import FeedsConfig

GridFile = Annotated[str, typer.Argument(metavar="GRID", help="A grid file, or a built-in name such as case118.")]
MeasurementFile = Annotated[Path, typer.Argument(metavar="MEASUREMENTS", help="The measurement table.")]
AlgorithmName = Annotated[str, typer.Option(metavar="NAME", help="See `tieline algorithms`.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the algorithm; may repeat.")
]
BadData = Annotated[bool, typer.Option("--bad-data", help="Drop gross errors, and correct a wrong model.")]
ZeroInjections = Annotated[
    bool,
    typer.Option("--zero-injections", help="Hold p and q at exactly 0 where the grid file has no load or generator."),
]
_READ_OPTIONS = ", ".join(f"{option.name}={option.metadata['form']}" for option in fields(Reading))
Read = Annotated[
    list[str] | None,
    typer.Option("--read", metavar="KEY=VALUE", help=f"How to read the files; may repeat: {_READ_OPTIONS}."),
]
Live = Annotated[bool, typer.Option("--live", help="Run as a service until stopped.")]
Channels = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Live: the table that maps PMU channels and IEC 104 points to meters."),
]
Scada = Annotated[bool, typer.Option("--scada", help="Live: give the node an input for SCADA scans.")]
Mqtt = Annotated[
    str | None,
    typer.Option(
        metavar="BROKER",
        help="Live: an MQTT broker, as mqtts://HOST:8883 or mqtt://HOST:1883. "
        "Its other settings are given like --node mqtt.ca_file=FILE.",
    ),
]
MqttScans = Annotated[
    str | None, typer.Option(metavar="TOPIC", help="Read scans as JSON there. {area} stands for the node's name.")
]
MqttEstimates = Annotated[
    str | None, typer.Option(metavar="TOPIC", help="Publish estimates as JSON there. It may have {area} too.")
]
Rate = Annotated[
    float | None, typer.Option(min=1e-4, max=1000, help="Live: frames a second; by default the measurements'.")
]
Window = Annotated[
    float | None, typer.Option(min=0, max=60, help="Live: seconds that a frame waits for late readings.")
]
Encrypt = Annotated[bool, typer.Option(help="Make keys, and encrypt every link.")]
NodeSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--node",
        metavar="KEY=VALUE",
        help="A setting for node.json, or a part of one such as feeds.scada_hold; may repeat.",
    ),
]


def algorithm_settings(algorithm: str, settings: Iterable[str] | None, *, bad_data: bool) -> dict[str, object]:
    """What --set and --bad-data say, checked before any file is read."""
    from tieline.estimators.registry import find_algorithm

    chosen, given = find_algorithm(algorithm), dict[str, object](pairs("--set", settings))
    if bad_data:
        if not chosen.estimator.settings_type.can_drop():
            raise InputError(f"{algorithm} has no test for bad data. Leave out --bad-data, or use wls.")
        given["bad_data"] = True
    chosen.settings(given)
    return given


class LiveOptions(NamedTuple):
    """The options that choose a node's feeds."""

    live: bool
    channels: Path | None
    scada: bool
    rate: float | None
    window: float | None
    mqtt: str | None = None
    mqtt_scans: str | None = None
    mqtt_estimates: str | None = None

    def check(self) -> None:
        """Refuse those that make no sense without --live."""
        if not self.live and (self.channels or self.scada or self.mqtt or self.rate or self.window is not None):
            raise InputError("--channels, --scada, --mqtt, --rate and --window are for live nodes. Add --live.")
        if bool(self.mqtt) != bool(self.mqtt_scans or self.mqtt_estimates):
            raise InputError("--mqtt BROKER goes with --mqtt-scans TOPIC, --mqtt-estimates TOPIC, or both.")

    def settings(self) -> dict[str, object]:
        """What they say of node.json, apart from `feeds`."""
        broker = {"broker": self.mqtt, "scans": self.mqtt_scans, "estimates": self.mqtt_estimates}
        return {"mqtt": broker if self.mqtt else None}

    def feeds(self, grid: "Grid", meters: "Meters", frames: "Iterable[Frame]") -> "FeedsConfig | None":
        """A SCADA input is given without its address, which is the bundle's to choose."""
        from tieline_node.feeds import FeedsConfig, Replay, read_channel_map, recorded_period

        if not self.live:
            return None
        return FeedsConfig(
            period=1 / self.rate if self.rate else recorded_period(frames),
            window=FeedsConfig().window if self.window is None else self.window,
            devices=read_channel_map(self.channels, grid, meters) if self.channels else (),
            scada="to be chosen" if self.scada else None,
            replay=None if self.channels or self.scada or self.mqtt_scans else Replay(),
        )
