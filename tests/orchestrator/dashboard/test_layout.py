import numpy as np
import pytest
from scipy.spatial import cKDTree

from support.cases import public_grid
from tieline.errors import InputError
from tieline.grid.partition import Partition, balanced_areas
from tieline_orchestrator.dashboard.atlas import Atlas
from tieline_orchestrator.dashboard.bus_table import TableFile


def atlas_of(ends, areas):
    ends = np.array(ends, np.int64).reshape(-1, 2)
    labels = [str(bus + 1) for bus in range(len(areas))]
    return Atlas(
        labels,
        [str(branch + 1) for branch in range(len(ends))],
        ends,
        Partition.from_names(areas),
        np.full((len(labels), 2), np.nan),
    )


def points(drawing):
    return np.stack([drawing["buses"]["x"], drawing["buses"]["y"]], axis=1)


@pytest.mark.parametrize(("name", "areas"), [("case14", 3), ("case118", 6), ("case1354pegase", 8)])
def test_layout_is_stable_and_keeps_buses_and_areas_apart(name, areas):
    grid = public_grid(name)
    ends, of_bus = grid.branches.ends(), balanced_areas(grid, areas).of_bus
    places = points(atlas_of(ends, of_bus).drawing())
    assert np.array_equal(places, points(atlas_of(ends[::-1, ::-1], of_bus).drawing()))
    apart, nearest = cKDTree(places).query(places, 2)
    assert apart[:, 1].min() > 0.05 / np.sqrt(len(places))
    assert np.mean(of_bus[nearest[:, 1]] == of_bus) > 0.95
    lengths = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    assert lengths.mean() < 0.5 * np.linalg.norm(places[:, None] - places[:200], axis=2).mean()


@pytest.mark.parametrize(
    ("ends", "areas"),
    [
        ([], "a"),
        ([(0, 1)], "ab"),
        ([], "aab"),
        ([(0, 0), (0, 1), (0, 1), (2, 3)], "aabbc"),
        ([(bus, bus + 1) for bus in range(450)], "a" * 450 + "b"),
        ([(0, bus) for bus in range(1, 450)], "a" * 450),
    ],
    ids=["one bus", "two", "no branches", "islands", "chain", "star"],
)
def test_awkward_grids_get_a_place_for_every_bus(ends, areas):
    drawing = atlas_of(ends, areas).drawing()
    assert np.isfinite(points(drawing)).all()
    assert len(np.unique(points(drawing), axis=0)) == len(areas)
    assert all(area["anchors"] for area in drawing["areas"])


def drawn_from(tmp_path, text):
    (tmp_path / "places.csv").write_text(text)
    return points(atlas_of([(0, 1), (1, 2)], "aab").drawing(TableFile(tmp_path / "places.csv")))


def test_a_bus_without_coordinates_stands_between_its_neighbours(tmp_path):
    assert drawn_from(tmp_path, "bus,x,y\n3,30,15\n1,10,5\n") == pytest.approx(
        np.array([[0, 0], [0.5, 0.25], [1, 0.5]])
    )


def test_longitude_shrinks_with_latitude_and_crosses_the_date_line(tmp_path):
    places = drawn_from(tmp_path, "bus,lat,lon\n1,59,179\n2,60,180\n3,61,-179\n")
    assert places == pytest.approx(np.array([[0, 0], [0.25, 0.5], [0.5, 1]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,x,y\n1,0,0\n9,1,1\n", "line 3: the grid has no bus '9'"),
        ("bus,x,y\n1,0,0\n1,1,1\n", "line 3: bus 1 is listed twice"),
        ("bus,x,y\n1,0,0\n2,1,\n", "line 3: give both x and y"),
        ("bus,lon,lat\n1,0,0\n2,5,4000\n", "line 3: this is no longitude"),
        ("bus,east,north\n1,0,0\n", "columns x and y, or lon and lat"),
        ("bus,x,y\n1,0,0\n2,0,0\n", "two buses in different places"),
    ],
)
def test_bad_coordinates_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        drawn_from(tmp_path, text)
