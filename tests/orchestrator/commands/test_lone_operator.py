"""`tieline up` on one operator's bundle, whose neighbours run by themselves."""

import json
import subprocess
from contextlib import ExitStack

import numpy as np

from support.cases import column, read_rows
from support.commands import command, tieline_cli
from support.operators import company_folders, init, peer_all
from tieline_orchestrator.bundles import loopback
from tieline_orchestrator.runtimes.launch import reserve_port


def test_it_gets_the_result_files_of_a_rehearsal(tmp_path):
    homes = company_folders(tmp_path / "grid")
    with ExitStack() as stack:
        for home in homes.values():
            init(home, loopback(reserve_port(stack)))
        peer_all(homes)
        tieline_cli("up", tmp_path / "grid", "--verify", "--out", tmp_path / "all")
        for name in "23":
            node = stack.enter_context(subprocess.Popen(command("run", homes[name] / "bundle", program="tieline_node")))
            stack.callback(node.kill)
        tieline_cli("up", homes["1"] / "bundle", "--out", tmp_path / "own")
    folders = [tmp_path / name / "1" for name in ("own", "all")]
    np.testing.assert_allclose(*(column(read_rows(one / "flows.csv"), "p_from_mw") for one in folders), atol=1e-6)
    own, rehearsed = (json.loads((one / "summary.json").read_text()) for one in folders)
    assert 0 < own["rounds"] <= own["round_bound"] == rehearsed["round_bound"]
    assert own["per_area"][0]["tree_neighbours"] == rehearsed["per_area"][0]["tree_neighbours"] != []
