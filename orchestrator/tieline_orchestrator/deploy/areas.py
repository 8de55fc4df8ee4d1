"""An area's bundle as a workload."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from urllib.parse import urlsplit

from tieline.errors import InputError
from tieline_node.bundle.folder import FRAMES_FILE, MODEL_FILE, Bundle
from tieline_node.config import CONFIG_FILE
from tieline_node.feeds import Device, FeedsConfig, Replay, Station, recorded_period
from tieline_orchestrator.deploy.broker import mounted
from tieline_orchestrator.deploy.workload import (
    FEEDS,
    FILES,
    HTTP_PORT,
    KEY,
    LINK_PORT,
    PUBLISH_PORT,
    SCADA_PORT,
    STORE_FILE,
    Call,
    Entrance,
    Load,
    Port,
    Workload,
    host_name,
)

EVERYWHERE, SIMULATOR = "0.0.0.0", "simulator"
_LINK, _SCADA = Port("link", LINK_PORT), Port("scada", SCADA_PORT)


def host_and_port(address: str, place: str) -> tuple[str, int]:
    """The parts of a ZeroMQ address. An error names the `place` that it is from."""
    try:
        parts = urlsplit(address)
        if parts.scheme == "tcp" and parts.hostname and parts.port:
            return EVERYWHERE if parts.hostname == "*" else parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"{place}: {address!r} is not an address like tcp://host:15601.")


def as_address(host: str) -> IPv4Address | IPv6Address | None:
    """A host's address, unless it is given by name."""
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_local(host: str) -> bool:
    """Whether a container would reach only itself under this name."""
    address = as_address(host)
    return address.is_loopback or address.is_unspecified if address else host == "localhost"


def replaying_area(bundle: Bundle, remote: Mapping[str, str] | None = None) -> Workload:
    """A node with its links alone. Neighbours are containers, unless they have an address in `remote`."""
    key, remote = bundle.key(), remote or {}
    neighbours = {one: remote.get(one, f"tcp://{host_name(one)}:{LINK_PORT}") for one in bundle.area.neighbours}
    files: dict[str, Path | bytes] = {name: bundle.folder / name for name in (MODEL_FILE, FRAMES_FILE, CONFIG_FILE)}
    return Workload(
        host_name(bundle.area.name),
        "area",
        ["tieline-node", "run", FILES],
        {name: path for name, path in files.items() if (bundle.folder / name).exists()},
        key.secret if key else None,
        {
            "TIELINE_LISTEN": f"tcp://{EVERYWHERE}:{LINK_PORT}",
            "TIELINE_NEIGHBOURS": json.dumps(neighbours),
            "TIELINE_KEY_FILE": KEY,
        },
        (_LINK,),
        tuple(Call(*host_and_port(address, f"Area {one}")) for one, address in neighbours.items()),
    )


