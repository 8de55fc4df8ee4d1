"""`tieline check` on an operator's bundle shows its borders."""

import json

from pypower.api import case39
from typer.testing import CliRunner

from support.operators import company_folders, init
from tieline_orchestrator.cli import app


def borders_of(grid, folder):
    home = company_folders(folder, 3, "--ties=whole", grid=grid)["1"]
    init(home)
    return json.loads(CliRunner().invoke(app, ["check", str(home / "bundle"), "--json"]).stdout)["borders"]


def test_the_ohms_are_those_of_the_lines(tmp_path):
    ohms = case39()["branch"][:, 3] * 345**2 / 100
    borders = borders_of("case39", tmp_path)
    assert borders
    assert [one for one in borders if abs(ohms - one["x_ohm"]).min() > 1e-6] == []


def test_without_a_base_voltage_no_ohms_are_shown(tmp_path):
    assert {(one["kv"], one["r_ohm"], one["x_ohm"]) for one in borders_of("case14", tmp_path)} == {(None, None, None)}
