"""Removing from a namespace what we made and no longer need. Claims are never removed."""

import re
from collections.abc import Iterator, Mapping, Sequence

from tieline.errors import listed
from tieline_node.terminal import note
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl
from tieline_orchestrator.deploy.kubernetes.names import (
    COMPONENT,
    INSTANCE,
    MANAGER,
    OURS,
    Manifest,
    claim_of,
    name_of,
    reference,
)

CLAIMS = "persistentvolumeclaims"
KINDS = "statefulsets", "deployments", "services", "networkpolicies", "poddisruptionbudgets", "configmaps", "secrets"


def adopt(kubectl: Kubectl, live: Mapping[str, Manifest]) -> None:
    """Give our labels to the objects of the first release, which set too few to prune by."""
    unmarked = []
    for key, one in live.items():
        labels = one["metadata"]["labels"]
        generated = name_of(one).partition("--")[0] == labels.get(INSTANCE)
        if MANAGER not in labels and generated and labels.get(COMPONENT) in ("area", "collector", "simulator"):
            unmarked += [*_mounted(one), key]
    if unmarked and (present := kubectl.run("get", *unmarked, "--ignore-not-found", "--output=name").split()):
        kubectl.run("label", "--overwrite", *present, *(f"{key}={value}" for key, value in OURS.items()))


def _mounted(controller: Manifest) -> Iterator[str]:
    """The ConfigMaps and Secrets that were generated for it."""
    pattern = rf"{re.escape(name_of(controller))}(\.part-\d+)?-\w{{10}}"
    for volume in controller.get("spec", {}).get("template", {}).get("spec", {}).get("volumes", ()):
        for source in volume.get("projected", {}).get("sources", [volume]):
            for kind, key in (("configMap", "name"), ("secret", "secretName")):
                if re.fullmatch(pattern, name := source.get(kind, {}).get(key, "")):
                    yield f"{kind.lower()}/{name}"


def prune(kubectl: Kubectl, wanted: Sequence[Manifest]) -> None:
    """Delete what is ours and not `wanted`, and tell of the stores that no area has any more."""
    live, keep = kubectl.found(*KINDS, CLAIMS), set(map(reference, wanted))
    claims = {key: live.pop(key) for key in list(live) if key.startswith("persistentvolumeclaim/")}
    ours = [key for key, one in live.items() if OURS.items() <= one["metadata"]["labels"].items()]
    if unneeded := [key for key in ours if key not in keep]:
        kubectl.run("delete", *unneeded, "--ignore-not-found", "--cascade=foreground")
        note(f"Removed {listed(unneeded)}.")
    used = {claim_of(name_of(one)) for one in wanted if one.get("spec", {}).get("volumeClaimTemplates")}
    if kept := [name_of(claim) for claim in claims.values() if name_of(claim) not in used]:
        note(
            f"No area uses {listed(kept)} any more. `tieline deploy fetch` copies the estimates there, "
            f"and this deletes them: kubectl -n {kubectl.namespace} delete pvc {' '.join(kept)}"
        )
