"""The labels and names by which our objects are found in a cluster."""

from typing import Any

Manifest = dict[str, Any]

NAME, INSTANCE, COMPONENT, MANAGER = (
    f"app.kubernetes.io/{key}" for key in ("name", "instance", "component", "managed-by")
)
# What carries both is ours to prune. Users' own objects may well have the first.
OURS = {NAME: "tieline", MANAGER: "tieline"}
# An annotation with a digest of what an area and its neighbours must agree on.
TERMS = "tieline/terms"
STORE_VOLUME = "store"


def selector(name: str) -> dict[str, str]:
    """The labels that find one workload's pod."""
    return {NAME: "tieline", INSTANCE: name}


def labels(name: str, role: str) -> dict[str, str]:
    """The labels of all that belongs to one workload."""
    return selector(name) | {COMPONENT: role} | OURS


def pod_of(area: str) -> str:
    """The one pod of an area's StatefulSet."""
    return f"{area}-0"


def claim_of(area: str) -> str:
    """The claim that an area's StatefulSet makes for its store."""
    return f"{STORE_VOLUME}-{pod_of(area)}"


def cards_map_of(area: str) -> str:
    """The ConfigMap with the cards of an operator's neighbours."""
    return f"{area}--cards"


def name_of(manifest: Manifest) -> str:
    """An object's name."""
    return str(manifest["metadata"]["name"])


def reference(manifest: Manifest) -> str:
    """An object as kubectl names it, such as statefulset/area-1."""
    return f"{manifest['kind'].lower()}/{name_of(manifest)}"
