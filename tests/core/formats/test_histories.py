import tracemalloc

import numpy as np
import pandas as pd
import pytest

import tieline

GRID = tieline.read_grid("case9")
METERS = """\
Tag;Type;Bus;To bus;Sigma;Unit;Scale
N.V1;v;1;;1,38;kV;
N.L4-5 (MW);p;4;5;1;;
N.Load5;p;5;;1;;-1
N.CB;status;4;5;;;
"""
WIDE = """\
Historian export
Timestamp,N.CB,n.v1,Other,N.L4-5 (MW),N.Load5
2026-03-02 08:01,Open,345,x,I/O Timeout,91
2026-03-02 08:00,Closed,351.9,y,30,90
"""


@pytest.fixture
def meters(tmp_path):
    (path := tmp_path / "meters.csv").write_text(METERS)
    return path


def check(measurements):
    order = [measurements.meters.ids.tolist().index(tag) for tag in ("N.V1", "N.L4-5 (MW)", "N.Load5", "N.CB")]
    frames = list(measurements.frames)
    assert [f"{frame.time:%H:%M}" for frame in frames] == ["08:00", "08:01"]
    np.testing.assert_allclose([frame.values[order] for frame in frames], [[1.02, 0.3, -0.9, 1], [1, np.nan, -0.91, 0]])
    np.testing.assert_allclose(frames[0].stds[order], [0.004, 0.01, 0.01, 0])


def test_a_historians_export_reads_wide_or_long(tmp_path, meters):
    (path := tmp_path / "export.csv").write_text(WIDE)
    wide = pd.read_csv(path, skiprows=1, parse_dates=["Timestamp"])
    for source in (path, wide.set_index("Timestamp").rename_axis(None), wide.melt("Timestamp", var_name="Tag")):
        check(tieline.read_measurements(source, GRID, meters=meters))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("N.Load5", "N.Load6", "no column has the tag N.Load5"),
        ("08:01", "08:00", "read twice"),
        ("91", "?", "N.Load5 is"),
    ],
)
def test_a_faulty_export_is_refused(tmp_path, meters, old, new, message):
    (path := tmp_path / "export.csv").write_text(WIDE.replace(old, new))
    with pytest.raises(tieline.InputError, match=message):
        tieline.read_measurements(path, GRID, meters=meters)


def history(path, seconds):
    rows = (f"{1772460000 + at},{kind},{bus},{at}.{bus},1\n" for at in seconds for kind in "pq" for bus in range(1, 10))
    with path.open("w") as file:
        file.writelines(["time,type,bus,value,std\n", *rows])
    return path


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("tieline.formats.tables.table._CELLS_AT_ONCE", 500)
    monkeypatch.setattr("tieline.formats.tables.history._SMALL", 0)


@pytest.mark.usefixtures("small_parts")
def test_rows_in_any_order_give_frames_in_order_again_and_again(tmp_path):
    header, *rows = history(tmp_path / "history.csv", range(40)).read_text().splitlines(keepends=True)
    np.random.default_rng(1).shuffle(rows)
    (path := tmp_path / "shuffled.csv").write_text("".join([header, *rows]))
    measurements = tieline.read_measurements(path, GRID)
    path.unlink()
    expected = np.arange(40)[:, None] + (measurements.meters.bus + 1) / 10
    for _ in range(2):
        np.testing.assert_allclose([frame.values * 100 for frame in measurements.frames], expected)


@pytest.mark.usefixtures("small_parts")
def test_memory_does_not_grow_with_a_history(tmp_path):
    peaks = []
    for count in (10, 60, 600):
        path = history(tmp_path / "history.csv", range(count))
        tracemalloc.start()
        assert sum(1 for _ in tieline.read_measurements(path, GRID).frames) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
