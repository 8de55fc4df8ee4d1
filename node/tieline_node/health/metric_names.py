"""Every metric of a live node. The manual's list is generated from this."""

from collections.abc import Mapping
from typing import NamedTuple

from prometheus_client import Metric


class Declared(NamedTuple):
    """A metric's type, help text and label."""

    kind: str
    meaning: str
    label: str = ""


METRICS = {
    "ready": Declared("gauge", "Whether the node takes part."),
    "estimates": Declared("counter", "Published estimates.", "health"),
    "frames_skipped": Declared("counter", "Frames that were not published."),
    "prepared_frames": Declared("counter", "Frames that were estimated by the prepared plan."),
    "estimate_fresh": Declared("gauge", "Whether the last estimate is recent."),
    "last_publication_timestamp_seconds": Declared("gauge", "When the last estimate was published."),
    "latency_seconds": Declared("histogram", "From a frame's last reading until its estimate is stored and published."),
    "verdicts": Declared("counter", "How the readings fit. About 1% of clean frames are doubtful.", "verdict"),
    "last_misfit_timestamp_seconds": Declared("gauge", "When the last misfit was published, or 0."),
    "bad_data": Declared("counter", "Readings dropped as gross errors."),
    "model_errors": Declared("counter", "Estimates with a finding about the model, once for each.", "kind"),
    "buses_without_estimate": Declared("gauge", "This area's unobservable and implausible buses; all if it failed."),
    "violations": Declared("gauge", "Limits that the last estimate exceeds.", "kind"),
    "highest_loading_ratio": Declared("gauge", "The largest ratio of a branch's flow to its rating."),
    "interchange_megawatts": Declared("gauge", "The net export.", "neighbour"),
    "rounds": Declared("gauge", "The longest chain of messages in a solve."),
    "round_bound": Declared("gauge", "This area's eccentricity in the tree."),
    "iterations": Declared("gauge", "The iterations of the last estimate."),
    "objective": Declared("gauge", "This area's share of the sum of squares. Add it over all areas."),
    "degrees_of_freedom": Declared("gauge", "This area's share of the degrees of freedom. Add it over all areas."),
    "missing_areas": Declared("gauge", "Areas that are dead or out of reach."),
    "areas_without_readings": Declared("gauge", "Areas that took part without readings."),
    "unjoined_borders": Declared("gauge", "Borders in the group that are refused."),
    "neighbour_up": Declared("gauge", "Whether the link works.", "neighbour"),
    "regroupings": Declared("counter", "Groups that have formed."),
    "sent_bytes": Declared("counter", "Traffic to neighbours."),
    "received_bytes": Declared("counter", "Traffic from neighbours."),
    "messages_resent": Declared("counter", "Messages sent again to neighbours that lacked them."),
    "messages_refused": Declared("counter", "Bad messages, which were dropped.", "reason"),
    "handshakes_refused": Declared("counter", "Connections with a key that is not listed."),
    "step_errors": Declared("counter", "Steps that an error ended. The log has the cause."),
    "store_errors": Declared("counter", "Estimates that could not be stored. The log has the cause."),
    "feed_events": Declared("counter", "Frames and scans, and late, damaged and mistimed input.", "event"),
    "device_up": Declared("gauge", "Whether a PMU stream, station or subscription delivers.", "device"),
    "mqtt_up": Declared("gauge", "Whether the broker for estimates is connected."),
    "mqtt_estimates": Declared("counter", "Estimates that were sent to the broker, or dropped.", "outcome"),
}


def sample_name(name: str) -> str:
    """As Prometheus shows it."""
    return f"tieline_{name}" + "_total" * (METRICS[name].kind == "counter")


def metric(name: str, value: float | Mapping[str, float]) -> Metric:
    """With one sample, or with one for each value of its label."""
    kind, meaning, label = METRICS[name]
    made = Metric(f"tieline_{name}", meaning, kind)
    samples = [({label: key}, one) for key, one in dict(value).items()] if isinstance(value, Mapping) else [({}, value)]
    for labels, number in samples:
        made.add_sample(sample_name(name), labels, float(number))
    return made
