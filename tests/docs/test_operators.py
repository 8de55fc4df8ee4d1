"""The examples of operators with their own files."""

import csv
import io
import re
import shutil
import subprocess
from contextlib import ExitStack

import numpy as np

from docs.pages import Block, shown
from support.cases import column
from support.commands import command
from support.operators import company_folders, init, node_cli
from support.random_grids import make_grid
from tieline.formats.tables.borders import read_crossings
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.runtimes.launch import reserve_port


@shown(block=Block("README.md#three-operators-each-with-its-own-files"))
def test_three_operators(terminal, block):
    done = terminal.run("bash -e -c", block.text)
    assert float(re.search(r"3 operators, .* verified to (\S+) pu", done.stderr)[1]) < 1e-8
    for name in "123":
        truth = terminal.rows(f"grid/{name}/truth.csv")
        state = terminal.rows(f"results/{name}/state.csv")[: len(truth)]
        assert np.abs(column(state, "vm_pu") - column(truth, "vm_pu")).max() < 0.01
    terminal.run("tieline report results/1 --truth grid/1/truth.csv")


@shown(block=Block("operators.md#join-with-your-own-model"))
def test_one_operator_among_two_others(terminal, block, tmp_path):
    names = ["north"] * 5 + ["west"] + ["east"] * 4 + ["west"] * 4
    (tmp_path / "areas.csv").write_text("bus,area\n" + "".join(f"{bus},{name}\n" for bus, name in enumerate(names, 1)))
    homes = company_folders(tmp_path / "others", tmp_path / "areas.csv")
    shutil.copytree(homes.pop("north"), tmp_path, dirs_exist_ok=True)
    with ExitStack() as stack:
        for name, home in homes.items():
            init(home, loopback(reserve_port(stack)))
            shutil.copy(home / "bundle" / "card.json", f"{name}.json")
        address = loopback(reserve_port(stack))
        *first, last = (line.replace("tcp://127.0.0.1:15601", address) for line in block)
        checked = terminal.run_all(first)[-1]
        for home in homes.values():
            node_cli("peer", home / "bundle", "bundle/card.json", "east.json", "west.json")
            node = stack.enter_context(subprocess.Popen(command("run", home / "bundle", program="tieline_node")))
            stack.callback(node.kill)
        state = list(csv.DictReader(io.StringIO(terminal.run(last).stdout)))
    assert re.search(r"east +yes", checked.stdout)
    assert np.abs(column(state, "vm_pu") - column(terminal.rows("truth.csv"), "vm_pu")).max() < 0.01


@shown(block=Block("operators.md#the-borders-table"))
def test_the_borders_table(block, tmp_path):
    (tmp_path / "borders.csv").write_text(block.text)
    grid = make_grid([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 12), (4, 11)], labels=[1, 2, 3, 4, 5, 6, 11, 12])
    borders = [crossing.border for crossing in read_crossings(grid, tmp_path / "borders.csv")]
    assert [(one.neighbour, one.branch, one.is_half) for one in borders] == [("east", 6, False), ("west", 5, True)]
