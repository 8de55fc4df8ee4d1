"""Addresses of areas and other Services that namespaces of the same cluster hold."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from tieline.errors import InputError
from tieline_orchestrator.deploy.workload import LINK_PORT, Workload

_IN_CLUSTER = re.compile(r"(area-[a-z0-9-]+)\.([a-z0-9-]+)\.svc(?:\.cluster\.local\.?)?")


class AreaService(NamedTuple):
    """An area's Service, which has the name of its workload."""

    name: str
    namespace: str

    @property
    def address(self) -> str:
        """Where neighbours in the cluster call it."""
        return f"tcp://{self.name}.{self.namespace}.svc:{LINK_PORT}"


def service_at(host: str) -> AreaService | None:
    """None for a host outside the cluster."""
    found = _IN_CLUSTER.fullmatch(host)
    return AreaService(*found.groups()) if found else None


def namespace_at(host: str) -> str | None:
    """The namespace in the name of any Service, such as a broker's."""
    found = re.fullmatch(r"[^.]+\.([^.]+)\.svc(\.cluster\..*)?", host)
    return found[1] if found else None


def namespace_of(workloads: Sequence[Workload], given: str | None) -> str | None:
    """An operator's card may name it. Refuses a card that would not lead to the Service that is being made."""
    workload = workloads[0]
    if not (card := workload.advertised) or not (namespace := namespace_at(card.host)):
        return given
    wanted = AreaService(workload.name, given or namespace)
    if service_at(card.host) != wanted or card.port != LINK_PORT:
        raise InputError(
            f"The bundle's card tells the neighbours to call {card.host}:{card.port}, where this node would not be. "
            f"Run `tieline-node init` again with --advertise {wanted.address}, and hand the card out again."
        )
    return wanted.namespace
