"""An operator's own grid file and readings, cut off at its borders."""

import numpy as np
import pytest

from tieline.errors import InputError
from tieline.formats.own_model import read_own_model
from tieline.grid.borders import Border
from tieline.grid.model import BusType

# Ours are 10, 20, 30 and the island 90. Bus 40 is a far end, with 50 beyond it, and 60 is a boundary node.
BUSES = [(40, 3, 70, 0, 380), (10, 2, 0, 0, 400), (60, 1, 25, 0, 400), (20, 1, 0, 0, 400), (50, 1, 0, 0, 380)]
BUSES += [(30, 1, 15, 0, 400), (90, 1, 5, 0, 400)]
LINES = [(10, 20, 0.1, 1), (40, 50, 0.2, 1), (40, 20, 0.3, 1), (20, 30, 0.4, 1), (10, 40, 0.5, 1), (60, 30, 0.6, 1)]
BORDERS = "border,neighbour,bus,branch\nwest 2,west,20,3\nX,east,60,\nwest 1,west,10,5\n"
READINGS = """id,type,bus,branch,value,std
own,p,20,3,11,1
far-flow,p,40,3,12,1
far-vm,vm,40,,1.01,0.01
beyond,p,50,2,13,1
far-switch,status,40,5,1,
node-vm,vm,60,,1.02,0.01
node-p,p,60,,-14,2
node-q,q,60,6,15,1
node-exact,q,60,,0,0
inside,q,30,,16,1
"""


@pytest.fixture
def read(tmp_path):
    def read(borders=BORDERS, buses=BUSES, lines=LINES, readings=READINGS, **options):
        bus = "".join(f"{n} {kind} {load} 0 0 {shunt} 1 1 0 {kv};\n" for n, kind, load, shunt, kv in buses)
        branch = "".join(f"{one} {other} 0 {x} {x and 0.02} 0 0 0 0 0 {closed};\n" for one, other, x, closed in lines)
        case = f"mpc.baseMVA = 200;\nmpc.bus = [\n{bus}];\nmpc.gen = [];\nmpc.branch = [\n{branch}];\n"
        texts = {"grid.m": case, "readings.csv": readings, "borders.csv": borders}
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        return read_own_model(*(tmp_path / name for name in texts), **options)

    return read


def places(model):
    meters, numbers = model.measurements.meters, [*model.grid.branches.numbers.tolist(), None]
    return {name: (bus, numbers[at]) for name, bus, at in zip(meters.ids, meters.bus, meters.branch, strict=True)}


def test_own_buses_come_first_and_then_one_blank_bus_for_each_border(read):
    model = read()
    buses, branches = model.grid.buses, model.grid.branches
    assert (model.own, buses.labels.tolist()) == (4, [10, 20, 30, 90, 60, 40, 40])
    assert buses.rows.tolist() == list(range(7))
    assert buses.base_kv[4:].tolist() == [400, 380, 380]
    assert (buses.load[4:].tolist(), set(buses.types[4:])) == ([0, 0, 0], {BusType.LOAD})
    assert model.borders == (
        Border("X", "east", 4, True),
        Border("west 1", "west", 3, False),
        Border("west 2", "west", 1, False),
    )
    assert (model.grid.base_mva, branches.numbers.tolist()) == (200, [1, 3, 4, 5, 6])
    assert branches.ends().tolist() == [[0, 1], [6, 1], [1, 2], [0, 5], [4, 2]]
    assert branches.impedance.imag.tolist() == [0.1, 0.3, 0.4, 0.5, 0.6]


def test_readings_stay_move_or_are_left_out_with_a_note(read):
    model = read()
    assert places(model) == {
        "own": (1, 3),
        "far-switch": (0, 5),
        "node-vm": (4, None),
        "node-p": (4, 6),
        "node-q": (4, 6),
        "inside": (2, None),
    }
    [frame] = model.measurements.frames
    np.testing.assert_allclose(frame.values, [11 / 200, 1, 1.02, -14 / 200, 15 / 200, 16 / 200])
    assert model.measurements.meters.rows.tolist() == list(range(6))
    assert model.notes == (
        "Left out as lying beyond the borders: 1 bus and 1 branch.",
        "Left out 2 meters at the far end of a tie line, which is the neighbour's: far-flow and far-vm.",
        "Left out 1 meter beyond the borders: beyond.",
        "Left out 1 meter as exact at a boundary node, whose injection is the flow from the neighbour: node-exact.",
    )


