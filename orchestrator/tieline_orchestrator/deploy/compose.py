"""Workloads as a Compose file."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from tieline_node.feeds.mqtt.config import PASSWORD, USERNAME
from tieline_orchestrator.deploy.folder import deployment_folder, mount_of, secrets_of, write_yaml
from tieline_orchestrator.deploy.workload import FILES, HTTP_PORT, SECRETS, STORE, USER, Entrance, Workload

COMPOSE_FILE = "compose.yaml"


def write_compose(out: Path, workloads: Sequence[Workload], image: str, port: int) -> None:
    """Write compose.yaml and what it mounts. The collector's page is on this `port` of the host's loopback."""
    with deployment_folder(out, workloads) as folder:
        names = {workload.name for workload in workloads}
        services = {workload.name: _service(workload, image, folder, names) for workload in workloads}
        if "collector" in services:
            services["collector"]["ports"] = [f"127.0.0.1:{port or ''}:{HTTP_PORT}"]
        volumes: dict[str, object] = {f"{workload.name}-store": {} for workload in workloads if workload.store_mb}
        write_yaml(folder / COMPOSE_FILE, {"services": services, "volumes": volumes})


def _service(workload: Workload, image: str, folder: Path, names: set[str]) -> dict[str, object]:
    mounts = [(mount_of(workload), FILES)] * bool(workload.files)
    mounts += [(path, f"{SECRETS}/{name}") for name, path in secrets_of(workload).items()]
    # Compose takes these from its own environment or its .env file.
    login = {name: f"${{{name}:-}}" for name in (USERNAME, PASSWORD) if workload.logs_in}
    check = {"test": ["CMD", "/opt/tieline/healthy", str(HTTP_PORT)]}
    service: dict[str, object] = {
        "image": image,
        "command": [_literal(word) for word in workload.command],
        "environment": {name: _literal(value) for name, value in workload.environment.items()} | login,
        "volumes": [f"./{source.as_posix()}:{target}:ro" for source, target in mounts]
        + [f"{workload.name}-store:{STORE}"] * bool(workload.store_mb),
        "ports": [_published(entrance) for entrance in workload.entrances if _is_for_others(entrance, names)],
        "healthcheck": {"disable": True} if workload.role == "simulator" else check,
        "restart": "unless-stopped",
        "user": f"{USER}:{USER}",
        "read_only": True,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
        "logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}},
        # Compose does not look into mounts, so this is what makes `up` restart a container whose files changed.
        "labels": {"tieline.files": _digest(folder, workload)},
    }
    return {name: value for name, value in service.items() if value}


def _literal(text: str) -> str:
    return text.replace("$", "$$")


def _is_for_others(entrance: Entrance, names: set[str]) -> bool:
    """One without callers is open too, so that the first card needs no restart."""
    return not entrance.callers or not names.issuperset(entrance.callers)


def _published(entrance: Entrance) -> str:
    host = {"localhost": "127.0.0.1"}.get(entrance.host, entrance.host)
    place = f"[{host}]" if ":" in host else host
    return f"{place}:{entrance.number}:{entrance.port.number}/{entrance.port.protocol.lower()}"


def _digest(folder: Path, workload: Workload) -> str:
    """Of all but the cards, which a running node reads again."""
    files = [*sorted(mount_of(workload) / name for name in workload.files), *secrets_of(workload).values()]
    digest = hashlib.sha256()
    for path in files:
        with (folder / path).open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]
