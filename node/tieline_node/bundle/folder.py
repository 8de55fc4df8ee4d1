"""A bundle: the folder that holds all that one area's node is given."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np
from google.protobuf.message import DecodeError

from tieline.area import Area, split_group
from tieline.errors import InputError, listed
from tieline.estimators.registry import find_algorithm
from tieline.formats.files import read_bytes
from tieline.grid.area_graph import AreaGraph, Tie
from tieline.grid.model import Branches, Buses, Grid, parse_label
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline.runs import Plan
from tieline_node.bundle.frames_file import FramesWriter, read_frames
from tieline_node.config import NodeConfig
from tieline_node.keys import KeyPair
from tieline_node.wire import bundle_pb2, codec
from tieline_node.wire.checksums import sealed, unsealed

FORMAT_VERSION = 1
_METER_SHARE = "meter_share"  # stored among the attachments
MODEL_FILE, FRAMES_FILE = "bundle.pb", "frames.pb"


@dataclass(frozen=True, eq=False)
class Bundle:
    """A bundle as read from its folder. `plan` has this one area."""

    folder: Path
    plan: Plan
    plan_id: bytes
    config: NodeConfig

    def key(self) -> KeyPair | None:
        """The node's own keys, checked against node.json, or None if it does not encrypt."""
        config, name, path = self.config, self.area.name, self.folder / self.config.key_file
        if not config.encrypt:
            return None
        if missing := [other for other in self.area.neighbours if other not in config.public_keys]:
            raise InputError(
                f"{self.folder}: there is no public key for area {listed(missing)}. Add it with `tieline keys trust`."
            )
        key = KeyPair.read(path)
        if config.public_keys.get(name, key.public) != key.public:
            raise InputError(f"{path}: this is not the secret key of area {name}, whose public key is in node.json.")
        return key

    @property
    def area(self) -> Area:
        """The area's model and meters."""
        return self.plan.areas[0]

    def frames(self) -> Iterator[Frame]:
        """The recorded readings, one frame at a time."""
        return read_frames(self.folder / FRAMES_FILE, len(self.area.meters))


def folder_name(area: str) -> str:
    """The name of an area's bundle. Characters that a file name cannot hold are percent-encoded."""
    return f"area-{quote(area, safe='')}"


def write_bundles(folder: Path, plan: Plan, frames: Iterable[Frame], configs: Mapping[str, NodeConfig]) -> list[Path]:
    """Write every area's bundle into a folder."""
    folders = [folder / folder_name(area.name) for area in plan.areas]
    with ExitStack() as stack:
        files = []
        for area, place in zip(plan.areas, folders, strict=True):
            place.mkdir(parents=True, exist_ok=True)
            (place / MODEL_FILE).write_bytes(sealed(_encoded(plan, area).SerializeToString(deterministic=True)))
            configs[area.name].write(place)
            files.append(FramesWriter(stack.enter_context((place / FRAMES_FILE).open("wb"))))
        for frame in frames:
            for area, file in zip(plan.areas, files, strict=True):
                file.append(frame.take(area.meters.rows))
        for file in files:
            file.finish()
    return folders


def read_bundle(folder: Path) -> Bundle:
    """Read a bundle's model and addresses."""
    path = folder / MODEL_FILE
    if not path.is_file():
        raise InputError(
            f"{folder}: not a bundle, as it has no {MODEL_FILE}. `tieline split` writes them as DIR/area-NAME."
        )
    return Bundle(folder, *decode_model(read_bytes(path), path), NodeConfig.read(folder))


def decode_model(data: bytes, path: Path) -> tuple[Plan, bytes]:
    """The one area's plan in the bytes of a bundle.pb, and the plan's id. Errors name `path`."""
    try:
        wire = bundle_pb2.Bundle.FromString(unsealed(data))
        if wire.format_version > FORMAT_VERSION:
            raise InputError(f"{path}: format version {wire.format_version} is from a later release. Upgrade Tieline.")
        area, settings = _decoded(wire), dict(json.loads(wire.settings_json))
    except InputError:
        raise
    except (DecodeError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error}). Run `tieline split` again.") from None
    algorithm = find_algorithm(wire.algorithm)
    return Plan(algorithm, algorithm.settings(settings), [area]), wire.plan


def _encoded(plan: Plan, area: Area) -> bundle_pb2.Bundle:
    settings = plan.settings.model_dump_json()
    shared = json.dumps([area.graph.names, area.graph.ties, plan.algorithm.name, settings])
    wire = bundle_pb2.Bundle(
        format_version=FORMAT_VERSION,
        plan=hashlib.sha256(shared.encode()).digest()[:8],
        algorithm=plan.algorithm.name,
        settings_json=settings,
        name=area.name,
        base_mva=area.grid.base_mva,
        own=area.own,
        areas=area.graph.names,
    )
    for tie in area.graph.ties:
        wire.ties.add(
            branch=int(tie.border),
            from_area=tie.from_area,
            from_bus=str(tie.from_bus),
            to_area=tie.to_area,
            to_bus=str(tie.to_bus),
        )
    codec.put_table(wire.buses, area.grid.buses)
    codec.put_table(wire.branches, area.grid.branches)
    codec.put_table(wire.meters, area.meters)
    codec.put_array(wire.zones, area.zones)
    share = {_METER_SHARE: np.array([area.meter_share])} if area.meter_share < 1 else {}
    codec.put_arrays(wire.attachments, {**area.attachments, **share})
    return wire


def _decoded(wire: bundle_pb2.Bundle) -> Area:
    ties = (
        Tie(tie.branch, tie.from_area, parse_label(tie.from_bus), tie.to_area, parse_label(tie.to_bus))
        for tie in wire.ties
    )
    graph = AreaGraph(tuple(wire.areas), tuple(ties))
    grid = Grid(wire.base_mva, codec.get_table(wire.buses, Buses), codec.get_table(wire.branches, Branches))
    meters = codec.get_table(wire.meters, Meters)
    zones = codec.get_array(wire.zones)
    if zones.shape != (len(grid.buses),) or not 0 < wire.own <= len(zones):
        raise ValueError("its buses and zones do not fit together")
    # The kernels trust these indices.
    for indices, lowest, count in (
        (grid.branches.ends(), 0, len(grid.buses)),
        (meters.bus, 0, min(wire.own, len(grid.buses))),
        (meters.branch, -1, len(grid.branches)),
        (meters.types, 0, len(MeterType)),
    ):
        if indices.dtype.kind not in "iu" or ((indices < lowest) | (indices >= count)).any():
            raise ValueError("an index is out of range")
    attachments = codec.get_arrays(wire.attachments)
    share = float(attachments.pop(_METER_SHARE, np.ones(1))[0])
    return Area(grid, wire.own, meters, split_group(wire.name, grid, graph), zones, attachments, share)
