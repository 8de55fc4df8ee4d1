"""NYISO's load files, and the month of power flows that they drive."""

import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest

import tieline
from tieline.analysis.power_flow import PowerFlow
from tieline.formats.tables.nyiso_loads import read_nyiso_loads
from tieline_orchestrator.studies.hossain.month import voltages

HEADER = '"Time Stamp","Time Zone","Name","PTID","Load"\r\n'


def rows(*entries):
    return HEADER + "".join(f'"11/03/2019 {time}","{clock}","WEST",61752,{load}\r\n' for time, clock, load in entries)


def test_odd_blank_and_missing_stamps_and_the_end_of_summer_time(tmp_path):
    with zipfile.ZipFile(tmp_path / "pal_csv.zip", "w") as archive:
        archive.writestr("a.csv", rows(("01:45:00", "EDT", 100), ("01:47:30", "EDT", 999), ("01:50:00", "EDT", 110)))
        archive.writestr("b.csv", rows(("01:55:00", "EDT", ""), ("01:05:00", "EST", 140)))
    for path in (tmp_path / "pal_csv.zip", tmp_path):
        loads = read_nyiso_loads(path)
        assert (loads.start, loads.zones) == (datetime(2019, 11, 3, 5, 45, tzinfo=UTC), ("WEST",))
        assert loads.load_mw.ravel().tolist() == pytest.approx([100, 110, 120, 130, 140])


@pytest.mark.parametrize(
    ("last", "message"),
    [(("23:00:00", "EST", 1), "no load for 23 hours"), (("1pm", "EST", 1), r"day\.csv, line 3: the time stamp")],
)
def test_faulty_loads_are_refused(tmp_path, last, message):
    with zipfile.ZipFile(tmp_path / "pal_csv.zip", "w") as archive:
        archive.writestr("day.csv", rows(("01:00:00", "EDT", 100), last))
    with pytest.raises(tieline.InputError, match=message):
        read_nyiso_loads(tmp_path / "pal_csv.zip")


def test_all_frames_at_once_equal_one_power_flow_each():
    grid, levels = tieline.read_grid("case118"), np.array([0.5, 0.8, 1.0])
    buses = grid.buses
    for level, found in zip(levels, voltages(grid, np.outer(levels, np.arange(1, 12))), strict=True):
        injection = level * (buses.generation.real - buses.load) + 1j * buses.generation.imag
        np.testing.assert_allclose(found, PowerFlow(grid).solve(injection), atol=1e-7)
