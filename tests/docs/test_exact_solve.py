"""The worked example of the exact solve."""

import re

import numpy as np

import tieline
from support.cases import ROOT
from support.random_grids import make_grid

ANGLES = np.array([0, 2, 4, 6])


def printed_systems():
    text = (ROOT / "docs/explanation/exact-solve.md").read_text("utf-8")
    bodies = re.findall(r"begin\{bmatrix\}(.*?)\\end", text)
    matrices = [np.array([row.split("&") for row in body.split("\\\\")], float) for body in bodies]
    return [np.hstack(pair) for pair in zip(matrices[::2], matrices[1::2], strict=True)]


def term(*readings):
    """H^T [H z], from rows of H with their readings."""
    rows = np.array(readings, float)
    return rows[:, :-1].T @ rows


def test_the_arithmetic():
    own, sent, total = printed_systems()
    np.testing.assert_allclose(own, term([1, 0, 0, 0], [-1, 1, 0, 2], [0, -1, 1, 1]))
    np.testing.assert_allclose(sent, own[1:, 1:] - np.outer(own[1:, 0], own[0, 1:]) / own[0, 0])
    others = term([0, -1, 1, 1], [-1, 0, 1, 5])
    others[np.ix_([0, 1], [0, 1, 3])] += sent
    np.testing.assert_allclose(total, others)
    np.testing.assert_allclose(np.linalg.solve(total[:, :-1], total[:, -1]), ANGLES[1:])


def test_three_areas_get_that_answer_in_two_rounds(tmp_path):
    grid = make_grid([(1, 2), (2, 3), (3, 4), (2, 4)])
    mw_per_degree = np.radians(grid.base_mva) / grid.branches.impedance.imag
    flows = [(1, 1, -2), (2, 2, -1), (3, 3, -1), (4, 4, 5)]
    rows = [f"p,{bus},{line},{rise * mw_per_degree[line - 1]},{mw_per_degree[line - 1]}" for bus, line, rise in flows]
    (tmp_path / "readings.csv").write_text("\n".join(["type,bus,branch,value,std", "va,1,,0,1", *rows]))
    readings = tieline.read_measurements(tmp_path / "readings.csv", grid)
    result = tieline.estimate(grid, readings, {1: "west", 2: "west", 3: "hub", 4: "east"}, "dc")
    np.testing.assert_allclose(result.va_deg, ANGLES, atol=1e-9)
    assert result.rounds == 2
