import csv
import io
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tieline
from support.cases import grid_file
from tieline.formats.tables.areas import resolve_areas
from tieline.formats.tables.csv_output import CsvOutput
from tieline.formats.tables.table import read_table

GRID = tieline.read_grid("case9")
CLEAN = "id,type,bus,branch,value,std\nSüd,vm,1,,1.012,0.004\nb,p,4,2,-1230.5,1\nc,q,5,,12,0.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    (path := tmp_path / "scada.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tieline.read_measurements(path, GRID, **options)


def check_clean(measurements):
    meters, (frame,) = measurements.meters, measurements.frames
    assert (meters.ids.tolist(), meters.types.tolist()) == (["Süd", "b", "c"], [0, 2, 3])
    assert (meters.bus.tolist(), meters.branch.tolist()) == ([0, 3, 4], [-1, 1, -1])
    np.testing.assert_allclose([frame.values, frame.stds], [[1.012, -12.305, 0.12], [0.004, 0.01, 0.005]])


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1230", "1.230"),
    "quoted thousands": CLEAN.replace("-1230.5", '"\u22121,230.5"'),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , ").replace("vm", "VM"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": 'sep=,\nSCADA, "north\nTime,08:00\n\n' + CLEAN.replace("\nb", "\n\n,,,,,\n# a remark\nb"),
    "extra columns": CLEAN.replace("\n", ',"two\nlines",\n').replace('std,"two\nlines"', "std,Notes"),
    "short rows": CLEAN.replace("std", "std,unit"),
    "synonyms": CLEAN.replace("type,bus,branch,value,std", "Type,Bus No.,LINE,Reading,std_dev").replace("vm", "v"),
    "sigma": CLEAN.replace("std", "Sigma"),
    "floats": CLEAN.replace("4,2,", "4.0,2.0,").replace("5,,", "5.000000e+00,NaN,"),
    "joined files": CLEAN.replace("\nc", "\nid,type,bus,branch,value,std\nc"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_however_it_was_saved(tmp_path, name):
    check_clean(read(tmp_path, SAVED[name]))


def test_frames_workbooks_and_parquet(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_parquet(tmp_path / "scada.parquet")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"bus": range(1, 10), "area": list("AAABBBCCC")}).to_excel(book, sheet_name="Areas")
        frame.to_excel(book, sheet_name="Readings", startrow=2)
    for source in (frame, frame.set_index("id"), tmp_path / "scada.parquet", tmp_path / "book.xlsx"):
        check_clean(tieline.read_measurements(source, GRID))
    assert resolve_areas(GRID, tmp_path / "book.xlsx").names == ("A", "B", "C")


def test_a_workbook_that_leaves_doubt_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1.0), (book.create_sheet("Second"), "=1+0.02")):
        sheet.append(["type", "bus", "value", "std"])
        sheet.append(["vm", 1, value, 0.01])
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(tieline.InputError, match="sheet=NAME"):
        tieline.read_measurements(path, GRID)
    with pytest.raises(tieline.InputError, match="formula in C2"):
        tieline.read_measurements(path, GRID, sheet="Second")
    assert len(tieline.read_measurements(path, GRID, sheet="Sheet").meters) == 1


def test_a_misspelled_unit_column_is_pointed_out(tmp_path, caplog):
    read(tmp_path, b"type,bus,value,std,uint,site\np,1,500,10,kW,north\n")
    assert [text.split(": ")[-1] for text in caplog.messages] == [
        "column 'uint' is skipped. If it means unit, call it that."
    ]


def test_a_code_page_is_never_guessed_in_silence(tmp_path, caplog):
    read(tmp_path, SAVED["cp1252"])
    assert "Windows-1252" in caplog.text
    cyrillic = CLEAN.replace("Süd", "Север").encode("cp1251")
    with pytest.raises(tieline.InputError, match=r"line 2: .*encoding="):
        read(tmp_path, cyrillic)
    assert read(tmp_path, cyrillic, encoding="cp1251").meters.ids[0] == "Север"


@pytest.mark.parametrize(("cells", "point", "comma"), [("1,234;1", 1234, 1.234), ("1.234;0,5", 1.234, 1234)])
def test_a_number_that_can_be_two_is_refused(tmp_path, cells, point, comma):
    table = f"type;bus;value;std\np;1;{cells}"
    with pytest.raises(tieline.InputError, match=r"line 2: .*may be 1\.234 or 1234"):
        read(tmp_path, table)
    for decimal, mw in (("point", point), ("comma", comma)):
        assert read(tmp_path, table, decimal=decimal).frames[0].values[0] * 100 == pytest.approx(mw)


def timed(*times, name="time"):
    return f"{name};type;bus;value;std\n" + "".join(f"{time};vm;1;{row};1\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        *("2026-03-02T14:00:30Z", "2026-03-02 15:00:30+01:00", "2026-03-02 14:00:30 UTC", "2026/3/2 2:00:30 PM"),
        *("02.03.2026 14:00:30,0", "02-Mar-26 14:00:30", "March 2, 2026 14:00:30", "20260302140030"),
        *("1772460030", "1772460030000", "1772460030000000000", "46083.58368", "46083,5836805556"),
    ],
)
def test_times_as_people_write_them(tmp_path, text):
    assert read(tmp_path, timed(text), timezone="UTC").frames[0].time == datetime(2026, 3, 2, 14, 0, 30, tzinfo=UTC)


