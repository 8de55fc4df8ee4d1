"""Workloads as a folder that kubectl can apply."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import yaml

from tieline.errors import InputError
from tieline_node.terminal import note
from tieline_orchestrator.deploy.compose import COMPOSE_FILE
from tieline_orchestrator.deploy.folder import HEADER, deployment_folder, is_generated, mount_of, secrets_of, write_yaml
from tieline_orchestrator.deploy.kubernetes import objects
from tieline_orchestrator.deploy.kubernetes.config_maps import deliver
from tieline_orchestrator.deploy.kubernetes.names import OURS, Manifest
from tieline_orchestrator.deploy.kubernetes.network_policy import Traffic
from tieline_orchestrator.deploy.kubernetes.sizes import amount, resources_of, room_for
from tieline_orchestrator.deploy.workload import Workload

_SHARED, _MONITORING = "shared.yaml", "monitoring"
_LABEL = "[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?"


@dataclass(frozen=True)
class Site:
    """What the files say about the cluster that they are for."""

    image: str
    prometheus: str  # its namespace, or empty to admit none
    allowed: Sequence[str] = ()
    namespace: str | None = None
    storage_class: str | None = None
    storage_size: str | None = None
    pull_secrets: Sequence[str] = ()
    resources: Mapping[str, str] = field(default_factory=dict)
    mqtt_secret: str | None = None

    def __post_init__(self) -> None:
        labels = [("--namespace", self.namespace), ("--prometheus", self.prometheus or None)]
        domains = [("--storage-class", self.storage_class), *(("--pull-secret", one) for one in self.pull_secrets)]
        domains.append(("--mqtt-secret", self.mqtt_secret))
        for names, pattern in ((labels, _LABEL), (domains, rf"{_LABEL}(\.{_LABEL})*")):
            for option, name in names:
                if name is not None and not re.fullmatch(pattern, name):
                    raise InputError(f"{option} {name!r}: Kubernetes takes lower-case letters, digits and hyphens.")
        if self.storage_size is not None and amount(self.storage_size, "--storage-size") < amount("1Mi"):
            raise InputError(f"--storage-size {self.storage_size}: that is in bytes. Add a unit, as in 10Gi.")


def write_kustomization(out: Path, workloads: Sequence[Workload], site: Site) -> None:
    """Write kustomization.yaml, one file of objects per workload, what they mount, and the files for Prometheus."""
    if site.mqtt_secret and not any(workload.logs_in for workload in workloads):
        raise InputError("--mqtt-secret is for nodes with a broker, and these have none. Make the bundles with --mqtt.")
    traffic, resources = Traffic(workloads, site.allowed), resources_of(workloads, site.resources)
    with deployment_folder(out, workloads) as folder:
        generators = []
        for workload in workloads:
            delivery, file = deliver(folder, workload), f"{workload.name}.yaml"
            generators += delivery.generators
            pod = objects.pod(
                workload, site.image, site.pull_secrets, resources[workload.name], delivery, site.mqtt_secret
            )
            write_yaml(
                folder / file,
                objects.controller(workload, pod, _claim(workload, site, out / file)),
                *objects.services(workload, traffic),
                objects.policy(workload, traffic),
            )
            if workload.terms:
                write_yaml(folder / _terms_file(workload), objects.terms(workload))
        write_yaml(folder / _SHARED, *objects.shared(site.prometheus))
        write_yaml(folder / "kustomization.yaml", _kustomization(workloads, site.namespace, generators))
        (folder / _MONITORING).mkdir()
        for source in (files(__package__) / _MONITORING).iterdir():
            (folder / _MONITORING / source.name).write_text(HEADER + source.read_text("utf-8"), "utf-8")
        current = {COMPOSE_FILE, *(path.name for path in folder.iterdir())}
    for path in out.glob("*.yaml"):
        if path.name not in current and is_generated(path):
            path.unlink()


def _kustomization(workloads: Sequence[Workload], namespace: str | None, generators: list[Manifest]) -> Manifest:
    return {
        "apiVersion": "kustomize.config.k8s.io/v1beta1",
        "kind": "Kustomization",
        **({"namespace": namespace} if namespace else {}),
        "resources": [*(f"{workload.name}.yaml" for workload in workloads), _SHARED],
        "patches": [{"path": _terms_file(workload)} for workload in workloads if workload.terms],
        "generatorOptions": {"labels": OURS},
        "configMapGenerator": generators,
        "secretGenerator": [
            {"name": workload.name, "files": [f"{name}={path.as_posix()}" for name, path in secrets.items()]}
            for workload in workloads
            if (secrets := secrets_of(workload))
        ],
    }


def _terms_file(area: Workload) -> str:
    """It is among the mounts, so that the files outside them stay the same whatever the keys and bundles are."""
    return f"{mount_of(area).as_posix()}.terms.yaml"


def _claim(workload: Workload, site: Site, earlier: Path) -> Manifest | None:
    """Few volumes can grow and none can shrink, so the size of an `earlier` run stays until another is asked for."""
    if not workload.store_mb:
        return None
    needed = room_for(workload.store_mb)
    size = site.storage_size or _size_in(earlier) or needed
    if amount(size, str(earlier)) < workload.store_mb * 2**20 * 1.25:
        note(
            f"warning: {workload.name} claims {size}, which a store of retention_mb={workload.store_mb:g} would fill. "
            f"Add --storage-size {needed}."
        )
    claim: Manifest = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}
    return claim | ({"storageClassName": site.storage_class} if site.storage_class else {})


def _size_in(file: Path) -> str | None:
    with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        controller, *_ = yaml.safe_load_all(file.read_text("utf-8"))
        return str(controller["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]["storage"])
    return None
