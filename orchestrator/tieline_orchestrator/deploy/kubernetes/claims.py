"""Changing an area's volume. Kubernetes lets no one edit a StatefulSet's claim template, so it takes several steps."""

import json
from collections.abc import Mapping
from decimal import Decimal

from tieline.errors import InputError
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl, KubectlError
from tieline_orchestrator.deploy.kubernetes.names import Manifest, claim_of, name_of, reference
from tieline_orchestrator.deploy.kubernetes.sizes import amount

Command = tuple[str, ...]  # for kubectl


def preparations(kubectl: Kubectl, wanted: Manifest, live: Mapping[str, Manifest]) -> list[Command]:
    """What must be done before a StatefulSet can be applied. It changes nothing, and refuses what cannot work."""
    running, commands = live.get(reference(wanted)), list[Command]()
    claim = live.get(f"persistentvolumeclaim/{claim_of(name_of(wanted))}")
    if claim and (templates := _templates(wanted)):
        size, kind = templates[0]
        other_class = kind not in (None, claim["spec"].get("storageClassName"))
        larger = size > _size(claim["spec"]["resources"]["requests"])
        if (other_class or larger) and not claim["spec"].get("volumeName"):
            # It never got a volume, so it holds nothing.
            return [("delete", reference(wanted), reference(claim), "--ignore-not-found", "--cascade=foreground")]
        if other_class:
            raise InputError(
                f"{reference(claim)} is of the class {claim['spec'].get('storageClassName') or 'none'}, and cannot "
                f"move to {kind}. Keep its class, or fetch the store and delete the StatefulSet and the claim."
            )
        if larger and size > _size(claim["status"].get("capacity", {"storage": "1"})):
            commands.append(_growing(kubectl, claim, wanted))
    if running and _templates(running) != _templates(wanted):
        # The pod goes on running, and the new StatefulSet takes it over.
        commands.append(("delete", reference(wanted), "--cascade=orphan"))
    return commands


def _growing(kubectl: Kubectl, claim: Manifest, wanted: Manifest) -> Command:
    resources = wanted["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]
    command = ("patch", reference(claim), "--patch", json.dumps({"spec": {"resources": resources}}))
    try:
        kubectl.run(*command, "--dry-run=server")
    except KubectlError as error:
        present = claim["spec"]["resources"]["requests"]["storage"]
        raise InputError(
            f"{reference(claim)} cannot grow to {resources['requests']['storage']}, so nothing was changed. "
            f"Keep --storage-size {present} and a retention_mb that fits, or let its class expand volumes.\n{error}"
        ) from None
    return command


def _templates(controller: Manifest) -> list[tuple[Decimal, str | None]]:
    specs = [template["spec"] for template in controller["spec"].get("volumeClaimTemplates", ())]
    return [(_size(spec["resources"]["requests"]), spec.get("storageClassName")) for spec in specs]


def _size(resources: Manifest) -> Decimal:
    return amount(resources["storage"])
