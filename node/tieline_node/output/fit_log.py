"""What a live node's log says of how the readings fit: a misfit at once, and then at most a line a minute."""

import logging

from tieline.analysis.series import misfit_text
from tieline.analysis.verdict import MISFITS, SeriesJudge, Verdict
from tieline_node.output.publication import Publication

_SECONDS = 60
_FEWEST_FRAMES = 20  # in a period that can show, by their count, that most frames are doubtful
_log = logging.getLogger(__name__)


class FitLog:
    """Judges the publications period by period."""

    def __init__(self) -> None:
        self._judge = SeriesJudge()
        self._since: float | None = None
        self._is_alarmed = self._has_misfit = False

    def add(self, publication: Publication) -> None:
        """Take the next publication."""
        now, judge, judgement = publication.published_at, self._judge, publication.judgement
        self._since = now if self._since is None else self._since
        judge.add(judgement, publication.report.estimate.frame.time)
        self._has_misfit |= judgement.verdict is MISFITS
        is_over = abs(now - self._since) >= _SECONDS
        if self._has_misfit or (is_over and judge.most_fail):
            if is_over or not self._is_alarmed:
                _log.warning(misfit_text(judge), extra={"fields": {"verdict": Verdict.MISFIT}})
                self._begin(now, is_alarmed=True)
        elif is_over and judge.tested >= _FEWEST_FRAMES:
            if self._is_alarmed:
                _log.info("The readings fit the model again.", extra={"fields": {"verdict": Verdict.FITS}})
            self._begin(now, is_alarmed=False)

    def _begin(self, now: float, *, is_alarmed: bool) -> None:
        self._judge, self._since = SeriesJudge(), now
        self._is_alarmed, self._has_misfit = is_alarmed, False
