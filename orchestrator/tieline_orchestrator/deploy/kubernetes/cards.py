"""Getting new cards into a running pod. The kubelet would copy them by itself, but only every minute or so."""

import hashlib
import time

from tieline.errors import TielineError
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl, KubectlError
from tieline_orchestrator.deploy.kubernetes.names import Manifest, pod_of
from tieline_orchestrator.deploy.kubernetes.progress import awaited
from tieline_orchestrator.deploy.workload import CARDS

_CHECKSUMS = f'for card in {CARDS}/*.json; do [ ! -e "$card" ] || sha256sum <"$card"; done'
# Until then the node may still tell of an estimate with its old neighbours.
_NOTICED_SECONDS = 2


def await_cards(kubectl: Kubectl, area: str, config_map: Manifest, timeout: float) -> None:
    """Return when an area's pod has the cards of a ConfigMap that has been applied."""
    wanted = {hashlib.sha256(text.encode()).hexdigest() for text in config_map.get("data", {}).values()}

    def hindrance() -> str:
        try:
            found = kubectl.run("exec", pod_of(area), "--container=area", "--", "sh", "-c", _CHECKSUMS)
            if {line.split()[0] for line in found.splitlines()} == wanted:
                return ""
            # Any change to a pod makes the kubelet look at its volumes.
            kubectl.run("annotate", "--overwrite", f"pod/{pod_of(area)}", f"tieline/cards-changed={time.time():.0f}")
        except KubectlError as error:
            if error.is_forbidden:
                raise
        return f"the new cards to reach {area}"

    if not hindrance():
        return
    if awaited(hindrance, timeout):
        raise TielineError(f"The new cards are in the cluster, but have not reached {area} after {timeout:g} s.")
    time.sleep(_NOTICED_SECONDS)
