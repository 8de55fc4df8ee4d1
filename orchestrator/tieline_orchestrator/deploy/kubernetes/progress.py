"""How the pods in a namespace are doing, and waiting until they do well."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from tieline.errors import listed
from tieline_node.terminal import note
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl, KubectlError
from tieline_orchestrator.deploy.kubernetes.names import INSTANCE, Manifest, name_of, pod_of, reference
from tieline_orchestrator.deploy.workload import HTTP_PORT

# From inside the pod, as no NetworkPolicy stands in the way there. Starting Python would cost far more.
_ASK = rf"exec 3<>/dev/tcp/127.0.0.1/{HTTP_PORT} && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && cat <&3"
_POLL_SECONDS, _QUIET_SECONDS = 1, 15


@dataclass(frozen=True)
class Standing:
    """What an area's node says of itself."""

    takes_part: bool = False
    estimate: str = "down"
    lacking: frozenset[str] = frozenset()  # the areas and borders that are not in its estimate

    @property
    def is_estimating(self) -> bool:
        """Whether it has fresh numbers."""
        return self.estimate in ("complete", "degraded")

    def is_as_good_as(self, other: "Standing") -> bool:
        """Whether it takes part, and has all the readings that the other had."""
        return self.takes_part and (not other.is_estimating or (self.is_estimating and self.lacking <= other.lacking))

    def __str__(self) -> str:
        lacking = f", without {listed(sorted(self.lacking))}" if self.estimate == "degraded" else ""
        return ("no estimate yet" if self.estimate == "none" else self.estimate) + lacking


def standing_of(kubectl: Kubectl, area: str) -> Standing:
    """Ask an area's node. One that does not answer is down."""
    try:
        answer = kubectl.run("exec", pod_of(area), "--container=area", "--", "timeout", "10", "bash", "-c", _ASK)
        status = json.loads(answer.partition("\r\n\r\n")[2])
    except (KubectlError, ValueError) as error:
        if isinstance(error, KubectlError) and error.is_forbidden:
            raise
        return Standing()
    borders = [f"border {name}" for name in status.get("unjoined", ())]  # the first release has none
    lacking = frozenset(status["missing"] + status["without_readings"] + borders)
    return Standing(status["ready"], status["estimate"], lacking)


def snapshot(kubectl: Kubectl) -> dict[str, Manifest]:
    """What `obstacle` judges by."""
    return kubectl.found("statefulsets", "deployments", "pods")


def obstacle(controller: Manifest, live: Mapping[str, Manifest], *, ready: bool) -> str:
    """Why a controller's newest pod is not running, or `ready` if that is asked for. Empty if it is."""
    found = live.get(reference(controller))
    if not found or found["status"].get("observedGeneration", 0) < found["metadata"]["generation"]:
        return "Kubernetes has not taken it up yet"
    status, name = found["status"], name_of(controller)
    pods = [one for one in live.values() if one["kind"] == "Pod" and one["metadata"]["labels"].get(INSTANCE) == name]
    if not pods:
        return f"it has no pod; see `kubectl describe {reference(controller)}`"
    if controller["kind"] == "StatefulSet":
        replaced = pods[0]["metadata"]["labels"].get("controller-revision-hash") == status.get("updateRevision")
    else:
        replaced = status.get("updatedReplicas") == status.get("replicas") == len(pods)
    if not replaced or "deletionTimestamp" in pods[0]["metadata"]:
        return "its old pod is still there"
    return pod_obstacle(pods[0], ready=ready)


def pod_obstacle(pod: Manifest, *, ready: bool) -> str:
    """Why a pod is not running, or `ready` if that is asked for, in the cluster's or the container's own words."""
    status = pod["status"]
    conditions = {one["type"]: one for one in status.get("conditions", ())}
    if (scheduled := conditions.get("PodScheduled", {})).get("status") != "True":
        cause = str(scheduled.get("message", "it waits for the scheduler")).rstrip(". ")
        advice = ". If the cluster has no default StorageClass, name one with --storage-class"
        return cause + advice * ("PersistentVolumeClaim" in cause)
    for container in status.get("initContainerStatuses", []) + status.get("containerStatuses", []):
        state = container["state"]
        ended = state.get("terminated") or container.get("lastState", {}).get("terminated", {})
        if ended.get("exitCode") and not container.get("started") and not container["ready"]:
            words = ended.get("message", "").strip().splitlines() or [ended.get("reason", "")]
            advice = "; raise limits.memory with --resources" * (ended.get("reason") == "OOMKilled")
            return f"it ended with status {ended['exitCode']}: {words[-1].rstrip('.')}{advice}"
        if waiting := state.get("waiting"):
            return ": ".join(filter(None, [waiting.get("reason"), waiting.get("message")])) or "it is starting"
    if not (containers := status.get("containerStatuses")) or not all(one.get("started") for one in containers):
        return "it is starting"
    return "it is not ready" if ready and conditions.get("Ready", {}).get("status") != "True" else ""


def awaited(hindrance: Callable[[], str], seconds: float) -> str:
    """Wait until there is no hindrance, and tell of any that lasts. Returns the last, if the time ran out."""
    began, told = time.monotonic(), set[str]()
    while (cause := hindrance()) and (waited := time.monotonic() - began) < seconds:
        if waited > _QUIET_SECONDS and cause not in told:
            told.add(cause)
            note(f"Waiting for {cause}.")
        time.sleep(_POLL_SECONDS)
    return cause
