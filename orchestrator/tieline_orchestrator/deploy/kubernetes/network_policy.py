"""Who may talk to whom, as Kubernetes NetworkPolicies."""

from collections.abc import Iterable, Mapping, Sequence
from ipaddress import ip_network

from tieline.errors import InputError, listed
from tieline_orchestrator.deploy.areas import as_address
from tieline_orchestrator.deploy.kubernetes.addresses import namespace_at, service_at
from tieline_orchestrator.deploy.kubernetes.names import NAME, OURS, Manifest, selector
from tieline_orchestrator.deploy.workload import FEEDS, HTTP_PORT, Call, Entrance, Workload

_FEED_PODS = {"podSelector": {"matchLabels": {"tieline/feed": "true"}}}
# Clusters keep their resolver in different places, so it is known by its port alone.
_DNS = {"ports": [{"port": 53, "protocol": "UDP"}, {"port": 53, "protocol": "TCP"}]}


def _pods_in(namespace: str, labels: Mapping[str, str]) -> Manifest:
    return {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
        "podSelector": {"matchLabels": labels} if labels else {},
    }


def scraping(namespace: str) -> Manifest:
    """The spec of a policy that lets the Prometheus of a namespace read every pod's metrics."""
    prometheus = _pods_in(namespace, {NAME: "prometheus"})
    return {
        "podSelector": {"matchLabels": OURS},
        "policyTypes": ["Ingress"],
        "ingress": [{"from": [prometheus], "ports": [{"port": HTTP_PORT, "protocol": "TCP"}]}],
    }


class Traffic:
    """The connections of a set of workloads. `allowed` has items HOST=CIDR for the hosts outside."""

    def __init__(self, workloads: Sequence[Workload], allowed: Iterable[str]) -> None:
        self._workloads = {workload.name: workload for workload in workloads}
        callers = [host for workload in workloads for entrance in workload.entrances for host in entrance.callers]
        hosts = [call.host for workload in workloads for call in workload.calls] + callers
        self._networks: dict[str, list[str]] = {
            host: [str(ip_network(host))] if as_address(host) else [] for host in hosts if host not in self._workloads
        }
        for item in allowed:
            host, _, network = item.partition("=")
            if host.lower() not in self._networks:
                those = f"Those are {listed(list(self._networks))}." if self._networks else "There are none."
                raise InputError(f"--allow {item}: {host} is not a host outside that the nodes talk to. {those}")
            try:
                self._networks[host.lower()].append(str(ip_network(network)))
            except ValueError as error:
                raise InputError(f"--allow {item}: {error}. Write it like {host}=192.0.2.0/24.") from None
        outside = [host for host in self._networks if host != FEEDS and not service_at(host)]
        # The labels of a broker's or a gateway's pods are not known, so we may call their whole namespace on that port.
        outside = [host for host in outside if host in callers or not namespace_at(host)]
        if unknown := [host for host in outside if not self._networks[host]]:
            raise InputError(
                f"A NetworkPolicy knows addresses, not names such as {listed(unknown)}. Add --allow {unknown[0]}=CIDR."
            )

    def sources(self, entrance: Entrance) -> list[str]:
        """The networks outside the cluster that may use an entrance."""
        return [network for host in entrance.callers for network in self._networks.get(host, ())]

    def policy(self, workload: Workload) -> Manifest:
        """The spec of a policy that admits a workload's own traffic and name look-ups, and nothing else."""
        incoming = [
            Call(other.name, call.port, call.protocol)
            for other in self._workloads.values()
            for call in other.calls
            if call.host == workload.name
        ]
        incoming += [
            Call(host, port.number, port.protocol) for port, _, _, callers in workload.entrances for host in callers
        ]
        # A device sends to a set port by itself, so the simulator has to be let out to it.
        outgoing = [
            Call(other.name, entrance.port.number, entrance.port.protocol)
            for other in self._workloads.values()
            for entrance in other.entrances
            if workload.name in entrance.callers
        ]
        outgoing += workload.calls
        spec = {
            "podSelector": {"matchLabels": selector(workload.name)},
            "policyTypes": ["Ingress", "Egress"],
            "ingress": self._rules("from", incoming),
            "egress": self._rules("to", outgoing) + [_DNS] * bool(workload.calls),
        }
        # The API server drops an empty list, which `kubectl diff` would then always show as a change.
        return {name: value for name, value in spec.items() if value}

    def _rules(self, direction: str, calls: Iterable[Call]) -> list[Manifest]:
        hosts: dict[tuple[int, str], dict[str, None]] = {}
        for call in calls:
            hosts.setdefault((call.port, call.protocol), {})[call.host] = None
        return [
            {
                direction: [peer for host in others for peer in self._peers(host)],
                "ports": [{"port": port, "protocol": protocol}],
            }
            for (port, protocol), others in hosts.items()
        ]

    def _peers(self, host: str) -> list[Mapping[str, object]]:
        """Never empty, for a rule without peers would admit everybody."""
        if host in self._workloads:
            return [{"podSelector": {"matchLabels": selector(host)}}]
        blocks: list[Mapping[str, object]] = [{"ipBlock": {"cidr": network}} for network in self._networks[host]]
        if service := service_at(host):
            return [_pods_in(service.namespace, selector(service.name)), *blocks]
        if not blocks and (namespace := namespace_at(host)):
            return [_pods_in(namespace, {})]
        return [_FEED_PODS, *blocks] if host == FEEDS else blocks
