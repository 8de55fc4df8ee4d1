"""What the release wrote opens, whole, in this code: bundles, stores, trained models, results and publications."""

import csv
import json
import re
import shutil
import sqlite3
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from upgrade.groups import ReplayGroup
from upgrade.readings import PERIOD
from upgrade.released_wire import assert_same_estimate, numbers
from upgrade.results import assert_same_results, assert_same_table
from upgrade.scenarios import BOTH, BY_NAME, FLOWS, IN_BOTH_MODES, PMUS, RINGS, SHAPES, Scenario

pytestmark = pytest.mark.upgrade
RING = RINGS["one-centre"].areas
ALONE = [Scenario(name, "--set vm_max=1", PMUS, "turning") for name in ("mhe", "mmhe")]
EVENTFUL = Scenario("wls+eventful", "--bad-data --zero-injections", BOTH, "gross switch dark")
STEADY_HORIZON = replace(BY_NAME["mpmhe+relay"], events="turning")


def named(scenarios):
    return pytest.mark.parametrize("scenario", scenarios, ids=lambda scenario: scenario.name)


def areas_of(scenario):
    return "a" * 9 if scenario in ALONE else SHAPES[scenario.shapes]["one-centre"].areas


def all_of(installation, areas):
    return dict.fromkeys(sorted(set(areas)), installation)


def estimated_and_up(installation, scenario, new, sites, folder):
    """Puts an installation's estimate from the files into a folder, and returns that of ours from old bundles."""
    inputs = sites.inputs(scenario, areas_of(scenario))
    installation.run("tieline", "estimate", *inputs, "--runtime=inline", "--out", folder)
    got = new.run("tieline", "up", sites.split(scenario, areas_of(scenario)), "--verify", "--out=results")
    return got.folder / "results"


# Each kind of bundle has other attachments. The mixed groups run all the rest.
@named([EVENTFUL, *ALONE, STEADY_HORIZON, *map(BY_NAME.get, ["map+scada_period", "mpr-ekf"])])
def test_up_gives_the_old_results_from_old_bundles(scenario, old, new, sites, tmp_path):
    assert_same_results(estimated_and_up(old, scenario, new, sites, tmp_path), tmp_path)


# The release's horizons lagged behind a switching, and its `upf` did not estimate the loads.
@named([BY_NAME["mpmhe+relay"], BY_NAME["upf"]])
def test_up_gives_the_corrected_results_from_old_bundles(scenario, new, sites, tmp_path):
    got = estimated_and_up(new, scenario, new, sites, tmp_path)
    for name in ("state.csv", "residuals.csv"):  # old bundles have no ratings, which the other tables show
        assert_same_table(got / name, tmp_path / name)


def test_a_node_prints_the_old_state_table(old, new, sites, stack):
    folder = sites.split(EVENTFUL, RING)
    groups = [ReplayGroup(stack, folder, all_of(one, RING), reports=False) for one in (new, old)]
    for name in "abc":
        got, expected = (group.nodes[name] for group in groups)
        assert (got.wait(), expected.wait()) == (0, 0), groups[0].logs()
        assert_same_table(got.folder / "stdout", expected.folder / "stdout")


@named([scenario for scenario in IN_BOTH_MODES if scenario.sharing])
def test_an_old_trained_model_gives_the_old_results(scenario, old, new, sites):
    arguments = ["tieline", "estimate", *sites.inputs(scenario, RING), "--runtime=inline", "--out=results"]
    assert_same_results(new.run(*arguments).folder / "results", old.run(*arguments).folder / "results")


def test_the_report_of_old_results_has_all_that_it_had(old, new, sites, tmp_path):
    old.run("tieline", "estimate", *sites.inputs(EVENTFUL, RING), "--runtime=inline", "--out", tmp_path)
    pages = [(one.run("tieline", "report", tmp_path, "--out=page.html").folder / "page.html") for one in (new, old)]
    got, expected = (set(re.findall(r"\d\.\d{3,}", data_of(page))) for page in pages)
    with (tmp_path / "state.csv").open() as state:
        last_magnitude = float(list(csv.DictReader(state))[-1]["vm_pu"])
    assert any(abs(float(number) - last_magnitude) < 1e-5 for number in expected)
    assert expected <= got


def data_of(page):
    return "".join(re.findall(r'<script[^>]*type="application/json"[^>]*>(.*?)</script>', page.read_text(), re.DOTALL))


def ran(stage, folder, installation, scenario, later=0):
    """A copy of the bundles, after their nodes have gone through the recording and were stopped."""
    with ExitStack() as stack:
        [group] = stage.play(
            stack, [(folder, all_of(installation, areas_of(scenario)))], scenario.frames - 1, later=later
        )
        group.stop()
    return group


