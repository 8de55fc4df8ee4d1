"""The command line on grids that are converted from another tool's file."""

import json

import numpy as np
import pandapower as pp
import pytest
from typer.testing import CliRunner

from core.formats.test_pandapower import awkward, solved
from core.formats.test_powsybl import raw
from support.cases import phasors, read_rows
from tieline_orchestrator.cli import app

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas", "ignore::DeprecationWarning")


def run(line):
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("name", ["net.json", "32.raw", "33.raw"])
def test_readings_that_are_written_for_a_grid_read_back_and_give_its_state(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "net.json":
        pp.to_json(solved(awkward()), name)
    else:
        (tmp_path / name).write_text(raw(int(name[:2])))
    run(f"simulate {name} --meters mixed --noise 0 --out sim")
    inputs = f"{name} sim/measurements.csv --areas grid --zero-injections"
    assert "Every energized bus is observable." in run(f"check {inputs}")
    run(f"estimate {inputs} --runtime inline --bad-data --out results")
    state, truth = read_rows("results/state.csv"), read_rows("sim/truth.csv")
    assert [row["bus"] for row in state] == [row["bus"] for row in truth]
    np.testing.assert_allclose(phasors(state), phasors(truth), atol=1e-7)
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    assert (summary["areas"], summary["bad_data"]) == (2, [])
    run(f"estimate {name} sim/measurements.csv --set start=grid --out results")
    np.testing.assert_allclose(phasors(read_rows("results/state.csv")), phasors(truth), atol=1e-7)


def test_a_simulated_open_end_behind_a_phase_shift_is_charged(tmp_path, monkeypatch):
    """From an angle of 0, the power flow finds its other solution, in which that end is short-circuited."""
    monkeypatch.chdir(tmp_path)
    pp.to_json(net := solved(awkward()), "net.json")
    run("simulate net.json --out sim")
    vm_pu = {row["bus"]: float(row["vm_pu"] or "nan") for row in read_rows("sim/truth.csv")}
    assert vm_pu["line 6 to end"] == pytest.approx(net.res_line.vm_to_pu[6], abs=1e-6)
    np.testing.assert_allclose([vm_pu[bus] for bus in ("3", "40", "51")], net.res_bus.vm_pu[[3, 40, 51]], atol=1e-6)
