"""The borders of CGMES and UCTE files, which need no table."""

import numpy as np
import pandas as pd
import pypowsybl as ps
import pytest

import tieline
from core.formats.test_powsybl import UCTE
from tieline.errors import InputError
from tieline.formats.own_model import cut_out, read_own_model
from tieline.formats.tables.borders import read_crossings

KEYS = [f"TN_Border_{code}" for code in ("AL11", "GY11", "MA11", "ST23", "ST24")]


def own_model(network, table=None, rows=()):
    grid = tieline.read_grid(network)
    rows = [("vm", grid.buses.labels[0], ""), *rows]
    readings = pd.DataFrame(rows, columns=["type", "bus", "branch"]).assign(value=1, std=1)
    crossings = read_crossings(grid, None if table is None else pd.DataFrame(table))
    return cut_out(grid, tieline.read_measurements(readings, grid), crossings)


def line_of(network, key):
    lines = network.get_boundary_lines()
    return lines.index[lines.pairing_key == key][0]


@pytest.mark.parametrize("country", ["be", "nl"])
def test_each_boundary_line_of_the_microgrid_is_a_half_named_by_its_key(country):
    network = getattr(ps.network, f"create_micro_grid_{country}_network")()
    model = own_model(network)
    assert [(one.name, one.neighbour, one.is_half) for one in model.borders] == [(key, "", True) for key in KEYS]
    halves = model.grid.branches.take(np.array([border.branch for border in model.borders]))
    assert halves.to_bus.tolist() == list(range(model.own, model.own + 5))
    assert halves.closed.all()
    lines = network.get_boundary_lines().set_index("pairing_key").loc[KEYS]
    ohms = model.grid.buses.base_kv[halves.to_bus] ** 2 / model.grid.base_mva
    np.testing.assert_allclose(halves.impedance * ohms, lines.r + 1j * lines.x)
    np.testing.assert_allclose((halves.from_shunt + halves.to_shunt) / ohms, lines.g + 1j * lines.b)
    assert (model.measurements.meters.bus < model.own).all()


def test_a_disconnected_line_stays_a_border_and_is_open():
    network = ps.network.create_micro_grid_be_network()
    before = own_model(network)
    network.update_boundary_lines(id=line_of(network, KEYS[1]), connected=False)
    model = own_model(network)
    assert model.borders == before.borders
    assert [model.grid.branches.closed[border.branch] for border in model.borders] == [True, False, True, True, True]
    assert model.grid.buses.labels.tolist() == before.grid.buses.labels.tolist()
    np.testing.assert_array_equal(model.grid.branches.ends(), before.grid.branches.ends())
    np.testing.assert_array_equal(model.grid.buses.shunt, before.grid.buses.shunt)
    assert model.measurements.meters.ids.tolist() == before.measurements.meters.ids.tolist()


def test_a_whole_line_that_is_open_at_the_far_end_still_draws_its_charging():
    network = ps.network.create_ieee14()
    network.update_lines(id="L1-5-1", connected2=False)
    ps.loadflow.run_ac(network)
    table = {"border": ["a", "b"], "neighbour": "n", "bus": "B1", "branch": ["L1-5-1", "L1-2-1"]}
    model, line = own_model(network, table), network.get_lines().loc["L1-5-1"]
    assert (model.own, model.grid.branches.closed.tolist()) == (1, [True, False])
    drawn = model.grid.buses.shunt[0].conjugate() * model.grid.buses.vm[0] ** 2 * model.grid.base_mva
    assert drawn == pytest.approx(line.p1 + 1j * line.q1, abs=1e-6)


def test_an_hvdc_boundary_is_an_injection_at_a_bus_of_our_own():
    network = ps.network.create_micro_grid_be_network()
    # PowSyBl gives this property to a line whose boundary point CGMES marks as direct current.
    network.add_elements_properties(id=line_of(network, KEYS[0]), isHvdc="true")
    model = own_model(network, rows=[("p", KEYS[0], "")])
    assert [border.name for border in model.borders] == KEYS[1:]
    node, meters = model.grid.bus_index[KEYS[0]], model.measurements.meters
    assert node < model.own
    assert meters.branch[meters.bus == node].tolist() == [-1]


def test_a_table_adds_neighbours_and_renames_borders():
    table = {"border": [KEYS[0].lower(), "renamed"], "neighbour": ["NL", ""], "bus": ["", KEYS[1]]}
    model = own_model(ps.network.create_micro_grid_be_network(), table)
    named = [(border.name, border.neighbour) for border in model.borders]
    assert named == [(KEYS[0], "NL"), *((key, "") for key in KEYS[2:]), ("renamed", "")]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"border": ["nowhere"], "neighbour": "NL"}, "no boundary node 'nowhere'. It has TN_Border_AL11, "),
        ({"border": [KEYS[0]], "bus": KEYS[1]}, "would all be border TN_Border_AL11"),
    ],
)
def test_a_table_that_does_not_fit_the_keys_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        own_model(ps.network.create_micro_grid_be_network(), table)


def test_of_two_lines_with_one_key_only_one_may_be_connected():
    network = ps.network.create_micro_grid_be_network()
    spare = line_of(network, KEYS[1])
    network.update_boundary_lines(id=spare, pairing_key=KEYS[0])
    with pytest.raises(InputError, match="would all be border TN_Border_AL11"):
        own_model(network)
    network.update_boundary_lines(id=spare, connected=False)
    model = own_model(network)
    assert [border.name for border in model.borders] == [KEYS[0], *KEYS[2:]]
    assert model.grid.branches.names[model.borders[0].branch] == "BE-Line_3"


def test_an_x_node_is_a_border_only_if_its_other_half_is_not_in_the_file(tmp_path):
    (tmp_path / "grid.uct").write_text(UCTE)
    (tmp_path / "readings.csv").write_text("id,type,bus,value,std\nimport,p,XOUT  11,-40,1\n")
    model = read_own_model(tmp_path / "grid.uct", tmp_path / "readings.csv")
    [border], meters = model.borders, model.measurements.meters
    assert (border.name, border.is_half) == ("XOUT  11", True)
    assert (meters.ids[0], meters.bus[0], meters.branch[0]) == ("import", model.own, border.branch)
    assert "zero-p-XFB   11" in meters.ids


def test_an_assembled_grid_has_the_same_rows_in_whichever_order_its_models_come():
    grids = []
    for order in (("be", "nl"), ("nl", "be")):
        first, second = (getattr(ps.network, f"create_micro_grid_{country}_network")() for country in order)
        first.merge(second)
        grids.append(tieline.read_grid(first))
    assert grids[0].buses.labels.tolist() == grids[1].buses.labels.tolist()
    assert grids[0].branches.names.tolist() == grids[1].branches.names.tolist()
