"""`tieline simulate` writing files, checked against PYPOWER's own power flow."""

import csv
from datetime import datetime

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf
from typer.testing import CliRunner

from tieline.errors import InputError
from tieline_orchestrator.cli import app


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def simulate(tmp_path_factory):
    def tables(*options):
        out = tmp_path_factory.mktemp("simulated")
        run("simulate", "case14", "--out", out, *options)
        return {path.stem: rows_of(path) for path in out.iterdir()}

    return tables


def column(rows, name, **where):
    return np.array([float(row[name]) for row in rows if all(row[key] == value for key, value in where.items())])


def errors(simulate, *options):
    """Each reading's error in deviations, and the tables."""
    tables, exact = simulate(*options), simulate(*options[: options.index("--seed") + 2], "--noise", 0)
    rows = tables["measurements"]
    return (column(rows, "value") - column(exact["measurements"], "value")) / column(rows, "std"), tables


def power_flow(factors=1.0):
    case = case14()
    total = case["bus"][:, 2].sum()
    case["bus"][:, 2:4] *= np.reshape(factors, (-1, 1))
    case["gen"][:, 1] *= case["bus"][:, 2].sum() / total
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))[0]


def test_noiseless_readings_are_the_power_flows(simulate):
    tables, solved = simulate("--meters", "flows", "--noise", 0), power_flow()
    assert column(tables["truth"], "va_deg") == pytest.approx(solved["bus"][:, 8], abs=1e-6)
    assert column(tables["measurements"], "value", type="vm") == pytest.approx(solved["bus"][:, 7], abs=1e-8)
    for kind, columns in (("p", [13, 15]), ("q", [14, 16])):
        expected = solved["branch"][:, columns].T.ravel()
        assert column(tables["measurements"], "value", type=kind) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ((), {"vm": 14, "p": 34, "q": 34}),
        (("--meters", "flows"), {"vm": 14, "p": 40, "q": 40}),
        (("--meters", "pmu", "--pmus", "2, 8"), {"vm": 2, "va": 2, "im": 5, "ia": 5}),
        (("--meters", "mixed", "--pmus", "2"), {"vm": 15, "p": 34, "q": 34, "va": 1, "im": 4, "ia": 4}),
    ],
)
def test_plans(simulate, options, counts):
    kinds = [row["type"] for row in simulate(*options)["measurements"]]
    assert {kind: kinds.count(kind) for kind in kinds} == counts


def test_the_default_pmus_are_the_known_minimum_of_four(simulate):
    assert len(column(simulate("--meters", "pmu")["measurements"], "value", type="va")) == 4


def test_a_users_table_as_the_plan(simulate, tmp_path):
    (plan := tmp_path / "plan.csv").write_text("id,type,bus,to_bus,value,std,unit\nfeeder,p,1,2,,500,kW\n")
    (row,) = simulate("--meters", plan, "--noise", 0)["measurements"]
    assert (row["id"], row["unit"], float(row["std"])) == ("feeder", "kW", 500)
    assert float(row["value"]) == pytest.approx(1000 * power_flow()["branch"][0, 13])


def test_a_profile_and_load_steps(simulate, tmp_path):
    (profile := tmp_path / "profile.csv").write_text("factor\n1\n0.8\n1.1\n")
    truth = simulate("--profile", profile, "--load-step", "2:1.5:3,14", "--drift", 0, "--period", 300)["truth"]
    stepped = 1.1 * np.where(np.isin(np.arange(1, 15), (3, 14)), 1.5, 1)
    expected = np.concatenate([power_flow(factors)["bus"][:, 8] for factors in (1, 0.8, stepped)])
    assert column(truth, "va_deg") == pytest.approx(expected, abs=1e-6)
    times = sorted({datetime.fromisoformat(row["time"]) for row in truth})
    assert [(time - times[0]).total_seconds() for time in times] == [0, 300, 600]


def test_undisturbed_dynamics_rest_at_the_power_flow(simulate):
    truth = simulate("--dynamics", "default", "--process-std", 0, "--drift", 0, "--frames", 3, "--period", 0.02)[
        "truth"
    ]
    assert column(truth, "vm_pu") == pytest.approx(np.tile(power_flow()["bus"][:, 7], 3), abs=1e-6)
    assert "rotor_speed_rad_s" in truth[0]


def test_the_seed_decides_everything(simulate):
    first, again, other = (simulate("--frames", 3, "--seed", seed) for seed in (5, 5, 6))
    assert first == again
    assert first["measurements"] != other["measurements"]
    assert first["truth"][14:] != other["truth"][14:]


def test_the_noise_has_the_stated_size(simulate):
    found, _ = errors(simulate, "--frames", 25, "--seed", 0, "--noise", 2)
    assert abs(found.mean()) < 4 * 2 / len(found) ** 0.5
    assert abs(found.std() - 2) < 4 * 2 / (2 * len(found)) ** 0.5


def test_outliers_make_the_tails_heavy(simulate):
    found, _ = errors(simulate, "--frames", 25, "--seed", 0, "--outliers", 0.2)
    # Of the outliers, half of the uniform ones and 62% of the normal ones lie beyond 5 deviations.
    assert (np.abs(found) > 5).mean() == pytest.approx(0.2 * (68 * 0.5 + 14 * 0.617) / 82, abs=0.027)


def test_gross_errors_are_where_the_list_says(simulate):
    options = "--noise", 0, "--gross-errors", 2, "--gross-size", 30
    found, tables = errors(simulate, "--frames", 3, "--seed", 0, *options)
    spoiled = {(row["time"], row["id"]) for row, error in zip(tables["measurements"], found, strict=True) if error}
    assert spoiled == {(row["time"], row["id"]) for row in tables["gross_errors"]}
    assert np.abs(found[found != 0]) == pytest.approx([30] * 6)


def test_a_named_meter_is_spoiled_from_its_frame_on(simulate):
    found, tables = errors(simulate, "--frames", 3, "--seed", 0, "--noise", 0, "--bad-meter", "m5@1")
    assert found.reshape(3, -1)[:, 4] == pytest.approx([0, 20, 20])
    assert (np.count_nonzero(found), [row["id"] for row in tables["gross_errors"]]) == (2, ["m5", "m5"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--meters", "phasors"), "no meter plan or file 'phasors'"),
        (("--pmus", "2,99"), "no bus 99"),
        (("--load-step", "half"), "takes FRAME:FACTOR"),
        (("--load-step", "0:nan"), "the factor must be"),
        (("--load-step", "3:1.1"), "the frames are 0 to 0"),
        (("--gross-errors", 83), "only 82 meters"),
        (("--bad-meter", "m999"), "no meter 'm999'"),
        (("--noise", "inf"), "--noise takes a finite number"),
        (("--rate", 30), "Add --serve"),
        (("--process-std", 0), "Add --dynamics"),
        (("--serve", "--dynamics", "default"), "cannot be served"),
        (("--serve", "--nominal", 55), "50 or 60"),
        (("--serve", "--meters", "scada"), "no PMU to serve"),
        (("--serve", "--dry-run", "--port", 0), "known beforehand"),
        (("--serve", "--dry-run", "--advertise", "tcp://pmus"), "--advertise"),
        (("--serve", "--single", "--port", 65534), "do not fit"),
    ],
)
def test_bad_options_are_named_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run("simulate", "case14", "--out", tmp_path / "out", *options)
    assert not list(tmp_path.iterdir())
