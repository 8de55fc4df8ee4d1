"""Two buses at 230 kV on 100 MVA, with one meter of every kind."""

import math
import tempfile
from functools import cache
from pathlib import Path

from tieline.area import whole_area
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.measurement_table import read_measurements

GRID = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 50 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360];
"""
TABLE = """id,type,bus,branch,value,std,unit
vm,vm,1,,1,0.001,
va,va,1,,0,0.05,
im,im,1,1,0.1,0.001,
ia,ia,1,1,0,0.05,
p,p,2,,-50,2,
kv,vm,2,,228,0.46,kV
switch,status,1,1,1,,
exact,q,1,,3,0,
"""
ROW = {line.split(",")[0]: row for row, line in enumerate(TABLE.splitlines()[1:])}
VOLTS, AMPERES = 230e3 / math.sqrt(3), 100e6 / (math.sqrt(3) * 230e3)


@cache
def small_area():
    """The area and its recorded frames."""
    with tempfile.TemporaryDirectory() as folder:
        (grid_file := Path(folder, "two.m")).write_text(GRID)
        (table := Path(folder, "meters.csv")).write_text(TABLE)
        grid = read_grid(grid_file)
        measurements = read_measurements(table, grid)
    return whole_area(grid, measurements.meters), list(measurements.frames)
