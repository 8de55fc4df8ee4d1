"""What a live node's log says of limits: a line when a violation begins, and one when it has been gone for a while."""

import logging

from tieline.grid.model import Grid
from tieline_node.output.publication import Publication

_QUIET_SECONDS = 60  # so that a value which hovers at its limit does not fill the log
_log = logging.getLogger(__name__)


class LimitLog:
    """Follows the publications of one area."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._seen_at: dict[tuple[str, str], float] = {}

    def add(self, publication: Publication) -> None:
        """Take the next publication."""
        if not (publication.violations or self._seen_at):
            return
        now = publication.published_at
        for one in publication.violations:
            if one[:2] not in self._seen_at:
                _log.warning(one.text(self._grid), extra={"fields": {"violation": one.kind, "element": one.element}})
            self._seen_at[one[:2]] = now
        for kind, element in [key for key, seen in self._seen_at.items() if abs(now - seen) > _QUIET_SECONDS]:
            del self._seen_at[kind, element]
            _log.info(f"No estimate has shown the {kind} of {element} for a minute.")
