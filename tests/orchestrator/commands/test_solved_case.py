"""`--solved-case`, of a run and of stores."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from support.cases import case_files, load_case, phasors, read_rows
from support.operators import company_folders, init, peer_all
from support.running import fill, publication_of, small_job, split_live, store_of
from support.simulated import START
from support.solved_cases import gap, voltages
from tieline import InputError, read_grid
from tieline.exchange.inline import InlineNetwork
from tieline.joining.estimator import prepared
from tieline.measurements.meters import Measurements
from tieline.runs import Report
from tieline_node.bundle.folder import read_bundle
from tieline_orchestrator.cli import app
from tieline_orchestrator.job import make_job
from tieline_orchestrator.operators.rehearsal import Rehearsal


def run(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def gap_to_state(case, folder):
    found, rows = voltages(case), read_rows(folder / "state.csv")
    rows = [row for row in rows if row["bus"] in found]
    return gap([found[row["bus"]] for row in rows], phasors(rows)), len(rows)


def test_a_run_in_areas(tmp_path):
    grid, measurements, areas = case_files("ieee300-zero-injection")
    options = "--areas", areas, "--runtime=inline", "--zero-injections", "--out", tmp_path
    said = run("estimate", grid, measurements, *options, "--solved-case", tmp_path / "solved.m").stderr
    assert "Solved case:" not in said
    assert gap_to_state(tmp_path / "solved.m", tmp_path) == (pytest.approx(0, abs=1e-6), 300)
    with pytest.raises(InputError, match="needs an estimate on the AC model"):
        run("estimate", *case_files("dc-3")[:2], "--algorithm=dc", "--solved-case", tmp_path / "dc.m")


@pytest.mark.parametrize(("ending", "with_grid"), [(".m", True), (".m", False), (".json", False), (".raw", False)])
def test_all_stores_or_one(tmp_path, ending, with_grid):
    grid, measurements, areas = load_case("ieee118-tree")
    frames = [replace(frame, time=START) for frame in measurements.frames]
    job = make_job(grid, Measurements(measurements.meters, frames), areas, "wls", {})
    fill(job, bundles := split_live(job, tmp_path / "site"))
    own = ["--grid", case_files("ieee118-tree")[0]] * with_grid
    for source, buses in ((tmp_path / "site", 118), (bundles[1].folder, len(bundles[1].area.grid.buses))):
        run("export", source, "--out", tmp_path, "--solved-case", case := tmp_path / f"solved{ending}", *own)
        assert gap_to_state(case, tmp_path) == (pytest.approx(0, abs=1e-6), buses)
    with pytest.raises(InputError, match="its branches are not those of the grid"):
        run("export", tmp_path / "site", "--out", tmp_path, "--solved-case", tmp_path / "other.m", "--grid", "case300")


@pytest.mark.parametrize("ties", ["whole", "halves"])
def test_an_operator_s_own_area_solves_alone(tmp_path, ties):
    homes = company_folders(tmp_path, 3, f"--ties={ties}", grid="case39")
    for port, home in enumerate(homes.values(), 15601):
        init(home, f"tcp://127.0.0.1:{port}")
    peer_all(homes)
    bundles = [read_bundle(home / "bundle") for home in homes.values()]
    rehearsal, network = Rehearsal(bundles), InlineNetwork()
    parts = zip(bundles, rehearsal._met, rehearsal.layouts, strict=True)
    makers = network.run({one.area.name: prepared(one.plan, *met, layout) for one, met, layout in parts})
    frames = {one.area.name: replace(next(iter(one.frames())), time=START) for one in bundles}
    estimates = network.run({name: make().assessed_step(frames[name]) for name, make in makers.items()})
    blank = publication_of(small_job(1))
    for home, bundle in zip(homes.values(), bundles, strict=True):
        one = replace(blank, area=bundle.area.name, report=Report(estimates[bundle.area.name], 0, 0))
        with store_of(bundle) as store:
            store.append(one, one.encoded(), None)
        for own in ([], ["--grid", home / "grid.m"]):
            said = run("export", bundle.folder, "--out", home, "--solved-case", home / "solved.m", *own).stderr
            assert "other data" not in said
            distance, count = gap_to_state(home / "solved.m", home)
            assert (distance < 1e-6, count >= bundle.area.own) == (True, True)
            assert np.count_nonzero(read_grid(home / "solved.m").branches.closed) == len(bundle.area.grid.branches)
