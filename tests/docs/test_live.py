"""The examples that run until they are stopped, and those that feed and secure such nodes.

Those with six live nodes take a core for a while, and so run with the other slow tests of real processes.
"""

import numpy as np
import pytest

import tieline
from docs.outcomes import assert_is_ieee118, state_shown_by
from docs.pages import Block, shown
from support.cases import CASES, column
from support.containers import wait_until
from tieline_node.config import NodeConfig
from tieline_node.feeds import read_channel_map
from tieline_node.keys import KeyPair
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.runtimes.subscriber import Subscriber


def complete_estimates(folder):
    """One complete estimate from each node of a split, with its area."""
    bundles, found = read_bundles(folder), {}

    def all_came():
        while len(found) < len(bundles) and (publication := subscriber.receive(0)):
            if publication.health == "complete":
                found[publication.area] = publication.report.estimate
        return len(found) == len(bundles)

    with Subscriber(bundles) as subscriber:
        wait_until(all_came, "a complete estimate from every area")
    return [(bundle.area, found[bundle.area.name]) for bundle in bundles]


@pytest.mark.faults
@shown(dashboard=Block("dashboard.md#watching-live-nodes")[:1])
def test_the_live_demo(terminal, dashboard):
    with terminal.running(dashboard.text) as demo:
        state = state_shown_by(demo)
    assert len(state["areas"]) == 6
    assert_is_ieee118(state["buses"]["vm_pu"])


@pytest.mark.faults
@shown(block=Block("running-a-node.md#run-a-live-node"), own_nodes=Block("dashboard.md#watching-live-nodes")[1:])
def test_running_watching_and_exporting(terminal, block, own_nodes):
    simulate, split, up, watch, export = block
    terminal.run_all([simulate, split])
    (terminal.folder / "bundles").symlink_to("site")
    with terminal.running(up):
        for line in (watch, *own_nodes):
            with terminal.running(line) as page:
                assert_is_ieee118(state_shown_by(page)["buses"]["vm_pu"])
        terminal.run(export)
    health = terminal.rows("results/health.csv")
    times = set.intersection(
        *({row["time"] for row in health if (row["area"], row["health"]) == (area, "complete")} for area in "123456")
    )
    assert_is_ieee118(column([row for row in terminal.rows("results/state.csv") if row["time"] == max(times)], "vm_pu"))


@pytest.mark.faults
@shown(block=Block("feeds.md#connect-feeds"))
def test_simulated_pmus(terminal, block):
    simulate, split, up = block
    with terminal.running(simulate) as simulator:
        assert all(simulator.stdout.readline().startswith("tcp://127.0.0.1:") for _ in range(6))
        terminal.run(split)
        with terminal.running(up):
            estimates = complete_estimates(terminal.folder / "site")
    vm_pu = np.full(118, np.nan)
    for area, estimate in estimates:
        vm_pu[area.grid.buses.rows[: area.own]] = estimate.state[: area.own, 0]
    assert_is_ieee118(vm_pu)


@shown(block=Block("feeds.md#pmus"))
def test_the_channel_map(terminal, block):
    (terminal.folder / "channels.csv").write_text(block.text)
    (terminal.folder / "meters.csv").write_text(
        "id,type,bus,branch,value,std\nnorth-vm,vm,8,,1,0.001\nnorth-va,va,8,,0,0.05\n"
        "line7-im,im,8,7,0.2,0.001\nline7-ia,ia,8,7,0,0.05\nline7-cb,status,8,7,1,\n"
    )
    grid = tieline.read_grid("case9")
    (device,) = read_channel_map("channels.csv", grid, tieline.read_measurements("meters.csv", grid).meters)
    assert device.address == "tcp://pdc.example:4712/60"
    assert [(one.meter, one.pmu, one.channel, one.base, one.shift_deg) for one in device.channels] == [
        ("north-vm", 61, "V1", None, 0),
        ("north-va", 61, "V1", None, 0),
        ("line7-im", 61, "LINE 7 I1", None, 0),
        ("line7-ia", 61, "LINE 7 I1", None, 180),
        ("line7-cb", 61, "CB 7 OPEN", -1, 0),
    ]


@shown(block=Block("feeds.md#scada-scans"))
def test_sending_a_scan(terminal, block):
    (terminal.folder / "meters.csv").write_text(
        "id,type,bus,branch,value,std\nload-14,p,14,,,1\nline7-cb,status,4,7,,\n"
    )
    terminal.run("tieline split case14 meters.csv --live --scada --rate 10 --out site")
    with terminal.running("tieline-node run site/area-1"):
        exec(block.text, {})
        ((_, estimate),) = complete_estimates(terminal.folder / "site")
    np.testing.assert_allclose(estimate.frame.values, [-0.482, 1])


@shown(block=Block("running-a-node.md#security"))
def test_swapping_keys(terminal, block):
    areas = "".join(f"{bus},{'north' if bus < 6 else 'south'}\n" for bus in range(1, 15))
    (terminal.folder / "areas.csv").write_text(f"bus,area\n{areas}")
    terminal.run("tieline split case14 --areas areas.csv --live --out .", CASES / "ieee14-ring" / "measurements.csv")
    old, printed = KeyPair.read(terminal.folder / "area-north" / "secret.key").public, []
    for line in block:
        printed += terminal.run(line.replace("PUBLIC-KEY", printed[-1] if printed else "")).stdout.split()
    own, wall = (KeyPair.read(terminal.folder / name).public for name in ("area-north/secret.key", "wall.key"))
    north, south = (NodeConfig.read(terminal.folder / name) for name in ("area-north", "area-south"))
    assert printed == [own, wall]
    assert north.public_keys["north"] == south.public_keys["north"] == own != old
    assert north.collectors == {"wall": wall}
