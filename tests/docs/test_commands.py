"""The examples that estimate from files with `wls` and `map`."""

import csv
import re
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from pypower.api import case9, case118, ppoption, runpf
from pypower.idx_brch import PF, QF
from pypower.idx_bus import PD, QD, VA, VM

from docs.outcomes import error_of
from docs.pages import Block, shown
from support.cases import column
from support.running import fill, small_job, split_live
from tieline import read_grid


def assert_reports_on(terminal):
    page = (terminal.folder / "report.html").read_text("utf-8")
    assert "118 of 118 buses" in page


@shown(
    simulate=Block("estimate-from-files.md#simulate-readings"),
    estimate=Block("estimate-from-files.md#estimate"),
    check=Block("estimate-from-files.md#check-the-meters"),
    split=Block("estimate-from-files.md#split-a-grid"),
)
def test_the_commands_in_turn(terminal, simulate, estimate, check, split):
    terminal.run_all(simulate)
    truth, spoiled = terminal.rows("sim/truth.csv"), terminal.rows("sim/gross_errors.csv")
    assert (len(truth), len(spoiled)) == (5 * 118, 5)

    estimated, _ = terminal.run_all(estimate)
    assert f"Dropped as bad data: {spoiled[-1]['id']}." in estimated.stderr
    assert terminal.summary()["max_gap_to_centralized"] < 1e-6
    assert error_of(terminal.rows("results/state.csv"), truth) < 0.01
    assert_reports_on(terminal)

    (checked,) = terminal.run_all(check)
    assert "Every energized bus is observable." in checked.stdout
    buses = re.findall(r"^[1-6] +(\d+) +0 +\d+ ", checked.stdout, re.MULTILINE)
    assert (len(buses), sum(map(int, buses))) == (6, 118)

    written, _ = terminal.run_all(split)
    assert written.stdout.split() == ["site/area-1", "site/area-2"]
    assert [terminal.summary()[key] for key in ("algorithm", "areas", "frames", "converged")] == ["map", 2, 5, True]


@shown(block=Block("estimate-from-files.md#place-pmus"))
def test_placing_pmus(terminal, block):
    (placed,) = terminal.run_all(block)
    assert "68 PMUs, the fewest possible." in placed.stderr
    buses = set(map(int, placed.stdout.split()[1:]))
    lines = case118()["branch"][:, :2].astype(int)
    assert len(buses) == 68
    assert all(len(buses.intersection(lines[(lines == bus).any(axis=1)].flat)) >= 2 for bus in range(1, 119))


@shown(block=Block("dashboard.md#the-report"))
def test_the_report(terminal, block):
    terminal.run_all(block)
    assert terminal.summary()["max_gap_to_centralized"] < 1e-6
    assert_reports_on(terminal)


@shown(meters=Block("files.md#a-historians-export"), block=Block("files.md#a-historians-export", 2))
def test_a_historians_export(terminal, meters, block):
    (terminal.folder / "meters.csv").write_text(meters.text)
    flow = runpf(case9(), ppoption(VERBOSE=0, OUT_ALL=0))[0]
    bus, branch = flow["bus"], flow["branch"]
    tags = {"NORTH.V1": bus[0, VM] * 345, "OTHER.TAG": 1}
    for name, power in {"NORTH.T14": branch[0, [PF, QF]], "NORTH.L45": branch[1, [PF, QF]]}.items():
        tags |= {f"{name}.MW": power[0], f"{name}.MVAR": power[1]}
    tags |= {"TOWN.LOAD.MW": bus[4, PD], "TOWN.LOAD.MVAR": bus[4, QD]}
    export = f"time,{','.join(tags)}\n2026-03-02 08:00,{','.join(map(str, tags.values()))}\n"
    (terminal.folder / "export.csv").write_text(export)
    (done,) = terminal.run_all(block)
    seen = [row for row in csv.DictReader(done.stdout.splitlines()) if row["status"] == "ok"]
    assert [row["bus"] for row in seen] == re.findall(r"\d+", block.text.partition("#")[2])
    for name, index in (("vm_pu", VM), ("va_deg", VA)):
        np.testing.assert_allclose(column(seen, name), bus[column(seen, "bus").astype(int) - 1, index], atol=1e-6)


@shown(block=Block("running-a-node.md#the-store"))
def test_exporting_from_stores(terminal, block):
    job, first = small_job(frames=4), datetime(2026, 1, 31, 11, 55, tzinfo=UTC)
    frames = [replace(frame, time=first + timedelta(minutes=5 * n)) for n, frame in enumerate(job.frames)]
    job = replace(job, frames=frames)
    bundles = split_live(job, terminal.folder / "site")
    fill(job, bundles)
    some_times, one_area = block

    terminal.run(some_times)
    times = [row["time"] for row in terminal.rows("results/state.csv")]
    assert Counter(times) == dict.fromkeys(("2026-01-31T12:00:00Z", "2026-01-31T12:05:00Z"), len(job.grid.buses))

    terminal.run(one_area.replace("/data", str(bundles[0].folder)))
    rows, area = terminal.rows("results/state.csv"), bundles[0].area
    assert Counter(row["bus"] for row in rows) == dict.fromkeys(map(str, area.grid.buses.labels), 4)
    assert np.isfinite(column(rows, "vm_pu")).all()


@shown(block=Block("limits-and-solved-case.md#finding-what-is-overloaded"))
def test_limits_and_the_solved_case(terminal, block):
    terminal.run_all(block)
    assert ("overload", "10") in {(row["kind"], row["element"]) for row in terminal.rows("results/violations.csv")}
    solved = read_grid(terminal.folder / "solved.m")
    np.testing.assert_allclose(solved.buses.vm, column(terminal.rows("results/state.csv"), "vm_pu"), atol=1e-9)
