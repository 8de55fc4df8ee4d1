"""What the collector sees, for Prometheus."""

from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import generate_latest
from prometheus_client.registry import Collector

from tieline_orchestrator.dashboard.atlas import Json
from tieline_orchestrator.dashboard.words import Level


@dataclass(frozen=True)
class _View(Collector):
    state: Json

    def collect(self) -> list[Metric]:
        fresh = GaugeMetricFamily("tieline_collector_area_fresh", "Whether a recent estimate is here.", labels=["area"])
        received = CounterMetricFamily("tieline_collector_estimates_received", "From each area.", labels=["area"])
        verdict = GaugeMetricFamily("tieline_collector_verdict", "1 for the level on the page.", labels=["level"])
        for area in self.state["areas"]:
            if area.get("is_neighbour"):
                continue
            fresh.add_metric([area["name"]], area["time"] is not None)
            received.add_metric([area["name"]], area["frames"])
        for level in Level:
            if level != Level.NOTE:
                verdict.add_metric([level.value], level == self.state["verdict"]["level"])
        return [fresh, received, verdict]


def exposition(state: Json) -> bytes:
    """The body of /metrics, from that of /api/state."""
    return generate_latest(_View(state))