def assert_limit_of_a_share(results):
    """The release held one area's share of the objective to its readings less its unknowns, which is too strict.

    It is now held to its readings, and at most two more for each bus.
    """
    with (results / "residuals.csv").open() as file:
        rows = list(csv.DictReader(file))
    used = [row for row in rows if row["time"] == rows[-1]["time"] and row["type"] != "status"]
    limit = json.loads((results / "summary.json").read_text())["chi_square_limit"]
    assert chi2.isf(0.01, len(used)) <= limit <= chi2.isf(0.01, len(used) + 2 * 9)


def test_old_stores_export_whole_also_after_new_nodes_have_added_to_them(old, new, sites, stage):
    first = ran(stage, sites.split(EVENTFUL, RING, "--live"), old, EVENTFUL)
    second = ran(stage, first.folder, new, EVENTFUL, later=2)
    times = [one.report.estimate.frame.time for one in first.publications["a"].values()]
    assert second.publications["a"][0].sequence == len(times) + 1
    for part in ("", "area-b", "area-c/store.sqlite"):
        expected = old.run("tieline", "export", first.folder / part, "--out=results").folder / "results"
        for folder, limit in ((sites.copy(first.folder), []), (second.folder, ["--until", times[-1]])):
            got = new.run("tieline", "export", folder / part, "--out=results", *limit).folder / "results"
            assert_same_results(got, expected, corrected={"chi_square_limit"} if part else set())
            if part:
                assert_limit_of_a_share(got)
    everything = csv.DictReader(new.run("tieline", "export", second.folder).stdout.splitlines())
    assert len({row["time"] for row in everything}) == 2 * EVENTFUL.frames


FILTERS = [
    *(
        replace(scenario, events="", frames=3)
        for scenario in IN_BOTH_MODES
        if re.fullmatch(r"map|map\+flood|local|m?pmhe.*|m.r-.*", scenario.name)
    ),
    *ALONE,
]
# These remember switches, and the last one readings, which shows only when the next frames have none.
HOLDING = [
    Scenario("wls", "", FLOWS, "switch", 3),
    Scenario("map+switches", "", FLOWS, "switch", 3),
    Scenario("dc-bp", "", FLOWS, "switch", 3),
    replace(BY_NAME["dc-bp+real_time"], frames=3),
]


def without_snapshots(folder):
    for store in folder.glob("*/store.sqlite"):
        with closing(sqlite3.connect(store)) as database, database:
            database.execute("DELETE FROM snapshots")
    return folder


def gap_between(one, other):
    return np.abs(np.nan_to_num(numbers(one.state)) - np.nan_to_num(numbers(other.state))).max()


@named(FILTERS + HOLDING)
def test_a_new_node_resumes_from_an_old_store_as_an_old_node_does(scenario, old, new, sites, stage, stack):
    areas = areas_of(scenario)
    stored = ran(stage, sites.split(scenario, areas, "--live"), old, scenario).folder
    if scenario in HOLDING:
        events = "blind unread" if "switch" in scenario.events else "blind"
        later = sites.split(replace(scenario, events=events), areas, "--live")
        for frames in later.glob("*/frames.pb"):
            shutil.copy(frames, stored / frames.relative_to(later))
    forgetful = without_snapshots(sites.copy(stored))
    casts = [(stored, all_of(new, areas)), (stored, all_of(old, areas)), (forgetful, all_of(old, areas))]
    got, expected, afresh = (group.publications for group in stage.play(stack, casts, 1, later=10 * PERIOD))
    gaps = []
    for name in got:
        for frame in (0, 1):
            one, other, blank = (group[name][frame].report.estimate for group in (got, expected, afresh))
            assert other.converged
            if scenario.algorithm.endswith("-bp"):  # the release's deviations were too small
                assert np.isnan(numbers(one.state_std)).all()
                one.state_std.CopyFrom(other.state_std)
            assert_same_estimate(one, other, scenario.tolerance, f"frame {frame} of area {name}")
            gaps.append(gap_between(other, blank))
    assert max(gaps) > 10 * scenario.tolerance, "The memory makes no difference, so this test would show nothing."


def test_a_new_particle_filter_resumes_from_an_old_store(old, new, sites, stage, stack):
    """It now estimates the loads too, so its numbers are not the old ones. But it must know more than a fresh one."""
    areas = areas_of(scenario := BY_NAME["upf"])
    stored = ran(stage, sites.split(scenario, areas, "--live"), old, scenario).folder
    casts = [(stored, all_of(new, areas)), (without_snapshots(sites.copy(stored)), all_of(new, areas))]
    groups = [group.publications for group in stage.play(stack, casts, 1, later=10 * PERIOD)]
    for name in groups[0]:
        resumed, afresh = (group[name][0].report.estimate for group in groups)
        assert resumed.converged
        assert 1e-6 < gap_between(resumed, afresh) < 5 * np.nanmax(numbers(afresh.state_std))
        assert np.nansum(numbers(resumed.state_std)) < np.nansum(numbers(afresh.state_std))
