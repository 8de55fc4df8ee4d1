"""How each live area is doing, and what to tell the operator about it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from tieline.analysis.bad_data import chi_square_limit
from tieline.analysis.findings import MISFIT
from tieline.analysis.verdict import MISFIT_CHANCE, Verdict, judge_fit
from tieline.errors import counted
from tieline.estimates import Fit
from tieline.formats.tables.csv_output import time_text
from tieline_node.output.publication import Publication
from tieline_orchestrator.dashboard.area_log import AreaLog, Arrival
from tieline_orchestrator.dashboard.atlas import Json
from tieline_orchestrator.dashboard.views import number
from tieline_orchestrator.dashboard.words import Finding, Level, misfit_finding, named, sentence

# How long after the first area the others may take to be heard.
_GRACE_SECONDS = 10
# How long a misfit stays listed, so that a single bad frame can be read.
_MISFIT_SECONDS = 10
_FIGURES = ("time", "rounds", "round_bound", "latency_ms", "objective", "degrees_of_freedom", "skipped")


def area_rows(logs: Mapping[str, AreaLog], shown: Mapping[str, Arrival], now: float, heard_for: float) -> list[Json]:
    """The `areas` of /api/state."""
    given_up = {name for arrival in shown.values() for name in arrival.publication.missing}
    rows = []
    for name, log in logs.items():
        last = log.recent[-1] if log.recent else None
        row: Json = {"name": name, "age_s": last and round(now - last.at, 3), "frames": log.count}
        if name in shown:
            row |= _figures(shown[name])
        else:
            if last is None:
                health = "lost" if name in given_up or heard_for > _GRACE_SECONDS else "waiting"
            else:
                came_stale = last.expires < last.at and now - last.at < last.publication.fresh_for
                health = "late" if came_stale else "lost"
            row |= {"health": health, "missing": [], "without_readings": [], "tree_neighbours": []}
            row |= dict.fromkeys(_FIGURES)
        rows.append(row)
    return rows


def neighbour_row(name: str, ours: Arrival | None) -> Json:
    """An operator's neighbour, by what the operator's own node has published."""
    row: Json = {"name": name, "is_neighbour": True, "age_s": None, "frames": 0, "missing": [], "without_readings": []}
    row |= dict.fromkeys(_FIGURES) | {"health": "unknown", "tree_neighbours": []}
    if ours is None:
        return row
    publication = ours.publication
    row["tree_neighbours"] = _tree_neighbours(publication, name)
    if any(name in border[1:] for border in publication.unjoined) or name in publication.without_readings:
        row["health"] = "degraded"
    elif row["tree_neighbours"]:
        row["health"] = "complete"
    else:
        row["health"] = "lost" if name in publication.missing else "outside"
    return row


def _tree_neighbours(publication: Publication, name: str) -> list[str]:
    return [one if other == name else other for one, other in publication.tree if name in (one, other)]


def _figures(arrival: Arrival) -> Json:
    publication, estimate = arrival.publication, arrival.estimate
    return {
        "health": publication.health,
        "missing": list(publication.missing),
        "without_readings": list(publication.without_readings),
        "tree_neighbours": _tree_neighbours(publication, publication.area),
        "time": time_text(arrival.time),
        "rounds": estimate.rounds,
        "round_bound": publication.round_bound,
        "latency_ms": round(1000 * publication.latency, 3),
        "objective": number(estimate.objective) if estimate.converged else None,
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "skipped": publication.skipped,
    }


def _are(names: Sequence[str], one: str = "is", many: str = "are") -> str:
    return f"{named(names, 'area')} {one if len(names) == 1 else many}"


def health_findings(areas: Sequence[Json], shown: Mapping[str, Arrival]) -> Iterator[Finding]:
    """Areas that are silent, late, failed or degraded, and the nodes' own warnings."""
    having = defaultdict(list)
    for area in areas:
        having[area["health"]].append(area["name"])
    if len(having["lost"]) == len(areas):
        silence = min(area["age_s"] for area in areas if area["age_s"] is not None)
        detail = f"Nothing has come for {silence:.0f} s: the nodes are down, out of reach, or get no readings."
        yield Finding(Level.ALARM, "no estimates are arriving", detail)
    elif having["lost"]:
        yield from _lost_findings([area for area in areas if area["health"] == "lost"], shown)
    if late := having["late"]:
        detail = f"Estimates from {named(late, 'area')} are too old when they come, or the machines' clocks differ."
        yield Finding(Level.ALARM, f"{_are(late)} late", detail)
    if failed := having["failed"]:
        causes = shown[failed[0]].estimate.warnings[:1]
        detail = " ".join([f"There is no estimate for {named(failed, 'area')}.", *causes])
        yield Finding(Level.ALARM, f"{named(failed, 'area')} did not converge", detail)
    if waiting := having["waiting"]:
        detail = f"Nothing has come from {named(waiting, 'area')} yet. If that lasts, check the addresses and the key."
        yield Finding(Level.WAITING, "waiting for the nodes", detail)
    yield from _degraded_findings([area for area in areas if area["health"] == "degraded"])
    warnings = (text for arrival in shown.values() if arrival.estimate.converged for text in arrival.estimate.warnings)
    for text in [text for text in dict.fromkeys(warnings) if text != MISFIT][:3]:
        yield Finding(Level.WARNING, "a node gives a warning", text)


