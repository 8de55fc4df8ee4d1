"""`tieline report`: a result folder as one HTML file."""

from collections.abc import Iterator
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from tieline.errors import InputError, counted, listed
from tieline.formats.files import staged
from tieline_orchestrator.dashboard import limits, words
from tieline_orchestrator.dashboard.atlas import Json, numbers
from tieline_orchestrator.dashboard.bus_table import TableFile
from tieline_orchestrator.dashboard.page import report_page
from tieline_orchestrator.dashboard.result_folder import Moment, Results, read_results
from tieline_orchestrator.dashboard.truth import against_truth
from tieline_orchestrator.dashboard.views import STATE_NUMBERS, flow_views, meter_row, tables, views
from tieline_orchestrator.dashboard.words import Finding, Level


def write_report(folder: Path, out: Path, truth: TableFile | None = None, coordinates: TableFile | None = None) -> None:
    """Write the page: all of it, or after an error nothing."""
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: name a file that ends in .html.")
    page = report_page(folder.resolve().name, report_data(folder, truth, coordinates))
    with staged(out.parent) as scratch:
        (scratch / out.name).write_text(page, encoding="utf-8")


def report_data(folder: Path, truth: TableFile | None = None, coordinates: TableFile | None = None) -> Json:
    """All that the page shows. A truth.csv in the folder serves unless another is given."""
    results = read_results(folder)
    if truth is None and (folder / "truth.csv").is_file():
        truth = TableFile(folder / "truth.csv")
    summary, atlas = results.summary, results.atlas
    shown = views(atlas, results.last)
    tested = summary.chi_square_limit is not None
    all_well = limits.all_well(atlas, results.last, "the estimate is sound" if tested else "the estimate converged")
    is_series, history = len(results.moments) > 1, np.array([moment.state for moment in results.moments])
    return {
        "grid": atlas.drawing(coordinates),
        "state": shown
        | words.verdict(_findings(results, shown["worst_meters"]), all_well, words.coverage(atlas, results.last))
        | {"time": results.times[-1] or None, "areas": _areas(results)}
        | {"violations": limits.violation_rows(atlas, results.last.violations)},
        "tables": tables(results.last),
        "timeline": results.timeline.drawing() if is_series else None,
        "moments": [_moment(results, moment) for moment in results.moments[:-1]],
        "summary": summary.model_dump(exclude={"per_area", "voltage_limits"}),
        "truth": None if truth is None else against_truth(results, truth),
        "history": None
        if not is_series
        else {"time": results.times}
        | {name: numbers(history[:, part].T, 6) for part, name in enumerate(STATE_NUMBERS)},
    }


def _moment(results: Results, moment: Moment) -> Json:
    """What replaces the last frame's state when an earlier one is chosen. Its voltages are in the history."""
    detail = "An earlier frame. Only its voltages, flows and violations are shown."
    said = words.verdict(limits.violation_findings(moment.violations), "no limit is exceeded in this frame", detail)
    said["verdict"]["level"] = said["verdict"]["level"] if moment.violations else Level.NOTE
    rows = limits.violation_rows(results.atlas, moment.violations)
    return flow_views(results.atlas, moment.flows) | said | {"time": moment.time, "violations": rows, "bad_buses": []}


def _findings(results: Results, worst: list[Json]) -> Iterator[Finding]:
    summary, atlas, readings = results.summary, results.atlas, results.last.readings
    yield from limits.violation_findings(results.last.violations)
    if summary.violations and not results.last.violations:
        yield Finding(Level.ALARM, counted(summary.violations, "violation"), "The folder has no violations.csv.")
    if earlier := summary.frames_with_violations - bool(summary.violations):
        detail = f"Limits were exceeded in {counted(earlier, 'earlier frame')}. Click the timeline to see one."
        yield Finding(Level.NOTE if summary.violations else Level.WARNING, "limits were exceeded earlier", detail)
    if not summary.converged:
        yield Finding(Level.ALARM, "the estimate did not converge", "Do not rely on these numbers.")
    if lost := np.unique(atlas.partition.of_bus[results.last.buses.status == "lost"]).tolist():
        areas = words.named([atlas.partition.names[area] for area in lost], "area")
        yield Finding(Level.ALARM, f"no estimate from {areas}", f"The last frame has nothing from {areas}.")
    if summary.health == "degraded":
        detail = "Some areas were out of reach or had no readings, and the others went on without them: see health.csv."
        yield Finding(Level.WARNING, "the estimate is degraded", detail)
    if others := [f"{count:,} {word}" for word, count in summary.frames_by_health.items() if word != "complete"]:
        yield Finding(Level.NOTE, "", f"Of {counted(summary.frames, 'frame')}: {listed(others)}.")
    if summary.chi_square_limit is None:
        cause = (
            f"it does not apply to {summary.algorithm}" if summary.degrees_of_freedom > 0 else "no reading is redundant"
        )
        yield Finding(Level.NOTE, "untested", f"The fit was not put to the chi-square test: {cause}.")
    elif summary.objective is not None and summary.objective > summary.chi_square_limit:
        yield words.misfit_finding(summary.objective, summary.chi_square_limit, worst)
    if summary.verdict_reason:
        yield Finding(Level.WARNING, "some frames do not fit the model", summary.verdict_reason)
    if numbered := summary.open_branches_with_flow:
        detail = f"A large flow was read on {words.named(numbered, 'branch', 'branches')} while open: check the status."
        yield Finding(Level.WARNING, "an open branch carries a flow", detail)
    for text, place in zip(summary.model_errors, chain(results.model_error_places, repeat((None, None))), strict=False):
        yield Finding(Level.WARNING, words.WRONG_MODEL, text, *place)
    scores = readings.scores()
    bad = sorted(np.flatnonzero(readings.status == "bad").tolist(), key=lambda row: -np.nan_to_num(abs(scores[row])))
    yield from words.bad_meter_findings([meter_row(atlas, readings, row, scores[row]) for row in bad])
    yield from words.bus_findings(atlas, results.last.buses)


def _areas(results: Results) -> list[Json]:
    partition, given = results.atlas.partition, {area.name: area for area in results.summary.per_area}
    lost = results.last.buses.status == "lost"
    return [
        (given[name].model_dump() if name in given else {"name": name, "tree_neighbours": []})
        | {"health": "lost" if lost[partition.of_bus == area].all() else "complete"}
        for area, name in enumerate(partition.names)
    ]
