"""Estimates as JSON on a broker's topic."""

import json
import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from tieline.formats.results.files import TABLES, Subject
from tieline.formats.tables.csv_output import Column, time_text
from tieline.grid.partition import Partition
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.own_view import own_job, with_partners
from tieline_node.feeds.mqtt.config import topic_of
from tieline_node.feeds.mqtt.connection import Broker, Connection
from tieline_node.output.publication import Publication

FORMAT_VERSION = 1
_ROUNDING = 1e-5  # seconds; a frame's time is good to a microsecond


class MqttBridge:
    """It publishes while its `connection` is entered, whose thread also writes the JSON."""

    def __init__(self, bundle: Bundle, broker: Broker, topic: str) -> None:
        self._subject, self._config = _subject(bundle), broker.config
        self.connection = Connection(broker, topic_of(topic, bundle.area.name))
        self._span: float | None = None

    def put(self, publication: Publication) -> None:
        """Pass a publication on, if it is due. This never waits."""
        self.connection.check()
        if interval := self._config.interval:
            span = (publication.report.estimate.frame.seconds + _ROUNDING) // interval
            if span == self._span:
                return
            self._span = span
        self.connection.publish(partial(self._encoded, publication))

    def _encoded(self, publication: Publication) -> bytes:
        subject, estimate = self._subject, publication.report.estimate
        message: dict[str, object] = {
            "format_version": FORMAT_VERSION,
            "area": publication.area,
            "time": estimate.frame.time and time_text(estimate.frame.time),
            "sequence": publication.sequence,
            "fresh_for": publication.fresh_for,
            "health": publication.health,
            "verdict": publication.judgement.verdict,
            "missing": publication.missing,
            "without_readings": publication.without_readings,
            "unjoined": [border.name for border in publication.unjoined],
            "warnings": estimate.warnings,
        }
        for name in self._config.tables:
            rows = _rows(TABLES[name](subject, estimate)) if estimate.converged else []
            message[name] = rows[: subject.own] if name == "state" else rows
        return json.dumps(message, allow_nan=False, separators=(",", ":")).encode()


def _subject(bundle: Bundle) -> Subject:
    area = bundle.area
    if bundle.own is None:
        return Subject.of(area.grid, area.meters, Partition(area.graph.names, area.zones), area.own)
    job = own_job(with_partners(bundle), bundle.plan)
    return Subject.of(job.grid, job.meters, job.partition, area.own)


def _rows(columns: Mapping[str, Column]) -> list[dict[str, object]]:
    cells = (map(_cell, column.tolist() if isinstance(column, np.ndarray) else column) for column in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def _cell(value: object) -> object:
    """What is empty in a result file is null."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if value == "" or (isinstance(value, float) and not math.isfinite(value)) else value
