"""A live node's log: one JSON object per line, on standard error."""

import json
import logging
from datetime import UTC, datetime

from tieline.formats.tables.csv_output import time_text


class _JsonLines(logging.Formatter):
    def __init__(self, area: str) -> None:
        super().__init__()
        self._area = area

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": time_text(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "area": self._area,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["trace"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def is_logged(count: int, each_below: int = 0) -> bool:
    """Whether a fault is logged the `count`th time: ever more rarely, at the powers of two."""
    return count < each_below or count.bit_count() == 1


def log_as_json(area: str, level: str) -> None:
    """Send all logging and warnings there. A record's `fields` become keys."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(area))
    logging.basicConfig(level=max(logging.WARNING, getattr(logging, level.upper())), handlers=[handler], force=True)
    for ours in ("tieline", "tieline_node"):
        logging.getLogger(ours).setLevel(level.upper())
    logging.captureWarnings(True)
