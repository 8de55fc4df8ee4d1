"""The verdict and the findings, in words that both pages use."""

from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from tieline.errors import counted, listed
from tieline_orchestrator.dashboard.atlas import Atlas, Json
from tieline_orchestrator.dashboard.views import BusValues, Snapshot


class Level(StrEnum):
    """How much attention something needs, from most to least."""

    ALARM = "alarm"
    WARNING = "warning"
    WAITING = "waiting"
    NOTE = "note"
    GOOD = "good"


class Finding(NamedTuple):
    """A few words for the headline, a sentence or two, and the bus or branch to show."""

    level: Level
    title: str
    detail: str
    bus: int | None = None
    branch: int | None = None


WRONG_MODEL = "the model does not match the grid"
_BUS_FINDINGS = {
    "implausible": (Level.ALARM, "at an implausible voltage", "No grid in operation has the voltage shown at {}."),
    "unobservable": (Level.WARNING, "unobservable", "The meters do not determine {}, so no voltage is given there."),
    "no-reference": (Level.WARNING, "without an angle reference", "The angles at {} are only relative to each other."),
    "isolated": (Level.NOTE, "disconnected", "No closed branch reaches {}."),
    "dead": (Level.NOTE, "without voltage", "There is no voltage at {}."),
}


def named(names: Sequence[object], one: str, many: str | None = None) -> str:
    """`area 3`, `areas 3 and 4`."""
    return f"{one if len(names) == 1 else many or one + 's'} {listed(names)}"


def sentence(text: str) -> str:
    """With a capital, and the names in it as they were."""
    return text[:1].upper() + text[1:]


def coverage(atlas: Atlas, snapshot: Snapshot) -> str:
    """How much was estimated, and from what."""
    estimated = np.count_nonzero(np.isfinite(snapshot.buses.va_deg))
    used = np.count_nonzero((snapshot.readings.status == "ok") | (snapshot.readings.status == "critical"))
    return (
        f"{estimated:,} of {counted(len(atlas.labels), 'bus', 'buses')} in "
        f"{counted(len(atlas.partition.names), 'area')}, estimated from {counted(int(used), 'reading')}."
    )


def bus_findings(atlas: Atlas, buses: BusValues) -> Iterator[Finding]:
    """The buses that have no full estimate, by cause."""
    for status, (level, title, detail) in _BUS_FINDINGS.items():
        if rows := np.flatnonzero(buses.status == status).tolist():
            labels = named([atlas.labels[row] for row in rows], "bus", "buses")
            yield Finding(level, f"{counted(len(rows), 'bus', 'buses')} {title}", detail.format(labels), rows[0])


def disagreement(meter: Json) -> str:
    """What a row of `meter_row` read, against the estimate."""
    text = f"Meter {meter['id']} ({meter['measures']})"
    if meter["value"] is None or meter["estimate"] is None:
        return f"{text} disagrees with the others."
    unit = meter["unit"]
    return f"{text} read {meter['value']:.5g} {unit} where the estimate is {meter['estimate']:.5g} {unit}."


def bad_meter_findings(meters: Sequence[Json], most: int = 3) -> Iterator[Finding]:
    """The dropped readings: a few in full, and the rest by name. A row may say `when`."""
    title = f"{counted(len(meters), 'bad meter')} left out"
    for meter in meters[:most]:
        detail = f"{disagreement(meter)} It was left out{meter.get('when', '')}."
        yield Finding(Level.WARNING, title, detail, meter["bus"])
    if rest := [meter["id"] for meter in meters[most:]]:
        yield Finding(Level.WARNING, title, f"Also left out: {named(rest, 'meter')}.")


def misfit_finding(objective: float, limit: float, worst: Sequence[Json]) -> Finding:
    """A failed chi-square test, with the likeliest culprit among the readings that were used."""
    detail = (
        f"The objective is {objective:,.1f}, where clean readings stay below {limit:,.1f}: "
        "some readings, deviations or switch states are wrong."
    )
    suspect = next((meter for meter in worst if meter["status"] == "ok"), None)
    if suspect is not None:
        detail += f" The worst fit: {disagreement(suspect)}"
    return Finding(Level.WARNING, "the readings do not fit the model", detail, suspect["bus"] if suspect else None)


def verdict(findings: Iterable[Finding], all_well: str, detail: str) -> Json:
    """The gravest findings as a headline, and then all of them."""
    ordered = sorted(findings, key=lambda finding: list(Level).index(finding.level))
    grave = [finding for finding in ordered if finding.level != Level.NOTE]
    titles = list(dict.fromkeys(finding.title for finding in grave))
    return {
        "verdict": {
            "level": grave[0].level if grave else Level.GOOD,
            "title": sentence("; ".join(titles[:2])) if grave else sentence(all_well),
            "detail": detail,
        },
        "findings": [
            {"level": item.level, "text": item.detail, "bus": item.bus, "branch": item.branch}
            for item in ordered
            if item.detail
        ],
    }
