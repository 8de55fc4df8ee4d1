"""The violations of a frame as the pages list and mark them, and their share of the headline."""

from collections.abc import Iterator, Sequence

import numpy as np

from tieline.analysis.violations import Violation, ViolationKind
from tieline.errors import counted, listed
from tieline_orchestrator.dashboard.atlas import Atlas, Json
from tieline_orchestrator.dashboard.views import Snapshot, number
from tieline_orchestrator.dashboard.words import Finding, Level


def violation_rows(atlas: Atlas, violations: Sequence[Violation]) -> list[Json]:
    """Overloads and then voltages, each with the worst first."""
    return [
        {
            "kind": str(one.kind),
            "element": atlas.labels[one.bus] if one.branch < 0 else atlas.branch_names[one.branch],
            "bus": one.bus,
            "branch": None if one.branch < 0 else one.branch,
            "value": round(one.value, 6),
            "limit": round(one.limit, 6),
            "unit": one.unit,
            "std": number(round(one.std, 7)),
            "within_error_bar": one.within_error_bar,
        }
        for one in sorted(violations, key=lambda one: (one.branch < 0, -one.excess))
    ]


def violation_findings(violations: Sequence[Violation]) -> Iterator[Finding]:
    """One for all, without details. It is an alarm unless each is within its error bar."""
    if not violations:
        return
    kinds = [one.kind for one in violations]
    title = listed([counted(kinds.count(kind), kind.value) for kind in ViolationKind if kind in kinds])
    if all(one.within_error_bar for one in violations):
        yield Finding(Level.WARNING, f"{title}, within the error bar", "")
    else:
        yield Finding(Level.ALARM, title, "")


def all_well(atlas: Atlas, snapshot: Snapshot, of_estimate: str) -> str:
    """The headline if nothing is wrong. It speaks of limits only if there are some."""
    is_checked = np.isfinite(atlas.voltage_limits).any() or np.isfinite(snapshot.flows.loading_percent).any()
    return f"no limit is exceeded, and {of_estimate}" if is_checked else of_estimate
