"""The Kubernetes objects that run a workload."""

from collections.abc import Iterator, Sequence

from tieline_node.feeds.mqtt.config import PASSWORD, USERNAME
from tieline_orchestrator.deploy.kubernetes import names
from tieline_orchestrator.deploy.kubernetes.config_maps import Delivery
from tieline_orchestrator.deploy.kubernetes.names import Manifest, selector
from tieline_orchestrator.deploy.kubernetes.network_policy import Traffic, scraping
from tieline_orchestrator.deploy.kubernetes.sizes import Resources
from tieline_orchestrator.deploy.workload import CARDS, FILES, SECRETS, STORE, USER, Workload

_AREA_CHECKS = "/readyz", "/readyz?estimating"
_AREAS = {"matchLabels": {names.NAME: "tieline", names.COMPONENT: "area"}}
# Apart where there are machines enough, and together rather than not at all.
_SPREAD = {
    "maxSkew": 1,
    "topologyKey": "kubernetes.io/hostname",
    "whenUnsatisfiable": "ScheduleAnyway",
    "labelSelector": _AREAS,
}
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


def _resource(version: str, kind: str, workload: Workload, spec: Manifest, suffix: str = "") -> Manifest:
    metadata = {"name": workload.name + suffix, "labels": names.labels(workload.name, workload.role)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}


def shared(prometheus: str) -> Iterator[Manifest]:
    """What is there once for all workloads: the disruption budget, and a way in from Prometheus's namespace."""
    # An area that does not estimate may always go, or a silent feed would block every drain.
    budget = {"maxUnavailable": 1, "unhealthyPodEvictionPolicy": "AlwaysAllow", "selector": _AREAS}
    parts = [("policy/v1", "PodDisruptionBudget", "tieline-areas", budget)]
    if prometheus:
        parts.append(("networking.k8s.io/v1", "NetworkPolicy", "tieline-prometheus", scraping(prometheus)))
    for version, kind, name, spec in parts:
        yield {"apiVersion": version, "kind": kind, "metadata": {"name": name, "labels": names.OURS}, "spec": spec}


def policy(workload: Workload, traffic: Traffic) -> Manifest:
    """A workload's NetworkPolicy."""
    return _resource("networking.k8s.io/v1", "NetworkPolicy", workload, traffic.policy(workload))


def controller(workload: Workload, pod: Manifest, claim: Manifest | None) -> Manifest:
    """What keeps a workload's pod running."""
    spec: Manifest = {
        "replicas": 1,
        "selector": {"matchLabels": selector(workload.name)},
        "template": {"metadata": {"labels": names.labels(workload.name, workload.role)}, "spec": pod},
    }
    if workload.role != "area":
        # The old pod makes room for the new. Its files are pruned, so there is no going back to its revision.
        in_place = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}}
        return _resource("apps/v1", "Deployment", workload, {"strategy": in_place, "revisionHistoryLimit": 0} | spec)
    # A StatefulSet never runs two pods of one area. With Parallel, a pod that is not ready does not block its cure.
    spec = {"serviceName": workload.name, "podManagementPolicy": "Parallel"} | spec
    if claim:
        spec["volumeClaimTemplates"] = [{"metadata": {"name": names.STORE_VOLUME}, "spec": claim}]
    return _resource("apps/v1", "StatefulSet", workload, spec)


def terms(area: Workload) -> Manifest:
    """A patch that notes an area's terms on its StatefulSet."""
    metadata = {"name": area.name, "annotations": {names.TERMS: area.terms}}
    return {"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": metadata}


def pod(
    workload: Workload,
    image: str,
    pull_secrets: Sequence[str],
    resources: Resources,
    delivery: Delivery,
    login: str | None = None,
) -> Manifest:
    """The spec of a workload's pod. `login` names the user's Secret for the broker."""
    mounts: list[Manifest] = [{"name": "files", "mountPath": FILES, "readOnly": True}] * bool(workload.files)
    volumes = list(delivery.volumes)
    if workload.cards is not None:
        mounts.append({"name": "cards", "mountPath": CARDS, "readOnly": True})
    if workload.secret_files:
        mounts.append({"name": "key", "mountPath": SECRETS, "readOnly": True})
        volumes.append({"name": "key", "secret": {"secretName": workload.name, "defaultMode": 0o440}})
    if workload.store_mb:
        mounts.append({"name": names.STORE_VOLUME, "mountPath": STORE})
    environment: list[Manifest] = [
        {"name": name, "value": _literal(value)} for name, value in workload.environment.items()
    ]
    for name, key in ((USERNAME, "username"), (PASSWORD, "password")) if login and workload.logs_in else ():
        environment.append({"name": name, "valueFrom": {"secretKeyRef": {"name": login, "key": key}}})
    common = {
        "image": image,
        "resources": resources,
        "securityContext": _RESTRICTED_CONTAINER,
        "terminationMessagePolicy": "FallbackToLogsOnError",
    }
    container = {
        "name": workload.role,
        "command": [_literal(word) for word in workload.command],
        "env": environment,
        "ports": [{"name": name, "containerPort": port, "protocol": kind} for name, port, kind in workload.ports],
        "volumeMounts": mounts,
        **_probes(workload),
        **common,
    }
    spec = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "imagePullSecrets": [{"name": name} for name in pull_secrets],
        "securityContext": _RESTRICTED_POD,
        "topologySpreadConstraints": [_SPREAD] * (workload.role == "area"),
        "initContainers": [delivery.unpacking | common] if delivery.unpacking else [],
        "containers": [{name: value for name, value in container.items() if value}],
        "volumes": volumes,
    }
    return {name: value for name, value in spec.items() if value != []}


def _literal(text: str) -> str:
    """Kubernetes reads $(NAME) as a variable, and $$ as one $."""
    return text.replace("$", "$$")


def _probes(workload: Workload) -> Manifest:
    if workload.role == "simulator":
        streams = [port.name for port in workload.ports if port.protocol == "TCP"]
        return {"readinessProbe": {"tcpSocket": {"port": streams[-1]}, "periodSeconds": 5}} if streams else {}
    alive = {"httpGet": {"path": "/healthz", "port": "http"}, "timeoutSeconds": 5}
    started = ready = alive
    if workload.role == "area":
        started, ready = (alive | {"httpGet": {"path": path, "port": "http"}} for path in _AREA_CHECKS)
    return {
        "startupProbe": started | {"periodSeconds": 1, "failureThreshold": 300},
        "readinessProbe": ready | {"periodSeconds": 2, "failureThreshold": 5},
        "livenessProbe": alive | {"periodSeconds": 10},
    }


def services(workload: Workload, traffic: Traffic) -> Iterator[Manifest]:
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
