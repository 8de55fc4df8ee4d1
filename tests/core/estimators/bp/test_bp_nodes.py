"""Belief propagation between real processes, over sockets."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import case_files, load_case, phasors, read_rows
from support.commands import tieline_cli


@pytest.mark.parametrize(
    ("name", "direct", "settings"), [("gn-bp", "wls", []), ("dc-bp", "dc", ["--set", "asynchronous=true"])]
)
def test_nodes_give_the_direct_estimate(tmp_path, name, direct, settings):
    grid, measurements, _ = case_files("ieee14-ring")
    done = tieline_cli("estimate", grid, measurements, "--areas", 2, "--algorithm", name, *settings, "--out", tmp_path)
    expected = tieline.estimate(*load_case("ieee14-ring")[:2], algorithm=direct)
    found = phasors(read_rows(tmp_path / "state.csv"))
    assert textbook.gap(np.column_stack([np.abs(found), np.angle(found)]), expected) < 1e-7
    assert "approximate" in done.stderr
