"""Switching among live nodes, and among operators with models of their own."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest
from pypower.api import case9, ppoption, runpf

import tieline
from support.operators import node_cli, peer_all
from support.simulated import World
from support.switchyards import bar_voltages, readings, solve
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.jobs import make_job
from tieline.joining.estimator import prepared
from tieline.joining.layout import lay_out
from tieline.joining.opening import opened
from tieline.joining.relations import Relations
from tieline.model_errors import Action
from tieline_node.bundle.cards import listings
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.operators.rehearsal import Rehearsal

PERIOD = 0.25
WEST = ["NO_poste", "SO_poste", "S_poste"]
# A coupler between two tie lines, and then the breaker of one.
COUPLER, BREAKER = "SS1_SS1_DJ_OMN", "SS1_SS1  SEI1  1_DJ5"


def switched(*names):
    network = pp.network.create_metrix_tutorial_six_buses_network()
    for name in names:
        network.update_switches(id=name, open=True)
    assert solve(network)
    return network


def error_of(area, estimate, network):
    """Of the magnitudes at the area's own busbars."""
    want, labels = bar_voltages(network), area.grid.buses.labels[: area.own].tolist()
    return max(abs(estimate.state[labels.index(bar), 0] - abs(want[bar])) for bar in want.index if bar in labels)


@pytest.mark.parametrize(("algorithm", "slots"), [("wls", 1), ("wls", 3), ("map", 1)])
def test_live_nodes_follow_switching_and_a_restarted_one_keeps_its_statuses(algorithm, slots):
    grid = tieline.read_grid(switched())
    job = make_job(grid, tieline.read_measurements(readings(switched()), grid), 3, "wls", {})
    problem, meters = (job.grid, job.meters, job.partition), job.meters
    with np.errstate(all="ignore"):  # its own model, which is replaced below, knows no switches
        world = World(0, 3, algorithm, {"bad_data": True}, problem=problem, period=PERIOD, frames_in_flight=slots)
    world.network.conditions = Conditions(delay=1e-6, jitter=1e-6)
    world.random = SimpleNamespace(
        standard_normal=np.zeros, uniform=world.random.uniform, integers=world.random.integers
    )
    world.through_the_wire()

    def shown(network, reported=None, *, with_statuses=True):
        values = readings(network).value.to_numpy() * meters.scale
        statuses = readings(reported or network).value if with_statuses else np.nan
        world.model = SimpleNamespace(values=lambda _: np.where(meters.are_settings(), statuses, values))
        world.run(4 * PERIOD)
        found = []
        for name in world.names:
            done = world.last(name)
            assert done.area.group.missing == ()
            assert error_of(done.area, done.estimate, network) < 1e-8
            found += [
                done.area.grid.branches.names[one.at]
                for one in done.estimate.findings
                if one.action == Action.CORRECTED
            ]
        return found

    assert not shown(switched())
    assert not shown(switched(COUPLER))
    for name in world.names:
        world.crash(name)
        world.start(name)
    assert not shown(switched(COUPLER), with_statuses=False)
    assert shown(switched(), switched(BREAKER)) == [BREAKER]
    assert not shown(switched())
    assert not any(node.session.errors for node in world.nodes)


def operators(folder, files, *options):
    """Their bundles, and their estimates of all frames, which `--verify` must accept."""
    for name, (grid, table, borders) in files.items():
        (home := folder / name).mkdir()
        table.to_csv(home / "readings.csv", index=False)
        pd.DataFrame(borders, columns=["border", "neighbour", "bus", "branch"]).to_csv(home / "b.csv", index=False)
        place = "--name", name, "--listen", f"tcp://127.0.0.1:{15600 + len(name)}", "--out", home / "bundle"
        node_cli("init", grid, home / "readings.csv", "--borders", home / "b.csv", *place, *options)
    peer_all({name: folder / name for name in files})
    bundles = [read_bundles(folder / name / "bundle")[0] for name in files]

    def program(bundle):
        met = yield from opened(Relations(bundle.own, bundle.contract, listings(bundle.cards)))
        estimator, estimates = (yield from prepared(bundle.plan, *met, lay_out(*met)))(), []
        for frame in bundle.frames():
            estimates.append((yield from estimator.assessed_step(frame)))
        return estimates

    estimates = list(InlineNetwork().run({bundle.area.name: program(bundle) for bundle in bundles}).values())
    gap = Rehearsal(bundles).verifier()
    assert max(map(gap, zip(*estimates, strict=True))) < 1e-8
    return bundles, estimates


def timed(tables):
    return pd.concat([table.assign(time=f"2026-01-01T00:00:0{at}") for at, table in enumerate(tables)])


def test_operators_switch_at_their_borders_and_only_the_owner_learns_of_a_wrong_breaker(tmp_path):
    switched().save(tmp_path / "grid.xiidm")
    networks = [switched(), switched(COUPLER), switched(BREAKER), switched()]
    networks[2].update_phase_tap_changers(id="NE_NO_1", tap=10)  # on a border, and both sides read it
    assert solve(networks[2])
    tables = list(map(readings, networks))
    tables[-1].loc[tables[-1].id == f"is {BREAKER}", "value"] = 0
    bars = switched().get_busbar_sections().reset_index().groupby("voltage_level_id").id.first()

    def files(is_west, neighbour):
        lines = switched().get_branches()[["voltage_level1_id", "voltage_level2_id"]]
        ties = lines[lines.isin(WEST).sum(axis=1) == 1].stack()
        borders = [(tie, neighbour, bars[end], tie) for (tie, _), end in ties[ties.isin(WEST) == is_west].items()]
        return tmp_path / "grid.xiidm", timed(tables), borders

    bundles, estimates = operators(
        tmp_path, {"western": files(True, "east"), "east": files(False, "western")}, "--bad-data"
    )
    for bundle, own in zip(bundles, estimates, strict=True):
        assert max(map(error_of, [bundle.area] * 4, own, networks)) < 1e-8
    assert [len(one.findings) > 0 for own in estimates for one in own] == [False] * 3 + [True] + [False] * 4
    assert bundles[0].area.grid.branches.names[estimates[0][-1].findings[0].at] == BREAKER


@pytest.mark.parametrize("readers", [["a"], ["bb"], ["a", "bb"]])
def test_a_tie_transformers_tap_counts_whichever_side_reads_it_and_whatever_the_files_say(tmp_path, readers):
    """Branch 1 joins bus 1, which is a's, to bus 4."""
    case = case9()
    case["branch"][0, 8] = 1.04
    solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0]
    rows = [("vm", int(bus[0]), "", bus[7], 0.004) for bus in solved["bus"]]
    for number, line in enumerate(solved["branch"], 1):
        rows += [("pq"[at % 2], int(line[at // 2]), number, line[13 + at], 1) for at in range(4)]
    files = {}
    for name, other, bus, ratio in (("a", "bb", 1, 0.99), ("bb", "a", 4, 0.995)):
        case["branch"][0, 8] = ratio
        text = "".join(
            f"mpc.{key} = [\n{pd.DataFrame(case[key]).to_csv(sep=' ', header=False, index=False)}];\n"
            for key in ("bus", "gen", "branch")
        )
        (tmp_path / f"{name}.m").write_text(f"mpc.baseMVA = 100;\n{text}")
        own = rows + [("tap", bus, 1, 1.04, 0)] * (name in readers)
        table = pd.DataFrame(own, columns=["type", "bus", "branch", "value", "std"])
        files[name] = tmp_path / f"{name}.m", table, [("T", other, bus, 1)]
    _, estimates = operators(tmp_path, files)
    assert sum(own[0].objective for own in estimates) < 1e-9