def test_day_and_month_come_from_the_table_or_the_user(tmp_path):
    def days(*times, **options):
        return [f"{frame.time:%d %b}" for frame in read(tmp_path, timed(*times), **options).frames]

    assert days("02/03/2026", "01/04/2026", "13/01/2026") == ["13 Jan", "02 Mar", "01 Apr"]
    assert days("02/03/2026", "01/04/2026", dates="month-first") == ["04 Jan", "03 Feb"]
    with pytest.raises(tieline.InputError, match=r"line 2: .*02 March or 03 February"):
        days("02/03/2026", "01/04/2026")
    with pytest.raises(tieline.InputError, match=r"line 3: .*another order"):
        days("13/03/2026", "03/14/2026")
    with pytest.raises(tieline.InputError, match="clocks change"):
        days("2026-10-25 02:30", timezone="Europe/Berlin")


def test_a_date_column_joins_the_time(tmp_path):
    frames = read(tmp_path, timed("2026-03-03;00:00", "2026-03-02;23:59", name="Date;Time (UTC)")).frames
    assert [frame.time.isoformat() for frame in frames] == ["2026-03-02T23:59:00+00:00", "2026-03-03T00:00:00+00:00"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (timed("2026-03-02 08:00", "2026-03-02 08:01", name="Zeit"), "'Zeit' seems to hold times"),
        ("type,bus,Leitung,value,std\np,4,1,5,1\np,4,2,6,1\n", "Rename the right one of 'Leitung'"),
        ("type,bus,value,std (%)\nvm,1,1,2\n", "std is given in '%'"),
        ("type,bus,value,value,std\nvm,1,1,2,1\n", "two columns are called 'value'"),
        ('type,bus,value,std,note\nvm,1,1,1,"a\nvm,2,1,1,b\n', "line 2: a quote is left open"),
        ("type,bus,value,std\nvm,1,1,02,0,004\n", "line 2: 6 cells"),
        (CLEAN.replace("\nb", "\n#b"), "line 3: is this row commented out"),
        ("type,from_bus,to_bus,side,value,std\np,1,4,to,5,1\n", "not the branch's to end"),
        ("type,bus,value,std\np_flow,4,5,1\n", "a flow belongs to a branch"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, table, message):
    with pytest.raises(tieline.InputError, match=message):
        read(tmp_path, table)


def test_a_unit_in_the_heading_counts(tmp_path):
    assert read(tmp_path, "type,bus,Value [kW],std\np,1,5000,1\n").frames[0].values[0] == pytest.approx(0.05)


def test_all_faults_are_reported_at_once(tmp_path):
    rows = "vm,99,,1,1\nx,1,,1,1\np,1,5,1,1\np,1,,one,1\np,2,,1,-1\np,3,,1,\nvm,1,,1,1\nvm,99,,1,1\nq,1,,1,1,1\n"
    with pytest.raises(tieline.InputError) as caught:
        read(tmp_path, "type,bus,branch,value,std\n" + rows)
    places = [line.partition(", ")[2].partition(":")[0] for line in str(caught.value).splitlines()]
    assert places == ["lines 2 and 9", *(f"line {line}" for line in (3, 4, 5, 6, 7, 10))]


def test_areas_as_people_give_them(tmp_path):
    names = ["NA", "North", "north ", "2", "2.0", "NA", "NA", "NA", "NA"]
    (path := tmp_path / "areas.csv").write_text(
        "Bus;Zone\n" + "".join(f"{bus};{name}\n" for bus, name in enumerate(names, 1)), "utf-16"
    )
    for source in (path, dict(enumerate(names, 1)), pd.Series(names, range(1, 10))):
        partition = resolve_areas(GRID, source)
        assert (partition.names, partition.of_bus.tolist()) == (("2", "NA", "North"), [1, 2, 2, 0, 0, 1, 1, 1, 1])


def test_text_stays_text_in_what_we_write(tmp_path):
    names = ["=SUM(A1)", "+A", "-x", "@b", "'=c", "-12", 'a,"b"\nc', "plain"]
    with (path := tmp_path / "out.csv").open("w", newline="") as file:
        CsvOutput(file).append({"id": names, "value": -np.ones(8)})
    with path.open(newline="") as file:
        assert [row[0][0] for row in csv.reader(file)][1:] == list("'''''-ap")
    assert read_table(path, ["id"]).texts("id") == names


@pytest.mark.parametrize(
    ("limit", "act"),
    [
        ("FILE_BYTES", lambda *_: tieline.read_grid(grid_file("dc-3"))),
        ("LINE_CHARACTERS", tieline.read_measurements),
        ("TABLE_ROWS", tieline.read_measurements),
        ("AREAS", lambda *_: resolve_areas(GRID, 3)),
    ],
)
def test_past_a_limit_comes_a_refusal(tmp_path, monkeypatch, limit, act):
    (path := tmp_path / "scada.csv").write_text(CLEAN, "utf-8")
    monkeypatch.setattr(f"tieline.formats.limits.{limit}", 2)
    with pytest.raises(tieline.InputError, match="the limit of"):
        act(path, GRID)


def test_reading_needs_no_heavy_library(tmp_path):
    (path := tmp_path / "scada.csv").write_text(CLEAN.replace("4,2,", "1,2,"), "utf-8")
    script = (
        "import sys, tieline, tieline.formats.results\n"
        f"tieline.read_measurements({str(path)!r}, tieline.read_grid({str(grid_file('ieee14-ring'))!r}))\n"
        "print(*{'numba', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""
