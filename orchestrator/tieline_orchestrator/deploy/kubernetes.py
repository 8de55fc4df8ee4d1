"""Workloads as a kustomization."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tieline_orchestrator.deploy.config_maps import Delivery, deliver
from tieline_orchestrator.deploy.folder import deployment_folder, key_of, write_yaml
from tieline_orchestrator.deploy.network_policy import Manifest, Traffic, selector
from tieline_orchestrator.deploy.workload import FILES, KEY, STORE, USER, Workload

_KEY_FOLDER, _, _KEY_NAME = KEY.rpartition("/")
_RESTRICTED_POD = {
    "runAsNonRoot": True,
    "runAsUser": USER,
    "runAsGroup": USER,
    "fsGroup": USER,
    "seccompProfile": {"type": "RuntimeDefault"},
}
_RESTRICTED_CONTAINER = {
    "allowPrivilegeEscalation": False,
    "readOnlyRootFilesystem": True,
    "capabilities": {"drop": ["ALL"]},
}


def write_kustomization(out: Path, workloads: Sequence[Workload], image: str, allowed: Iterable[str] = ()) -> None:
    """Write kustomization.yaml, one file of resources per workload, and the files and keys that they mount."""
    traffic = Traffic(workloads, allowed)
    with deployment_folder(out, workloads) as folder:
        generators = []
        for workload in workloads:
            delivery = deliver(folder, workload)
            generators += delivery.generators
            policy = _resource("networking.k8s.io/v1", "NetworkPolicy", workload, traffic.policy(workload))
            controller = _controller(workload, _pod(workload, image, delivery))
            write_yaml(folder / f"{workload.name}.yaml", controller, *_services(workload, traffic), policy)
        kustomization = {
            "apiVersion": "kustomize.config.k8s.io/v1beta1",
            "kind": "Kustomization",
            "resources": [f"{workload.name}.yaml" for workload in workloads],
            "configMapGenerator": generators,
            "secretGenerator": [
                {"name": workload.name, "files": [f"{_KEY_NAME}={key_of(workload).as_posix()}"]}
                for workload in workloads
                if workload.key
            ],
        }
        write_yaml(folder / "kustomization.yaml", kustomization)


def _labels(workload: Workload) -> dict[str, str]:
    return selector(workload.name) | {"app.kubernetes.io/component": workload.role}


def _resource(version: str, kind: str, workload: Workload, spec: Manifest, suffix: str = "") -> Manifest:
    metadata = {"name": workload.name + suffix, "labels": _labels(workload)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}


def _controller(workload: Workload, pod: Manifest) -> Manifest:
    spec: Manifest = {
        "replicas": 1,
        "selector": {"matchLabels": selector(workload.name)},
        "template": {"metadata": {"labels": _labels(workload)}, "spec": pod},
    }
    if workload.role != "area":
        return _resource("apps/v1", "Deployment", workload, spec)
    # A StatefulSet never runs two pods of one area. With Parallel, a pod that is not ready does not block its cure.
    spec = {"serviceName": workload.name, "podManagementPolicy": "Parallel"} | spec
    if workload.store_mb:
        room = {"requests": {"storage": f"{math.ceil((1.25 * workload.store_mb + 128) / 1024)}Gi"}}
        claim = {"accessModes": ["ReadWriteOnce"], "resources": room}
        spec["volumeClaimTemplates"] = [{"metadata": {"name": "store"}, "spec": claim}]
    return _resource("apps/v1", "StatefulSet", workload, spec)


def _pod(workload: Workload, image: str, delivery: Delivery) -> Manifest:
    mounts: list[Manifest] = [{"name": "files", "mountPath": FILES, "readOnly": True}] * bool(workload.files)
    volumes = list(delivery.volumes)
    if workload.key:
        mounts.append({"name": "key", "mountPath": _KEY_FOLDER, "readOnly": True})
        volumes.append({"name": "key", "secret": {"secretName": workload.name, "defaultMode": 0o440}})
    if workload.store_mb:
        mounts.append({"name": "store", "mountPath": STORE})
    common = {
        "image": image,
        "resources": {"requests": {"cpu": "250m", "memory": f"{256 + 64 * (workload.buses // 1000)}Mi"}},
        "securityContext": _RESTRICTED_CONTAINER,
    }
    container = {
        "name": workload.role,
        "command": [_literal(word) for word in workload.command],
        "env": [{"name": name, "value": _literal(value)} for name, value in workload.environment.items()],
        "ports": [{"name": name, "containerPort": port, "protocol": kind} for name, port, kind in workload.ports],
        "volumeMounts": mounts,
        **_probes(workload),
        **common,
    }
    pod = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": _RESTRICTED_POD,
        "initContainers": [delivery.unpacking | common] if delivery.unpacking else [],
        "containers": [{name: value for name, value in container.items() if value}],
        "volumes": volumes,
    }
    return {name: value for name, value in pod.items() if value != []}


def _literal(text: str) -> str:
    """Kubernetes reads $(NAME) as a variable, and $$ as one $."""
    return text.replace("$", "$$")


def _probes(workload: Workload) -> Manifest:
    if workload.role == "simulator":
        streams = [port.name for port in workload.ports if port.protocol == "TCP"]
        return {"readinessProbe": {"tcpSocket": {"port": streams[-1]}, "periodSeconds": 5}} if streams else {}
    alive = {"httpGet": {"path": "/healthz", "port": "http"}, "timeoutSeconds": 5}
    ready = alive | {"httpGet": {"path": "/readyz", "port": "http"}} if workload.role == "area" else alive
    return {
        "startupProbe": ready | {"periodSeconds": 1, "failureThreshold": 300},
        "readinessProbe": ready | {"periodSeconds": 5},
        "livenessProbe": alive | {"periodSeconds": 10},
    }


def _services(workload: Workload, traffic: Traffic) -> Iterator[Manifest]:
    """A Service has one address for good, so a neighbour never waits for a DNS cache to forget a pod."""
    ports = [{"name": name, "port": port, "targetPort": name, "protocol": kind} for name, port, kind in workload.ports]
    spec: Manifest = {"selector": selector(workload.name)}
    if workload.role == "area":
        spec["publishNotReadyAddresses"] = True
    yield _resource("v1", "Service", workload, spec | {"ports": ports})
    for entrance in workload.entrances:
        if sources := traffic.sources(entrance):
            name, _, kind = entrance.port
            outside = {
                "type": "LoadBalancer",
                # The NetworkPolicy must see the caller's own address.
                "externalTrafficPolicy": "Local",
                "loadBalancerSourceRanges": sources,
                "ports": [{"name": name, "port": entrance.number, "targetPort": name, "protocol": kind}],
            }
            yield _resource("v1", "Service", workload, spec | outside, f"--{name}")
