"""A solved case, put to the power flow of the tool that it is for."""

import json
import zipfile
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandapower
import pandapower.networks
import pypowsybl
import pytest

from support.cases import public_grid_file
from support.solved_cases import at_line_ends, gap, readings_of, solved_network, voltages
from tieline import InputError, estimate, read_grid, read_measurements
from tieline.formats.grids.matpower.case_file import case_fields

ENDINGS = [".m", ".mat", ".json", ".raw", ".xiidm", ".zip"]


def written(grid, table, path, **options):
    """The result, and the warnings on the case."""
    result = estimate(grid, read_measurements(table, grid), **options)
    with patch("tieline.api.warn") as warn:
        result.write_solved_case(path)
    return result, " ".join(call.args[0] for call in warn.call_args_list)


def estimated(result):
    return dict(zip(map(str, result.bus), result.vm_pu * np.exp(1j * np.radians(result.va_deg)), strict=True))


def bus_gap(path, result):
    found, wanted = voltages(path), {bus: value for bus, value in estimated(result).items() if not np.isnan(value)}
    common = [bus for bus in wanted if bus in found]
    assert len(common) > 2
    return gap([found[bus] for bus in common], [wanted[bus] for bus in common]), len(common)


@pytest.mark.parametrize("ending", ENDINGS)
def test_ieee_300_is_converted_and_then_written_into_that_file(tmp_path, ending):
    grid = read_grid(public_grid_file("case300"))
    result, said = written(grid, readings_of(grid, grid), first := tmp_path / f"first{ending}")
    assert bus_gap(first, result) == (pytest.approx(0, abs=1e-6), 300)
    assert "other data" not in said
    own = read_grid(first)
    injections = np.sort((own.buses.generation - own.buses.load).real * own.base_mva)
    assert injections[:150] == pytest.approx(np.sort(result.to_pandas("injections").p_mw)[:150], abs=1e-3)
    result, said = written(own, readings_of(own, own, seed=1), second := tmp_path / f"second{ending}")
    assert bus_gap(second, result) == (pytest.approx(0, abs=1e-6), 300)
    assert "other data" not in said


@pytest.mark.parametrize("kind", ["tap", "impedance"])
@pytest.mark.parametrize("ending", [".m", ".json", ".raw", ".xiidm"])
def test_an_open_line_and_a_corrected_model_are_written(tmp_path, ending, kind):
    grid = read_grid(public_grid_file("case14"))
    written(grid, readings_of(grid, grid), first := tmp_path / f"first{ending}", zero_injections=True)
    grid = read_grid(first)
    ratio, impedance, closed = (getattr(grid.branches, name).copy() for name in ("ratio", "impedance", "closed"))
    ratio[np.abs(ratio - 1).argmax()] *= 1.05 if kind == "tap" else 1
    impedance[3] += 0.1j * (kind == "impedance")
    closed[5] = False
    truth = replace(grid, branches=replace(grid.branches, ratio=ratio, impedance=impedance, closed=closed))
    table = readings_of(truth, grid, {"type": ["status"], "branch": [6], "bus": [3], "value": [0]})
    result, said = written(grid, table, second := tmp_path / f"second{ending}", bad_data=True, zero_injections=True)
    assert kind in {one["kind"] for one in result.findings}
    assert (bus_gap(second, result), said) == ((pytest.approx(0, abs=1e-6), 14), "")
    branches = read_grid(second).branches
    assert branches.closed.tolist() == closed.tolist()
    assert branches.ratio == pytest.approx(ratio, abs=0.01)
    assert branches.impedance == pytest.approx(impedance, abs=0.01)


def test_units_share_by_their_size_unless_they_are_metered(tmp_path):
    case = {name: value.numbers for name, value in case_fields(public_grid_file("case9")).items() if name != "version"}
    case["gen"] = case["gen"][[0, 1, 2, 1, 1]]
    case["gen"][[1, 3, 4], 1] = 100, 50, 13
    grid = read_grid(case)
    table = readings_of(grid, grid, {"type": ["p"], "element": ["gen 5"], "value": [40], "std": [1]})
    result, _ = written(grid, table, path := tmp_path / "case.m", zero_injections=True)
    total, fields = result.to_pandas("injections").p_mw[1], case_fields(path)
    assert fields["gen"].numbers[[1, 3, 4], 1] == pytest.approx([(total - 40) * 2 / 3, (total - 40) / 3, 40])
    assert fields["gencost"].numbers.tolist() == case["gencost"].tolist()
    assert case["gen"][4, 1] == 13


