import re

import numpy as np
import pytest
from scipy.io import savemat

import tieline
from support.cases import public_grid, public_grid_file

BUS = "1 3 0 0 0 0 1 1 0 10 1 1.1 0.9; 2 1 40 30 0 5 1 1 0 10 1 1.1 0.9"
BRANCH = "1 2 0.5 2 0 0 0 0 0 0 1"
CASE = f"function mpc = two\nmpc.baseMVA = 100;\nmpc.bus = [{BUS}];\nmpc.branch = [{BRANCH}];\n"
DATA = public_grid_file("case9").parent


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "case.m").write_text(text, encoding=encoding)
    return tieline.read_grid(path)


@pytest.mark.parametrize(
    "path", [path for path in sorted(DATA.glob("case*.m")) if path.stat().st_size < 300_000], ids=lambda path: path.stem
)
def test_the_public_cases_read(path):
    rows = re.search(r"mpc\.bus = \[[^\n]*\n(.*?)\n\];", path.read_text(errors="replace"), re.DOTALL)[1]
    labels = [int(row.split()[0]) for row in rows.splitlines() if row.strip()[:1].isdigit()]
    assert tieline.read_grid(path).buses.labels.tolist() == labels


def test_ohms_and_kilowatts_are_converted():
    # Baran and Wu's feeder: 3715 kW and 2300 kvar at 12.66 kV, and 0.0922 + j0.0470 ohms in the first line.
    grid = public_grid("case33bw")
    assert grid.buses.load.sum() * grid.base_mva == pytest.approx(3.715 + 2.3j)
    assert grid.branches.impedance[0] * 12.66**2 / grid.base_mva == pytest.approx(0.0922 + 0.047j)
    assert public_grid("case69").buses.load.sum().real * 10 == pytest.approx(3.8021)


def test_a_power_factor_is_applied():
    load = public_grid("case141").buses.load
    np.testing.assert_allclose(np.cos(np.angle(load[load != 0])), 0.85)


def test_cells_may_hold_arithmetic():
    grid = public_grid("case533mt_hi")
    assert (grid.base_mva, grid.buses.base_kv[0]) == pytest.approx((50 / 3, 135 / 3**0.5))


def test_version_1_is_the_same_grid():
    old, new = (tieline.read_grid(DATA.parent / "lib" / "t" / f"t_case9_opf{end}.m") for end in ("", "v2"))
    np.testing.assert_array_equal(old.branches.admittances(), new.branches.admittances())


def test_a_dc_line_is_two_injections(tmp_path):
    grid = read(tmp_path, CASE + "mpc.dcline = [1 2 1 10 9 2 3 1 1; 2 1 0 50 50 0 0 1 1];")
    np.testing.assert_allclose(grid.buses.generation * 100, [-10 + 2j, 9 + 3j])


def test_buses_can_be_called_by_name(tmp_path):
    grid = read(tmp_path, CASE + "mpc.bus_name = {\n'50% O''Hare  ';\n'Süd' % a remark\n};", "utf-16")
    assert grid.origin.bus_names == {"50% O'Hare": 0, "Süd": 1}


@pytest.mark.parametrize(
    ("statements", "mw"),
    [
        ("mpc.bus(2, 3) = 2 + 3 * 2^2 - -1;", 15),
        ("mpc.bus(end, 3) = -2^2 + 2^-1 + 2^3^2;", 60.5),
        ("x = [1 -2, 3 - 1 +4]; mpc.bus(2, 3) = x(1, 2) * x(1, 3) * x(1, end);", -16),
        ("define_constants; mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) ./ ... a remark\n 1d1;", 4),
        ("%{\nmpc.bus(2, 3) = 1;\n%}", 40),
        ("if 0\n if 1, x = f(end); end\n mpc.bus(2, 3) = 1;\nelseif 0\nelse\n mpc.bus(2, 3) = 2;\nend", 2),
        ("if 1, mpc.bus(2, 3) = 3; else mpc.bus(2, 3) = 4; end\nend", 3),
        ("return\nmpc.bus(2, 3) = 1;", 40),
        ("old = mpc.bus; mpc.bus(2, 3) = 1; mpc.bus = old;", 40),
    ],
)
def test_statements_mean_what_they_do_in_matlab(tmp_path, statements, mw):
    assert read(tmp_path, CASE + statements).buses.load[1].real * 100 == pytest.approx(mw)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.bus(:, 3) = rand(2, 1);",
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "mpc.bus(3, 3) = 1;",
        "mpc.bus(2, :) = [];",
        "mpc.bus = mpc.bus * mpc.bus;",
        "mpc.bus(2, 3) += 1;",
        "if 1 > 2, mpc.bus(2, 3) = 0; end",
        "x = " + "(" * 5000,
        "x = [1 2",
    ],
    ids=lambda text: text[:30],
)
def test_any_other_statement_is_refused_by_its_line(tmp_path, statement):
    with pytest.raises(tieline.InputError, match="line 5: "):
        read(tmp_path, CASE + statement)


def test_a_script_cannot_fill_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("tieline.formats.limits.CASE_NUMBERS", 100_000)
    with pytest.raises(tieline.InputError, match="limit of 100,000 numbers"):
        read(tmp_path, CASE + "x = [1 1];" + "x = [x x];" * 60)


def test_an_error_in_a_long_table_names_its_line(tmp_path):
    lines = public_grid_file("case300").read_text().split("\n")
    row = lines.index("mpc.branch = [") + 200
    lines[row] = re.sub(r"\d+", "123456", lines[row], count=1)
    with pytest.raises(tieline.InputError, match=f"line {row + 1}: bus 123456"):
        read(tmp_path, "\n".join(lines))


@pytest.mark.parametrize("as_struct", [True, False])
def test_a_mat_file_is_the_same_grid(tmp_path, as_struct):
    case = {"baseMVA": 100, "bus": [row.split() for row in BUS.split(";")], "branch": [BRANCH.split()]}
    case = {name: np.array(value, float) for name, value in case.items()} | {"bus_name": np.array(["A", "B"], object)}
    savemat(tmp_path / "case.mat", {"mpc": case} if as_struct else case)
    grid = tieline.read_grid(tmp_path / "case.mat")
    assert (grid.branches.impedance[0], grid.buses.shunt[1], grid.origin.bus_names["B"]) == (0.5 + 2j, 0.05j, 1)
