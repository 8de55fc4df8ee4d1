"""The live simulator as the SCADA system of a split's nodes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.errors import InputError
from tieline_node.bundle.folder import Bundle
from tieline_node.feeds.channel_map import MeterIndex
from tieline_node.feeds.scada_sockets import ScadaSender
from tieline_node.keys import SCADA_KEY_FILE, KeyPair
from tieline_node.sockets import Sockets
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.scenario import Sample


@contextmanager
def sending_scans(live: LiveGrid, folder: Path, addresses: Mapping[str, str] | None = None) -> Iterator[None]:
    """Send each node its own meters that are no phasors. Enter this before `live`; `addresses` replace node.json's."""
    bundles = read_bundles(folder)
    if bundles[0].own:
        raise InputError(
            f"{folder}: the simulator sends scans to the bundles of a split, and these are operators' own."
        )
    encrypted = any(bundle.config.encrypt for bundle in bundles)
    targets = [(bundle, (addresses or {}).get(bundle.area.name) or _address(bundle)) for bundle in bundles]
    with Sockets(KeyPair.read(folder / SCADA_KEY_FILE) if encrypted else None) as sockets:
        senders = [
            (ScadaSender(sockets, address, bundle.config.public_keys.get(bundle.area.name)), *_scanned(live, bundle))
            for bundle, address in targets
        ]
        sent = -1

        def scan(slot: int, sample: Sample) -> None:
            nonlocal sent
            if live.scan_of(slot) > sent:
                sent = live.scan_of(slot)
                for sender, ids, rows, scale in senders:
                    values = sample.frame.values[rows] / scale
                    sender.send(dict(zip(ids, values.tolist(), strict=True)), sample.frame.time)

        live.observers.append(scan)
        try:
            yield
        finally:
            live.observers.remove(scan)


def _address(bundle: Bundle) -> str:
    if not (bundle.config.feeds and bundle.config.feeds.scada):
        raise InputError(f"{bundle.folder}: this node has no SCADA input. Run `tieline split` with --live --scada.")
    if bundle.config.encrypt and bundle.area.name not in bundle.config.public_keys:
        raise InputError(f"{bundle.folder}: node.json has no public key for area {bundle.area.name}.")
    return bundle.config.feeds.scada.replace("//*:", "//127.0.0.1:").replace("//0.0.0.0:", "//127.0.0.1:")


def _scanned(live: LiveGrid, bundle: Bundle) -> tuple[list[str], Ints, Floats]:
    """The ids of a node's scanned meters, their rows among the simulator's, and the size of the node's units."""
    ours, simulated, own = live.plan.meters, MeterIndex(live.plan.meters).unique(), bundle.area.meters
    pairs = [(at, simulated[name]) for at, name in enumerate(map(str, own.ids)) if name in simulated]
    theirs, rows = np.array([pair for pair in pairs if not live.pmus.streamed[pair[1]]], np.int64).reshape(-1, 2).T
    elsewhere = live.grid.buses.labels[ours.bus[rows]] != bundle.area.grid.buses.labels[own.bus[theirs]]
    for name in ours.ids[rows[elsewhere | (ours.types[rows] != own.types[theirs])]]:
        raise InputError(
            f"{bundle.folder}: its meter {name} is not the simulator's. Use the --meters that the split was made from."
        )
    return list(map(str, ours.ids[rows])), rows, own.scale[theirs]
