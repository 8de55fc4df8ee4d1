"""`simulate` on the file's own nodes, and the commands that take its table."""

import json

import numpy as np
import pypowsybl as pp
import pytest
from typer.testing import CliRunner

from support.cases import phasors, read_rows
from support.switchyards import solve
from tieline import read_grid
from tieline.errors import InputError
from tieline.measurements.meters import MeterType
from tieline_orchestrator.cli import app
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.mistakes import parse_operation
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.stages import Course, stages_of

COUPLER, FEEDER = "SS1_SS1_DJ_OMN", "SS1_SS1  SEI1  1_DJ5"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture
def grid(tmp_path):
    pp.network.create_metrix_tutorial_six_buses_network().save(tmp_path / "grid.xiidm")
    return tmp_path / "grid.xiidm"


def test_operations_are_reported_and_mistakes_are_found(grid, tmp_path):
    events = f"--operate={COUPLER}:open@1", "--operate=NE_NO_1:12@1", "--mistake=position:NE_NO_1:5@2"
    run("simulate", grid, "--frames=3", "--noise=0", "--load-step=1:1.1", *events, "--out", tmp_path)
    table, out = tmp_path / "measurements.csv", tmp_path / "out"
    rows = read_rows(table)
    assert [row["value"] for row in rows if row["element"] == COUPLER] == ["1", "0", "0"]
    assert [row["value"] for row in rows if row["type"] == "tap"] == ["17", "12", "12"]

    run("estimate", grid, table, "--areas=3", "--runtime=inline", "--bad-data", "--verify", "--out", out)
    assert np.abs(phasors(read_rows(out / "state.csv")) - phasors(read_rows(tmp_path / "truth.csv"))).max() < 1e-8
    found = [[row[key] for key in ("kind", "given", "estimated")] for row in read_rows(out / "findings.csv")]
    assert found == [["tap", "12", "17"]]
    load = [float(row["p_mw"]) for row in read_rows(out / "units.csv") if row["element"] == "SE_L1"]
    assert load[1] / load[0] == pytest.approx(1.1, abs=0.01)

    facts = json.loads(run("check", grid, table, "--json").stdout)
    assert (facts["observable"], facts["dead_buses"], facts["unused_meters"]) == (True, [], [])
    assert facts["areas"][0]["buses"] == 7  # six substations, one of them split
    assert "0 new PMUs" in run("place-pmus", grid, "--existing", table).stderr


def test_a_meter_on_a_switch_reads_the_load_flows_power_and_is_used(tmp_path):
    """Both stay closed. The feeder's breaker carries its line's flow, and the coupler what is left on its bar."""
    network = pp.network.create_metrix_tutorial_six_buses_network()
    assert solve(network)
    network.save(grid := tmp_path / "grid.xiidm")
    run("simulate", grid, "--meters=stations", "--out", tmp_path)
    with (table := tmp_path / "measurements.csv").open("a") as file:
        file.writelines(f"{kind} {name},{kind},,,0,1,,{name}\n" for name in (COUPLER, FEEDER) for kind in "pq")
    run("simulate", grid, "--meters", table, "--noise=0", "--out", tmp_path / "again")
    run("estimate", grid, tmp_path / "again" / "measurements.csv", "--out", tmp_path / "out")
    rows = {row["id"]: row for row in read_rows(tmp_path / "out" / "residuals.csv")}
    flows = {row["name"]: float(row["p_from_mw"] or "nan") for row in read_rows(tmp_path / "out" / "flows.csv")}
    assert abs(float(rows[f"p {FEEDER}"]["value"])) == pytest.approx(abs(flows["S_SE_1"]), abs=1e-3)
    for name in (COUPLER, FEEDER):
        assert rows[f"p {name}"]["status"] == "ok"
        assert abs(flows[name]) > 20
        assert float(rows[f"p {name}"]["value"]) == pytest.approx(flows[name], abs=1e-3)


def test_an_operation_lasts_while_a_served_grid_goes_back_and_forth(grid):
    detailed = read_grid(grid).detailed
    plan = meter_plan(detailed, "stations")
    operation = parse_operation(detailed, plan, f"{FEEDER}:open@5", None)
    course = Course(stages_of(detailed, plan, (), [operation]), Scenario(frames=3, noise=0, drift=0.01))
    [status] = np.flatnonzero(plan.meters.branch == operation.move.switch)
    line = (detailed.branches.names[plan.meters.branch] == "S_SE_1") & (plan.meters.types == MeterType.P)
    for frame, is_closed in ((0, 1), (4.9, 1), (5, 0), (40.5, 0)):
        values = course.sample(frame).frame.values
        assert (values[status], np.abs(values[line]).min() > 1) == (is_closed, is_closed)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--operate=nothing:open", "'nothing' is not the row or the name of one branch"),
        ("--operate=S_SE_1:open", "no meter reads the status of S_SE_1"),
        (f"--operate={COUPLER}:ajar", "write it as SWITCH:open"),
        ("--operate=NE_NO_1:99", "NE_NO_1 has the positions 0 to 32, not 99"),
        ("--operate=S_SE_1:3", "not one of the changers that are read: NE_NO_1"),
        (f"--mistake=switch:{COUPLER}", "come with --meters stations"),
        ("--mistake=position:NE_NO_1:1", "no meter reads a position"),
    ],
)
def test_what_cannot_happen_is_refused(grid, tmp_path, option, cause):
    with pytest.raises(InputError, match=cause):
        run("simulate", grid, option, "--out", tmp_path)
