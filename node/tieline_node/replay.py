"""Estimating a bundle's recorded frames, together with the neighbours."""

from collections.abc import Iterator
from time import perf_counter

from tieline.exchange.messages import exchange
from tieline.exchange.sweep import Seat, agree
from tieline.runs import Report
from tieline.warm_up import warm_up
from tieline_node.bundle import Bundle
from tieline_node.links import Links


def replay(bundle: Bundle, links: Links) -> Iterator[Report]:
    """One report per frame. The clock starts once every area is ready."""
    area = bundle.area
    warm_up(bundle.plan.algorithm.name)
    estimator = bundle.plan.estimator(area)
    links.drive(exchange("hello", {other: {} for other in area.neighbours}, area.neighbours))
    links.drive(agree(Seat(area)))
    for frame in estimator.pace(bundle.frames()):
        began, sent = perf_counter(), links.bytes_sent
        estimate = links.drive(estimator.assessed_step(frame))
        yield Report(estimate, perf_counter() - began, links.bytes_sent - sent)
