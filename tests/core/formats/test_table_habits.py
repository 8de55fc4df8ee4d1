"""What real exports carry besides readings: quality flags, skewed times, phases, and text that is no text."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import tieline
from support.commands import tieline_cli
from tieline.formats.tables.decimals import whole_number

GRID = tieline.read_grid("case9")


@pytest.fixture
def read(tmp_path):
    def read(content, meters=None, **options):
        (path := tmp_path / "scada.csv").write_text(content)
        if meters:
            (options.setdefault("meters", tmp_path / "meters.csv")).write_text(meters)
        return tieline.read_measurements(path, GRID, **options)

    return read


def flagged(heading, *flags):
    return f"type;bus;value;std;{heading}\n" + "".join(f"vm;{at};1;1;{flag}\n" for at, flag in enumerate(flags, 1))


def used(measurements):
    return [(~np.isnan(frame.values)).tolist() for frame in measurements.frames]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("quality", ["Good", "OK", " valid ", "", "NaN"], ["Bad", "INVALID", "suspect", "Failed"]),
        ("Qual.", ["GOOD_LOCAL_OVERRIDE", "Good (non-specific)"], ["BadNotConnected", "Uncertain_LastUsableValue"]),
        ("Flag", ["no error", "G"], ["not valid", "N.O.K.", "Good, stale", "I/O Timeout", "IV", "Comm Fail"]),
        ("Status", ["Normal"], ["Questionable", "No Data"]),
        ("Is Good", ["TRUE", "1", "1.0"], ["False", "0", "no"]),
        ("Questionable", ["False", "0", ""], ["True", "1"]),
    ],
)
def test_flagged_readings_are_missing_and_counted(read, caplog, heading, good, bad):
    assert used(read(flagged(heading, *good, *bad))) == [[True] * len(good) + [False] * len(bad)]
    (message,) = caplog.messages
    assert f"{len(bad)} readings left out" in message


def test_a_flagged_reading_may_hold_anything(read):
    assert used(read("type,bus,value,std,quality\nvm,1,###,,Bad\nvm,2,1,1,Good\n")) == [[False, True]]


def test_a_flag_that_we_cannot_judge_is_named_with_its_option(read, caplog):
    table = flagged("quality", "192", "0", "192,0", "Bad", "")
    assert used(read(table)) == [[True, True, True, False, True]]
    assert all(text in caplog.text for text in ("'192'", "'0'", "--read good=", "--read bad="))
    for options in ({"good": "192"}, {"bad": "0,24"}, {"good": [192], "bad": 0}):
        caplog.clear()
        assert used(read(table, **options)) == [[True, False, True, False, True]]
        assert "not known" not in caplog.text
    assert used(read(flagged("quality", "Suspect", "Bad"), good="suspect")) == [[True, False]]
    with pytest.raises(tieline.InputError, match="both good and bad"):
        read(table, good="0", bad="0")


@pytest.mark.parametrize(
    "export",
    [
        "time,tag,value,quality\n1,A,1,Good\n1,B,0,Bad\n2,A,0,Bad\n2,B,1,Good\n",
        "time,A,A.Quality,B,B quality\n1,1,Good,0,Bad\n2,0,Bad,1,Good\n",
        "time,B_Q,A_Q,A,B\n1,Bad,Good,1,0\n2,Good,Bad,0,1\n",
        "time,A,Quality,C,Quality,B,Quality\n1,1,Good,1,Bad,0,Bad\n2,0,Bad,1,Bad,1,Good\n",
        "time,A,Valid,B,Valid.1\n1,1,1,0,0\n2,0,0,1,1\n",
    ],
)
def test_a_historians_flags_belong_to_their_tags(read, export):
    assert used(read(export, "tag,type,bus,std\nA,vm,1,1\nB,vm,2,1\n")) == [[True, False], [False, True]]


def stamped(*rows):
    return "time,type,bus,value,std\n" + "".join(f"2026-01-01T00:00:{at:06.3f},vm,{bus},{bus},1\n" for at, bus in rows)


SKEWED = stamped((0.021, 1), (0.019, 2), (0.020, 3), (0.040, 1), (0.039, 2), (0.041, 3))


def test_align_joins_skewed_times_in_the_files_order(read, caplog):
    measurements = read(SKEWED, align=0.005)
    assert [frame.time.microsecond for frame in measurements.frames] == [19_000, 39_000]
    assert [frame.values.tolist() for frame in measurements.frames] == [[1, 2, 3]] * 2
    assert measurements.meters.ids.tolist() == ["1", "2", "3"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("table", "span", "frames"),
    [
        (SKEWED, 0.002, 2),
        (stamped((1, 1), (1.001, 2)), 0.001, 1),
        (stamped((0, 1), (0, 2), (1, 1), (1.004, 2), (2, 1), (2, 2)), 0.004, 3),
        (stamped(*[(at, 1 + at % 3) for at in range(9)]), 2, 3),
    ],
)
def test_a_table_that_needs_align_is_told_a_span_that_works(read, caplog, table, span, frames):
    read(table)
    assert f"--read align={span}." in caplog.text
    assert [all(row) for row in used(read(table, align=span))] == [True] * frames


def test_whole_frames_and_slow_meters_need_no_align(read, caplog):
    read(stamped((0, 1), (0, 2), (0.02, 1), (0.04, 1), (0.06, 1), (0.06, 2)))
    assert not caplog.messages


def test_a_span_that_is_too_long_or_no_span_is_pointed_out(read, caplog):
    read(SKEWED, align=1)
    assert "longer than the time between scans" in caplog.text
    for span in ("5ms", -1, float("nan")):
        with pytest.raises(tieline.InputError, match="align is a number of seconds"):
            read(SKEWED, align=span)


def test_voltages_to_neutral_are_pointed_out_and_can_be_read(read, caplog):
    table = f"type,bus,value,std,unit\nvm,1,{345 / 3**0.5},{3.45 / 3**0.5},kV\nvm,2,{345e3 / 3**0.5},1,V\n"
    read(table)
    assert "meter 1 and 2 is near 0.58 pu" in caplog.text
    assert "--read voltage=line-to-neutral" in caplog.text
    caplog.clear()
    (frame,) = read(table + "vm,3,1,1,pu\n", voltage="line-to-neutral").frames
    np.testing.assert_allclose([*frame.values, frame.stds[0]], [1, 1, 1, 0.01])
    read("time,type,bus,value,std\n1,vm,1,0.58,1\n2,vm,1,1,1\n")  # a dip
    assert not caplog.messages
    read(table + "vm,3,345,1,kV\n")
    assert "scale column" in caplog.text


@pytest.mark.parametrize("phases", ["ABC", ("L1", "L2", "L3"), "123", ("a-n", "b-n", "c-n"), "AAA"])
def test_readings_per_phase_are_refused_as_such(phases):
    table = pd.DataFrame({"type": "p", "bus": 5, "value": -30, "std": 1, "Phase": list(phases)})
    with pytest.raises(tieline.InputError, match="readings per phase are not supported"):
        tieline.read_measurements(table, GRID)


def test_a_phase_column_for_all_three_is_read(read, caplog):
    assert used(read(flagged("phase", "ABC", "+", "", "pos"))) == [[True] * 4]
    assert not caplog.messages
    read(flagged("phase", "-2", "2.0"))
    assert "an angle needs a row of its own" in caplog.text


def test_escape_codes_never_reach_the_terminal(tmp_path):
    code = "\x1b[2J\x9b\u202e\x07"
    (table := tmp_path / "scada.csv").write_text(
        f"id,type,bus,branch,value,std\nv{code},vm,1,,0.58,0.01\np{code},p,1,1,70,1\nq,q,1,1,20,1\n", "utf-8"
    )
    (areas := tmp_path / "areas.csv").write_text(
        "bus,area\n" + "".join(f"{bus},N{code}\n" for bus in range(1, 10)), "utf-8"
    )
    (faulty := tmp_path / "faulty.csv").write_text(f"type,bus,to_bus,value,std\np,1,9{code},1,1\n", "utf-8")
    runs = [tieline_cli("check", "case9", table, "--areas", areas, *more) for more in ((), ("--json",))]
    assert f"v{code}" in json.loads(runs[1].stdout)["critical_meters"]
    table.write_text(table.read_text("utf-8").replace("0.58", "1.0"), "utf-8")
    runs += [tieline_cli("estimate", "case9", table, "--areas", areas)]
    runs += [tieline_cli("estimate", "case9", faulty, status=2)]
    for done in runs:
        assert "[2J" in done.stdout + done.stderr
        assert not set("\x1b\x9b\u202e\x07") & set(done.stdout + done.stderr)


@pytest.mark.parametrize("above", ["", "type,bus,value,std\nvm,1,1,1"])
def test_a_row_of_thirty_million_commas_is_refused_unsplit(tmp_path, above):
    (path := tmp_path / "scada.csv").write_text(above + "," * 30_000_000 + "\n")
    tracemalloc.start()
    try:
        with pytest.raises(tieline.InputError, match="limit of 1,000,000 cells"):
            tieline.read_measurements(path, GRID)
        assert tracemalloc.get_traced_memory()[1] < 100e6  # a list of the cells alone would take 240 MB
    finally:
        tracemalloc.stop()


def test_short_rows_are_not_padded_to_a_vast_header(read):
    with pytest.raises(tieline.InputError, match="far fewer"):
        read("type,bus,value,std" + "," * 20_000 + "\n" + "vm,1,1,1\n" * 2000)


@pytest.mark.parametrize(("text", "label"), [("9E+00", 9), ("1.4E+01", 14), ("1E+01", None), ("12E+00", None)])
def test_a_label_with_an_exponent_is_read_unless_digits_may_be_lost(text, label):
    assert whole_number(text) == label