def live_area(bundle: Bundle, remote: Mapping[str, str], collector: str | None, *, simulated: bool) -> Workload:
    """A node as a service. One without feeds plays its recording. It admits the `collector`'s public key."""
    plain, config, place = replaying_area(bundle, remote), bundle.config, str(bundle.folder / CONFIG_FILE)
    feeds = config.feeds or FeedsConfig(period=recorded_period(bundle.frames()), replay=Replay())
    devices = [_in_container(device, place, simulated=simulated) for device in feeds.devices]
    broker = mounted(config.mqtt, bundle.folder)
    entrances = _pushed_to([device for device in devices if isinstance(device, Device)])
    if feeds.scada:
        entrances.append(Entrance(_SCADA, *host_and_port(feeds.scada, place), (FEEDS,)))
    if callers := [host_and_port(remote[one], f"Area {one}")[0] for one in bundle.area.neighbours if one in remote]:
        entrances.append(link_entrance(bundle, callers))
    changes = {
        "live": True,
        "mqtt": broker.config,
        "feeds": feeds.model_copy(
            update={"devices": tuple(devices), "scada": feeds.scada and f"tcp://{EVERYWHERE}:{SCADA_PORT}"}
        ),
        "collectors": config.collectors
        | ({"collector": collector} if collector and collector not in config.collectors.values() else {}),
    }
    ports = [_LINK, Port("publish", PUBLISH_PORT), Port("http", HTTP_PORT), *(one.port for one in entrances)]
    calls = [call for device in devices for call in _calls_to(device)]
    if config.mqtt:
        calls.append(Call(*config.mqtt.place))
        if is_local(calls[-1].host):
            raise InputError(
                f"{place}: a container cannot reach the broker {config.mqtt.broker} on this machine's loopback. "
                "Give --mqtt the broker's own address."
            )
    return replace(
        plain,
        files={**plain.files, **broker.files, CONFIG_FILE: config.changed(place, changes).encoded()},
        environment={
            **plain.environment,
            "TIELINE_PUBLISH": f"tcp://{EVERYWHERE}:{PUBLISH_PORT}",
            "TIELINE_HTTP": f"{EVERYWHERE}:{HTTP_PORT}",
            "TIELINE_STORE": STORE_FILE if config.store else "",
        },
        ports=tuple(dict.fromkeys(ports)),
        calls=tuple(dict.fromkeys([*plain.calls, *calls])),
        entrances=tuple(entrances),
        store_mb=config.retention_mb if config.store else 0,
        load=Load(
            len(bundle.area.grid.buses),
            1 / feeds.period,
            config.frames_in_flight,
            is_filter=not bundle.plan.algorithm.estimator.overlaps,
        ),
        terms=digest([bundle.plan_id.hex(), feeds.period, config.encrypt, config.public_keys]),
        secrets=broker.secrets,
        logs_in=config.mqtt is not None,
    )


def link_entrance(bundle: Bundle, callers: Sequence[str]) -> Entrance:
    """The way in for neighbours that are deployed elsewhere."""
    host, port = host_and_port(bundle.config.listen, str(bundle.folder / CONFIG_FILE))
    return Entrance(_LINK, EVERYWHERE if is_local(host) else host, port, tuple(dict.fromkeys(callers)))


def digest(terms: object) -> str:
    """A short text that changes with anything in `terms`."""
    return hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()[:16]


def _calls_to(device: Device | Station) -> list[Call]:
    if isinstance(device, Station):
        return [Call(*place) for place in device.places]
    is_called = device.protocol != "udp-listen"
    return [Call(device.host, device.port, "TCP" if device.protocol == "tcp" else "UDP")] * is_called


def _in_container(device: Device | Station, place: str, *, simulated: bool) -> Device | Station:
    if device.protocol == "udp-listen":
        if (address := as_address(device.host)) and address.is_multicast:
            raise InputError(f"{place}: multicast ({device.address}) does not reach a container. Use unicast.")
        return device.model_copy(update={"host": EVERYWHERE})
    if simulated:
        return device.model_copy(
            update={"host": SIMULATOR} | ({"standby": None} if isinstance(device, Station) else {})
        )
    if any(is_local(call.host) for call in _calls_to(device)):
        raise InputError(
            f"{place}: a container cannot reach the device {device.address} on this machine's loopback. "
            "Give the channel map the device's own address, or add the simulator with --simulate."
        )
    return device


def _pushed_to(devices: list[Device]) -> list[Entrance]:
    """The fixed UDP ports to which devices send."""
    callers: dict[int, dict[str, None]] = {}
    for device in devices:
        listens = device.protocol == "udp-listen"
        if number := device.port if listens else device.data_port:
            callers.setdefault(number, {})[FEEDS if listens else device.host] = None
    return [
        Entrance(Port(f"pmu-{number}", number, "UDP"), EVERYWHERE, number, tuple(hosts))
        for number, hosts in callers.items()
    ]
