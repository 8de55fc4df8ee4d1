"""A short use of every library that we declare. `test_versions.py` runs it with another environment's Python."""

import csv
import importlib
import json
import pkgutil
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import numpy as np


def command(*arguments, status=0):
    done = subprocess.run([Path(sys.executable).with_name("tieline"), *arguments], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), (arguments, done.stderr)
    return done.stdout + done.stderr


def voltages(path):
    with Path(path).open() as file:
        return np.array([float(row["vm_pu"]) for row in csv.DictReader(file)])


def commands():
    assert "--bad-data" in command("estimate", "--help")
    assert "Usage" in command(status=2)
    assert "--runtime" in command("estimate", "a", "b", "--runtime=none", status=2)
    assert "issing argument" in command("estimate", status=2)
    command("simulate", "case14", "--meters=mixed", "--frames=3", "--out=sim")
    inputs = "case14", "sim/measurements.csv", "--areas=2"
    command("estimate", *inputs, "--bad-data", "--verify", "--out=results")
    assert np.abs(voltages("results/state.csv") - voltages("sim/truth.csv")).max() < 0.01
    command("report", "results", "--out=report.html")
    command("split", *inputs, "--live", "--out=site")
    command("deploy", "k8s", "site", "--out=k8s")


def tables_and_grids():
    import pandapower
    import pandapower.networks
    import pandas as pd
    import pypowsybl

    import tieline

    grid, table = tieline.read_grid("case14"), pd.read_csv("sim/measurements.csv")
    table.to_parquet("table.parquet")
    table.to_excel("table.xlsx", index=False)
    for source in (table, "table.parquet", "table.xlsx"):
        result = tieline.estimate(grid, tieline.read_measurements(source, grid), bad_data=True)
        assert np.abs(result.to_pandas()["vm_pu"] - voltages("results/state.csv")).max() < 1e-6
    pandapower.to_json(pandapower.networks.case9(), "net.json")
    pypowsybl.network.create_ieee14().save("net.xiidm", "XIIDM")
    assert [len(tieline.read_grid(name).buses) for name in ("net.json", "net.xiidm")] == [9, 14]


def solvers_and_plots():
    from matplotlib.figure import Figure

    from tieline.estimators.horizon.multipliers import _interior_point

    assert np.allclose(_interior_point(np.eye(2), np.array([2.0, -1.0]))[0], [2, 0], atol=1e-6)
    walk = 1 + 0.002 * np.random.default_rng(0).standard_normal((200, 4)).cumsum(axis=0)
    rows = (
        f"2026-01-01T00:{frame // 60:02}:{frame % 60:02}Z,{kind},{bus + 1},{value},0.001\n"
        for (frame, bus), size in np.ndenumerate(walk)
        for kind, value in (("vm", size), ("va", 10 * walk[frame, bus - 1]))
    )
    Path("history.csv").write_text("time,type,bus,value,std\n" + "".join(rows))
    command("train", "history.csv", "--areas=2", "--out=grid.model")
    Figure(layout="constrained").savefig("plot.png")


def servers():
    from prometheus_client import generate_latest

    from tieline_node.health.metrics import NodeHealth
    from tieline_orchestrator.bundles import read_bundles
    from tieline_orchestrator.dashboard.board import Board
    from tieline_orchestrator.dashboard.server import serving

    bundles = read_bundles(Path("site"))
    assert b"tieline_ready 0" in generate_latest(NodeHealth(bundles[0]))
    board = Board([bundle.area for bundle in bundles])
    with serving(board, "smoke") as address, urlopen(f"{address}api/state", timeout=60) as answer:
        assert json.load(answer)["verdict"]["level"] == "waiting"


def modules():
    for name in ("tieline", "tieline_node", "tieline_orchestrator"):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            if not module.name.endswith(("__main__", "preloaded")):
                importlib.import_module(module.name)


if __name__ == "__main__":
    for part in (modules, commands, tables_and_grids, solvers_and_plots, servers):
        part()
