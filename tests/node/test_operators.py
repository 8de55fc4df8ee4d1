"""Operators' nodes as processes, each from its own files."""

import csv
import io
import json
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pypowsybl as ps
import pytest

import tieline
from support.cases import phasors, read_rows
from support.commands import command, tieline_cli
from support.operators import company_folders, init, node_cli, peer_all
from support.running import eventually
from tieline_node.bundle.folder import read_bundle
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.dashboard.operator_board import OperatorBoard
from tieline_orchestrator.runtimes.launch import reserve_port
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.runtimes.subscriber import Subscriber


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def replayed(stack, bundles):
    """Each node's exit status, rows and messages."""
    commands = (command("run", bundle, "--timeout=120", program="tieline_node") for bundle in bundles)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    nodes = [stack.enter_context(subprocess.Popen(words, **pipes)) for words in commands]
    for node in nodes:
        stack.callback(node.kill)
    said = [node.communicate(timeout=400) for node in nodes]
    return [
        (node.returncode, list(csv.DictReader(io.StringIO(out))), err)
        for node, (out, err) in zip(nodes, said, strict=True)
    ]


def test_the_microgrid_from_two_countries_models_is_the_merged_load_flow(stack, tmp_path):
    merged = ps.network.create_micro_grid_be_network()
    merged.merge(ps.network.create_micro_grid_nl_network())
    parameters = ps.loadflow.Parameters(provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-11"})
    assert ps.loadflow.run_ac(merged, parameters)[0].status.name == "CONVERGED"
    buses, models = merged.get_bus_breaker_view_buses(), {}
    for country in ("be", "nl"):
        network = models[country] = getattr(ps.network, f"create_micro_grid_{country}_network")()
        network.save(tmp_path / f"{country}.xiidm")
        own = network.get_bus_breaker_view_buses().index
        rows = [("vm", buses.v_mag[bus], "kV", bus, "") for bus in own[:2]]
        for getter, sides in (
            ("lines", "12"),
            ("2_windings_transformers", "12"),
            ("3_windings_transformers", "123"),
            ("boundary_lines", [""]),
        ):
            table = getattr(merged, f"get_{getter}")(all_attributes=True)
            for name in getattr(network, f"get_{getter}")().index:
                for side in sides:
                    bus = table.loc[name, f"bus_breaker_bus{side}_id"]
                    rows += [
                        (kind, table.loc[name, kind + side], unit, bus, name)
                        for kind, unit in (("p", "MW"), ("q", "Mvar"))
                    ]
        pd.DataFrame(rows, columns=["type", "value", "unit", "bus", "branch"]).assign(std=1).to_csv(
            tmp_path / f"{country}.csv", index=False
        )
        # The load flow has used the input's taps, and not those of the state that was solved in the file.
        files = tmp_path / f"{country}.xiidm", tmp_path / f"{country}.csv", "--read=positions=input"
        node_cli(
            "init", *files, "--name", country, "--listen", loopback(reserve_port(stack)), "--out", tmp_path / country
        )
    node_cli("peer", tmp_path / "be", tmp_path / "nl" / "card.json")
    node_cli("peer", tmp_path / "nl", tmp_path / "be" / "card.json")

    found, expected = [], []
    for (status, rows, said), country in zip(replayed(stack, [tmp_path / "be", tmp_path / "nl"]), models, strict=True):
        assert status == 0, said
        assert "order" not in said
        grid, voltage = (
            tieline.read_grid(tmp_path / f"{country}.xiidm"),
            dict(zip((row["bus"] for row in rows), phasors(rows), strict=True)),
        )
        for name in models[country].get_bus_breaker_view_buses().index:
            bus = grid.origin.bus_names[name]
            found.append(voltage[str(grid.buses.labels[bus])])
            expected.append(buses.v_mag[name] / grid.buses.base_kv[bus] * np.exp(1j * np.radians(buses.v_angle[name])))
    turn = np.exp(1j * np.angle(expected[0] / found[0]))
    print(f"{len(found)} buses, {(gap := np.abs(np.array(found) * turn - expected).max()):.1e} pu")
    assert len(found) >= 10
    assert gap < 1e-6


def three(stack, folder, *options):
    homes = company_folders(folder, 3, "--frames=4", "--meters=mixed", "--noise=0", "--drift=0")
    for home in homes.values():
        init(home, loopback(reserve_port(stack)), *options)
    return homes


def test_a_replay_goes_on_without_the_one_that_has_another_algorithm_and_takes_the_common_frames(stack, tmp_path):
    homes = three(stack, tmp_path)
    lines = (homes["1"] / "measurements.csv").read_text().splitlines(keepends=True)
    (homes["1"] / "measurements.csv").write_text("".join(line for line in lines if "00:00:01" not in line))
    init(homes["1"], loopback(reserve_port(stack)))
    init(homes["3"], loopback(reserve_port(stack)), "--algorithm=lav")
    peer_all(homes)
    first, second, third = replayed(stack, [home / "bundle" for home in homes.values()])
    assert (third[0], third[1]) == (2, [])
    assert "the algorithm is lav in 3 and wls in 1" in third[2]
    assert "lacks 1 of the 4 frames of area 2, the first at 2026-01-01T00:00:01Z" in second[2]
    for (status, rows, said), name in ((first, "1"), (second, "2")):
        assert status == 0
        assert f"the algorithm is wls in {name} and lav in 3" in said
        truth = [row for row in read_rows(homes[name] / "truth.csv") if "00:00:01" not in row["time"]]
        assert [(row["time"], row["bus"]) for row in rows] == [(row["time"], row["bus"]) for row in truth]
        assert np.abs(np.abs(phasors(rows)) - np.abs(phasors(truth))).max() < 1e-7


def test_running_nodes_follow_their_cards_and_one_bundle_is_enough_to_watch_and_export(stack, tmp_path):
    homes = three(stack, tmp_path, "--live", "--rate=5", "--node=publish=", "--node=link_timeout=3")
    peer_all({name: homes[name] for name in "12"})
    node_cli("peer", homes["3"] / "bundle", *(homes[name] / "bundle" / "card.json" for name in "12"))
    for home in homes.values():
        ports = {"publish": loopback(reserve_port(stack)), "http": f"127.0.0.1:{reserve_port(stack)}"}
        read_bundle(home / "bundle").config.changed("", ports).write(home / "bundle")
    bundles = [read_bundle(home / "bundle") for home in homes.values()]
    nodes = stack.enter_context(LiveNodes(bundles, as_configured=True))
    nodes.wait_ready()
    processes, subscriber = dict(nodes.processes), stack.enter_context(Subscriber(bundles[:1]))
    board = OperatorBoard(bundles[0])

    def shown(**healths):
        def matches():
            if publication := subscriber.receive(0.1):
                board.add(publication)
            state = board.state()
            return [area["health"] for area in state["areas"]] == list(healths.values()) and state

        return eventually(matches, 60)

    shown(own="complete", second="complete", third="outside")
    peer_all(homes)
    state = shown(own="complete", second="complete", third="complete")
    assert "overvoltage" in state["verdict"]["title"]  # IEEE 14 has set-points above its own limits
    assert len(state["ties"]["p_mw"]) == len(bundles[0].own.borders)
    assert None not in state["ties"]["p_mw"]
    (homes["1"] / "bundle" / "peers" / "junk.json").write_text("{")
    time.sleep(0.6)
    (homes["1"] / "bundle" / "peers" / "junk.json").unlink()
    nodes.kill("3")
    shown(own="degraded", second="complete", third="lost")
    nodes.start("3")
    shown(own="complete", second="complete", third="complete")
    for name in "12":
        node_cli("peer", homes[name] / "bundle", "--remove=3")
    shown(own="complete", second="complete", third="outside")
    assert all(nodes.processes[name] is processes[name] and processes[name].poll() is None for name in "12")

    tieline_cli("export", homes["1"] / "bundle", "--out", tmp_path / "results")
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    assert set(summary["frames_by_health"]) == {"complete", "degraded"}
    assert 0 < summary["rounds"] <= summary["round_bound"]
    tieline_cli("report", tmp_path / "results")
