"""The reference of a node's metrics, from their declarations."""

from markdown_text import code, page, table
from tieline_node.health.metric_names import METRICS, sample_name

_ADVICE = """\
A [live node](node.md#operations) serves these at `/metrics`. Gauges about the last estimate are NaN once that is stale.

Alert on `estimate_fresh`, on misfits and on `buses_without_estimate`: an estimate can be fresh and `complete`, and yet
have few numbers. A counter keeps a single bad frame that a gauge would lose between two scrapes.
[Kubernetes](../how-to/kubernetes.md#monitoring) deployments come with alert rules."""


def metrics_page() -> str:
    """Every metric."""
    rows = [
        (code(sample_name(name) + (f"{{{label}}}" if label else "")), kind, meaning)
        for name, (kind, meaning, label) in METRICS.items()
    ]
    return page("Metrics", [_ADVICE, table(("Metric", "Type", "Meaning"), rows)])