def test_unobservable_buses_keep_the_file_s_load(tmp_path):
    grid = read_grid(public_grid_file("case14"))
    table = readings_of(grid, grid)
    result, said = written(grid, table[~table.branch.isin([17, 20])], path := tmp_path / "case.m")
    assert result.unobservable_buses == [14]
    assert "Bus 14 has no estimate" in said
    assert bus_gap(path, result) == (pytest.approx(0, abs=1e-6), 13)
    assert case_fields(path)["bus"].numbers[13, 2:4] == pytest.approx([14.9, 5], abs=1e-5)


@pytest.mark.parametrize("ending", [".json", ".m"])
def test_pandapower_s_switches_and_taps(tmp_path, ending):
    net = pandapower.networks.example_multivoltage()
    pandapower.control.ConstControl(net, "load", "p_mw", 0)
    net.bus["geo"] = '{"coordinates": [1, 2], "type": "Point"}'
    pandapower.to_json(net, str(tmp_path / "net.json"))
    grid, opened = read_grid(tmp_path / "net.json"), net.switch.index[(net.switch.et == "l") & ~net.switch.closed][0]
    net.switch.loc[opened, "closed"], net.trafo.loc[1, "tap_pos"] = True, 1
    settings = {"type": ["status", "tap"], "element": [f"switch {opened}", "trafo 1"], "value": [1, 1]}
    table = readings_of(read_grid(net), grid.detailed, settings, mva=0.001)
    result, said = written(grid, table, path := tmp_path / f"solved{ending}")
    assert "other data" not in said
    if ending == ".m":
        assert len(voltages(path)) == len(read_grid(net).buses)
        return
    assert bus_gap(path, result) == (pytest.approx(0, abs=1e-6), len(net.bus))
    solved = pandapower.from_json(str(path))
    assert (solved.switch.closed[opened], solved.trafo.tap_pos[1], len(solved.controller)) == (True, 1, 1)
    assert json.loads(solved.bus.geo[3])["coordinates"] == [1, 2]


def line_gap(given, path, grid, result):
    """At the ends of all lines and two-winding transformers, in the part of the first."""
    names, network = at_line_ends(given).index, solved_network(path)
    ends = (result.vm_pu * np.exp(1j * np.radians(result.va_deg)))[grid.branches.ends()[: len(names)]]
    found, flows = at_line_ends(network).loc[names].to_numpy(), result.to_pandas("flows")
    lines = network.get_lines().loc[names[: len(network.get_lines())]]
    assert np.nan_to_num(lines.p1) == pytest.approx(flows.p_from_mw[: len(lines)].to_numpy(), abs=1e-3)
    assert np.abs(found) == pytest.approx(np.abs(ends), abs=1e-6, nan_ok=True)
    return np.nanmax(np.abs(found[:, 1] / found[:, 0] - ends[:, 1] / ends[:, 0]))


@pytest.mark.parametrize("ending", [".xiidm", ".zip"])
def test_a_node_breaker_grid_with_a_moved_breaker_and_tap(tmp_path, ending):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    pypowsybl.loadflow.run_ac(network)
    source, path = tmp_path / f"grid{ending}", tmp_path / f"solved{ending}"
    source.write_bytes(
        network.save_to_binary_buffer("CGMES").getvalue() if ending == ".zip" else network.save_to_string().encode()
    )
    grid, network = read_grid(source), pypowsybl.network.load(str(source))
    network.update_switches(id="S1VL2_LD2_BREAKER", open=True)
    network.update_ratio_tap_changers(id="TWT", tap=2)
    settings = {"type": ["status", "tap"], "element": ["S1VL2_LD2_BREAKER", "TWT ratio"], "value": [0, 2]}
    pypowsybl.loadflow.run_ac(network)
    result, said = written(grid, readings_of(read_grid(network), grid.detailed, settings, solved=True), path)
    assert "other data" not in said
    assert line_gap(network, path, grid.detailed, result) < 1e-6
    solved = pypowsybl.network.load(str(path))
    assert (solved.get_switches().open["S1VL2_LD2_BREAKER"], solved.get_ratio_tap_changers().tap["TWT"]) == (True, 2)


