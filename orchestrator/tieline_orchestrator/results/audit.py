"""The facts that `tieline check` reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tieline.analysis.blind_spots import BlindSpots
from tieline.area import whole_area
from tieline.errors import listed
from tieline.estimates import BusStatus
from tieline.estimators.least_squares.settings import IterationSettings, Reference
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.registry import find_algorithm
from tieline.estimators.wls import FrameEstimator
from tieline.exchange.inline import InlineNetwork
from tieline.exchange.messages import Steps
from tieline.grid.partition import Partition
from tieline.measurements.meters import MeterType, latest_readings
from tieline.stations.snapshot import Snapshot
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.own_view import own_job, with_partners
from tieline_node.bundle.peering import card_warnings
from tieline_orchestrator.bundles import job_of
from tieline_orchestrator.job import Job
from tieline_orchestrator.operators.rehearsal import Rehearsal
from tieline_orchestrator.printing import print_table

Facts = dict[str, Any]
_ISLANDS_SHOWN = 10


def audit(job: Job) -> Facts:
    """Judge every meter that has a reading in any frame, with the switches as they were last read."""
    last = Snapshot.of(job.grid, job.meters, latest_readings(job.frames, len(job.meters)))
    facts = InlineNetwork().run({"": _observability(job, last)})[""] | _area_graph(job)
    if diagnose := getattr(job.plan.algorithm.estimator, "diagnose", None):
        facts["algorithm"] = dict(diagnose(whole_area(last.grid, last.meters), last.frame, job.plan.settings))
    return facts


def audit_bundles(bundles: Sequence[Bundle]) -> Facts:
    """Of a split, of several operators together, or of one operator with its borders and cards."""
    first = bundles[0]
    if first.own is None:
        return audit(job_of(bundles))
    if len(bundles) > 1:
        rehearsal = Rehearsal(bundles)
        return audit(rehearsal.job()) | {"warnings": rehearsal.warnings}
    own = with_partners(first)
    borders = [
        {
            "border": border.name,
            "neighbour": border.neighbour,
            "card": "yes" if border.name in first.pairing.partners else "no",
            "kind": "half" if border.is_half else "whole",
            "bus": own.area.grid.buses.labels[bus],
            # Without a base voltage there are no ohms.
            "kv": data.near_kv or None,
            "r_ohm": data.resistance if data.far_kv else None,
            "x_ohm": data.reactance if data.far_kv else None,
        }
        for border, bus, data in zip(own.borders, own.near_buses, own.data, strict=True)
    ]
    warnings = [*first.pairing.notes, *card_warnings(first)]
    return audit(own_job(own, first.plan, first.frames())) | {"borders": borders, "warnings": warnings}


def _observability(job: Job, last: Snapshot) -> Steps[Facts]:
    meters, frame, labels = last.meters, last.frame, last.grid.buses.labels
    partition = Partition(job.partition.names, job.partition.of_bus[last.nodes])
    settings = IterationSettings(reference=getattr(job.plan.settings, "reference", Reference.AUTO))
    model = find_algorithm(job.plan.algorithm.model).estimator
    assert issubclass(model, FrameEstimator)
    solver = Solver(whole_area(last.grid, meters), settings, model.model)
    yield from solver.open(frame)
    topology = solver.topology
    critical = yield from solver.critical(of_all=True)
    spots = BlindSpots(
        solver.area.group, solver.ports, meters, solver.meters.readable(~np.isnan(frame.values)), topology
    )
    islands, pseudo = (yield from spots.observable_islands()), (yield from spots.pseudo_measurements())

    # An operator's outer buses are its neighbours' to see.
    is_ours = np.isin(partition.names, [area.name for area in job.plan.areas])[partition.of_bus]
    status = np.where(is_ours, topology.bus_status, BusStatus.OK)
    is_observable = not np.any(status == BusStatus.UNOBSERVABLE) and bool(topology.seen.any())

    def per_area(owner: Any, counts: Any) -> list[int]:
        return list(np.bincount(partition.of_bus[owner], counts, len(partition.names)).astype(int).tolist())

    everywhere = np.arange(len(labels))
    columns = {
        "name": partition.names,
        "buses": per_area(everywhere, None),
        "unobservable": per_area(everywhere, status == BusStatus.UNOBSERVABLE),
        "readings": per_area(meters.bus, topology.used),
        "unknowns": per_area(everywhere, (~topology.fixed).sum(axis=1)),
        "critical": per_area(meters.bus[critical], None),
    }
    rows = {row[0]: dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)}
    areas: list[Facts] = [rows[area.name] for area in job.plan.areas]
    return {
        "observable": is_observable,
        "unobservable_buses": labels[status == BusStatus.UNOBSERVABLE].tolist(),
        "dead_buses": labels[np.isin(status, [BusStatus.ISOLATED, BusStatus.DEAD]) & last.is_bar].tolist(),
        "buses_without_reference": labels[status == BusStatus.NO_REFERENCE].tolist(),
        "observable_islands": [
            {"buses": labels[buses].tolist(), "estimated": bool(topology.seen[buses].all())} for buses in islands
        ],
        "pseudo_measurements": [
            {"type": kind.name.lower(), "bus": labels[bus]} for kind, bus in pseudo if not is_observable
        ],
        "critical_meters": meters.ids[critical].tolist(),
        "unused_meters": meters.ids[~topology.used & (meters.types != MeterType.STATUS)].tolist() + last.lost,
        "areas": [
            area | {"redundancy": area["readings"] / area["unknowns"] if area["unknowns"] else None} for area in areas
        ],
    }


def _area_graph(job: Job) -> Facts:
    links = []
    for area in job.plan.areas:
        graph = area.graph
        for other in area.neighbours:
            if graph.names.index(other) > graph.names.index(area.name):
                carried = area.tree.separators.get(frozenset((area.name, other)))
                ties = sum({tie.from_area, tie.to_area} == {area.name, other} for tie in graph.ties)
                links.append(
                    {
                        "areas": [area.name, other],
                        "tie_lines": ties,
                        "separator": None if carried is None else len(carried),
                    }
                )
    rounds = {area.name: area.tree.eccentricity(area.name) for area in job.plan.areas}
    return {"links": links, "loop": graph.loop(), "rounds": rounds, "round_bound": job.plan.round_bound}


def print_audit(facts: Facts) -> None:
    """The verdict first, then the details."""
    verdict = "Every energized bus is observable." if facts["observable"] else "The grid is not fully observable."
    if facts.get("borders"):
        verdict += " That is by this operator's meters alone: its neighbours' can only add to it."
    print(verdict, end="\n\n")
    pseudo = [f"{row['type']} at bus {row['bus']}" for row in facts["pseudo_measurements"]]
    lists = {
        "Unobservable buses": facts["unobservable_buses"],
        "Fewest pseudo-measurements that restore observability": pseudo,
        "Dead buses": facts["dead_buses"],
        "Buses with no angle reference": facts["buses_without_reference"],
        "Unused meters": facts["unused_meters"],
    }
    for title, items in lists.items():
        if items:
            print(f"{title} ({len(items)}): {listed(items, 20)}")
    critical, islands = facts["critical_meters"], facts["observable_islands"]
    print(f"Critical meters, whose errors no test can find ({len(critical)}): {listed(critical, 20) or 'none'}\n")
    shown = islands[:_ISLANDS_SHOWN]
    print_table(
        f"Observable islands ({len(islands)})" + f", the largest {_ISLANDS_SHOWN}" * (len(islands) > _ISLANDS_SHOWN),
        {
            "size": [len(island["buses"]) for island in shown],
            "estimated": ["yes" if island["estimated"] else "no" for island in shown],
            "buses": [listed(island["buses"]) for island in shown],
        },
    )
    columns = {
        name: ["" if area[name] is None else area[name] for area in facts["areas"]] for name in facts["areas"][0]
    }
    print_table("Areas (redundancy is readings per unknown)", columns | {"rounds": list(facts["rounds"].values())})
    if links := facts["links"]:
        loop = f"a loop through {' - '.join(facts['loop'])}" if facts["loop"] else "no loop"
        print_table(
            f"Area graph: {loop}; round bound {facts['round_bound']}",
            {
                "areas": [" - ".join(link["areas"]) for link in links],
                "tie lines": [link["tie_lines"] for link in links],
                "message tree": [f"carries {link['separator']} buses" if link["separator"] else "" for link in links],
            },
        )
    if borders := facts.get("borders"):
        print_table("Borders", {name: [_cell(border[name]) for border in borders] for name in borders[0]})
    for text in facts.get("warnings", ()):
        print(text)
    for label, value in facts.get("algorithm", {}).items():
        print(f"{label}: {value:.7g}" if isinstance(value, float) else f"{label}: {value}")


def _cell(value: object) -> object:
    return "" if value is None else value