def test_zero_injections_are_for_own_buses_only(read):
    unloaded = [(label, 1, 0 if label in (20, 40, 50, 60) else 5, 0, 0) for label, *_ in BUSES]
    model = read(buses=unloaded, zero_injections=True)
    assert [name for name in places(model) if name.startswith("zero")] == ["zero-p-20", "zero-q-20"]
    assert "zero" not in " ".join(model.notes)
    assert not model.grid.buses.base_kv.any()


def test_our_half_takes_over_a_shunt_at_its_boundary_node(read):
    model = read(buses=[(*bus[:3], -2 * (bus[0] == 60), bus[4]) for bus in BUSES])
    half = model.borders[0].branch
    assert (model.grid.branches.from_shunt[half], model.grid.branches.to_shunt[half]) == (0, 0.01j)
    assert not model.grid.buses.shunt.any()
    assert "node-q" not in places(model)
    assert "node-p" in places(model)


def test_open_borders_stay_borders_and_open_branches_say_whose_an_island_is(read):
    lines = [(*line[:3], 0) for line in LINES] + [(30, 50, 0.1, 0)]
    model = read(lines=lines)
    assert len(model.borders) == 3
    assert not model.grid.branches.closed.any()
    assert model.grid.buses.labels[: model.own].tolist() == [10, 20, 50, 30, 90]
    assert "not listed there: branch 2." in model.notes[0]


def test_an_unlisted_tie_line_that_is_open_matters_once_its_switch_is_read(read):
    lines = [*LINES, (30, 40, 0.1, 0)]
    assert "not listed there: branch 7." in read(lines=lines).notes[1]
    with pytest.raises(InputError, match="over branch 7"):
        read(lines=lines, readings=READINGS + "cb,status,30,7,0,\n")


def test_a_table_without_rows_leaves_the_whole_grid(read):
    model = read("border,neighbour,bus,branch\n")
    assert (model.own, model.borders, model.notes, len(model.measurements.meters)) == (7, (), (), 10)


def test_a_table_may_be_spelled_as_people_do(read):
    table = "Border Name;Neighbor;From Bus;To Bus\r\nwest 2;west;20;40\r\nX;east;60.0;NA\r\n west 1 ;west;10;40\r\n"
    assert read(table).borders == read().borders


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("WEST  1,west,20,4", "line 5: border WEST  1 is also on line 4"),
        (",west,20,4", "line 5: the border has no name"),
        ("a,,20,4", "line 5: the neighbour has no name"),
        (f"{'a' * 129},west,20,4", "line 5: the border's name .* is longer than 128"),
        (f"a,{'b' * 129},20,4", "line 5: the neighbour's name .* is longer than 128"),
        ("a\x1b[2Jb,west,20,4", "line 5: the border's name .* has a control character"),
        ("a,we\u202est,20,4", "line 5: the neighbour's name .* has a control character"),
        ("a,west,,4", "line 5: the bus is missing"),
        ("a,west,77,4", "line 5: the grid has no bus '77'"),
        ("a,west,20,99", "line 5: the grid has no branch '99'"),
        ("a,west,10,4", "line 5: branch 4 joins buses 20 and 30, not bus 10"),
        ("a,west,20,3", "line 5: branch 3 is already the border on line 2"),
        ("a,west,30,6", "line 5: branch 6 is already the border on line 3"),
        ("a,west,90,", "line 5: boundary node 90 has no branch"),
        ("a,west,20,", "line 5: bus 20 has branches 1, 3 and 4, but a boundary node has only our half"),
        ("a,west,10,1", "line 5: bus 20 is the far end of border a, but our own end of border west 2"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line_and_cause(read, row, cause):
    with pytest.raises(InputError, match=rf"borders\.csv, {cause}") as refusal:
        read(f"{BORDERS}{row}\n")
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"borders": "border,bus\na,60\n"}, "there is no column neighbour"),
        ({"borders": ""}, "the table is empty"),
        (
            {"borders": BORDERS.replace("west 1,west,10,5\n", "")},
            r"line 2: bus 40, the far end of border west 2, is also reached from our bus 20 over branches 1 and 5\.",
        ),
        ({"lines": [*LINES, (30, 40, 0.1, 1)]}, r"line 4: .* from our bus 30 over branch 7\. Add a border for that"),
        ({"lines": [*LINES[:2], (40, 20, 0, 0), *LINES[3:]]}, "line 2: branch 3 has no impedance"),
        (
            {"borders": "border,neighbour,bus,branch\na,b,10,1\nc,d,20,3\ne,f,40,5\n"},
            "line 2: nothing of the grid is left as our own",
        ),
    ],
)
def test_a_table_that_does_not_fit_the_grid_is_refused(read, changes, cause):
    with pytest.raises(InputError, match=cause):
        read(**changes)