def _lost_findings(lost: Sequence[Json], shown: Mapping[str, Arrival]) -> Iterator[Finding]:
    in_a_tree = {name for arrival in shown.values() for pair in arrival.publication.tree for name in pair}
    title = f"{_are([area['name'] for area in lost])} lost"
    for area in lost[:3]:
        since = "" if area["age_s"] is None else f" for {area['age_s']:.0f} s"
        detail = f"Nothing has come from area {area['name']}{since}, so its buses show no voltage."
        if area["name"] in in_a_tree:
            detail += " Its neighbours still work with it: check the connection from here."
        yield Finding(Level.ALARM, title, detail)


def _degraded_findings(degraded: Sequence[Json]) -> Iterator[Finding]:
    groups = defaultdict(list)
    for area in degraded:
        groups[tuple(area["missing"]), tuple(area["without_readings"])].append(area["name"])
    title = f"{counted(len(degraded), 'area is', 'areas are')} degraded"
    for (missing, without), names in groups.items():
        causes = [f"{_are(missing)} out of reach"] * bool(missing)
        causes += [f"{_are(without, 'has', 'have')} no readings"] * bool(without)
        causes = causes or ["a border is not joined"]
        going_on = sentence(_are(names, "goes", "go"))
        yield Finding(Level.WARNING, title, f"{going_on} on with the readings that are left: {', and '.join(causes)}.")


def fit_findings(
    shown: Mapping[str, Arrival], worst: Sequence[Json], misfits: Sequence[Arrival], now: float
) -> Iterator[Finding]:
    """The test of each group for which we have all parts of one frame, or else the last of the nodes' `misfits`."""
    groups = {
        frozenset([name, *(member for pair in arrival.publication.tree for member in pair)])
        for name, arrival in shown.items()
    }
    for group in sorted(groups, key=sorted):
        parts = [shown[name].estimate for name in group if name in shown]
        whole = len(parts) == len(group) and len({part.frame.time for part in parts}) == 1
        if whole and all(part.converged and part.least_squares for part in parts):
            fit = Fit(sum(part.objective for part in parts), sum(part.degrees_of_freedom for part in parts))
            if judge_fit(fit) == Verdict.MISFIT:
                yield misfit_finding(fit.objective, chi_square_limit(fit.degrees_of_freedom, MISFIT_CHANCE), worst)
                return
    if (last := max(misfits, key=lambda arrival: arrival.at, default=None)) and now - last.at < _MISFIT_SECONDS:
        detail = f"The frame at {time_text(last.time)} failed the chi-square test by far."
        yield Finding(Level.WARNING, "a frame did not fit the model", detail)