def test_cgmes_keeps_its_equipment_and_its_sv_has_the_flows(tmp_path):
    source, path = tmp_path / "grid.zip", tmp_path / "solved.zip"
    source.write_bytes(pypowsybl.network.create_ieee14().save_to_binary_buffer("CGMES").getvalue())
    grid = read_grid(source)
    result, _ = written(grid, readings_of(grid, grid), path)
    assert line_gap(pypowsybl.network.load(str(source)), path, grid, result) < 1e-6
    stored = pypowsybl.network.load(str(path)).get_lines().p1
    assert stored.to_numpy() == pytest.approx(result.to_pandas("flows").p_from_mw[: len(stored)].to_numpy())
    with zipfile.ZipFile(source) as given, zipfile.ZipFile(path) as solved:
        [name] = [name for name in given.namelist() if "_EQ" in name]
        assert (solved.read(name), len(solved.namelist())) == (given.read(name), 4)


def test_a_network_with_boundary_lines_and_three_windings_is_left_as_it_is(tmp_path):
    network = pypowsybl.network.create_micro_grid_be_network()
    before = network.save_to_string()
    grid = read_grid(network)
    result, _ = written(grid, readings_of(grid, grid), tmp_path / "solved.xiidm")
    assert line_gap(network, tmp_path / "solved.xiidm", grid, result) < 1e-6
    assert network.save_to_string() == before


def substation_raw(coupler):
    """Bus 2 has two busbars. The second has a line and a load, and in the file its coupler is closed."""
    line = "{},{},'{}',0.01,0.1,0.02,''" + ",0" * 16 + ",1,1,0,1,1"
    sections = [
        [],
        ["1,'A',138.0,3,1,1,1,1.0,0.0", "2,'B / 1',138.0,1,1,1,1,1.0,0.0 / a remark", "3,'C',138.0,1,1,1,1,1.0,0.0"],
        [
            f"{bus},'{own}',1,1,1,{mw},10.0,0,0,0,0,1,1,0,0,0,0,''"
            for bus, own, mw in ((2, 1, 50), (2, 2, 30), (3, 1, 20))
        ],
        [],
        ["1,'1',100.0,0,999,-999,1.0,0,0,100,0,1,0,0,1,1,100,999,0,0,1,1"],
        [line.format(1, 2, 1), line.format(1, 2, 2), line.format(2, 3, 1)],
        *[[]] * 15,
        ["1,'S',0.0,0.0,0.1", *(f"{node},'N{node}',2,1,1.0,0.0" for node in range(1, 8))],
        [
            f"{one},{other},'1','CB{other}',2,{coupler if other == 2 else 1},1,0,0,0,0"
            for one, other in ((1, 2), (1, 3), (2, 4), (1, 5), (2, 6), (1, 7))
        ],
        ["2,3,'B',1,'1'", "2,4,'B',1,'2'", "2,5,'L','1'", "2,6,'L','2'", "2,7,'B',3,'1'"],
        [],
    ]
    return "\r\n".join(["0,100.0,35,0,0,60.0", "", "", *(one for part in sections for one in (*part, "0")), "Q", ""])


def test_a_raw_file_whose_coupler_opens(tmp_path):
    for name, closed in (("grid", 1), ("truth", 0)):
        (tmp_path / f"{name}.raw").write_bytes(substation_raw(closed).encode())
    grid = read_grid(tmp_path / "grid.raw")
    table = readings_of(
        read_grid(tmp_path / "truth.raw"), grid.detailed, {"type": ["status"], "element": ["CB2"], "value": [0]}
    )
    result, said = written(grid, table, path := tmp_path / "solved.raw")
    assert (said, line_gap(pypowsybl.network.load(str(path)), path, grid.detailed, result) < 1e-6) == ("", True)
    old, new = substation_raw(0).split("\r\n"), path.read_bytes().decode().split("\r\n")
    assert [line for line in new if "CB" in line] == [line for line in old if "CB" in line]
    assert new[5].startswith("2,'B / 1',138.0,1,1,1,1,0.9")
    assert new[5].endswith(" / a remark")


@pytest.mark.parametrize(("name", "cause"), [("case.txt", "ends in .m or .mat"), ("grid.m", "the grid file itself")])
def test_a_wrong_name_is_refused(tmp_path, name, cause):
    (tmp_path / "grid.m").write_bytes(text := public_grid_file("case9").read_bytes())
    grid = read_grid(tmp_path / "grid.m")
    with pytest.raises(InputError, match=cause):
        written(grid, readings_of(grid, grid), tmp_path / name)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [text]
