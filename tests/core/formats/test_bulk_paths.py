"""Long tables are read and written by kernels. They must give what the general code gives, errors included."""

import io
import logging
import math
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tieline
from tieline.arrays import objects
from tieline.formats.backlog import backlog
from tieline.formats.tables import csv_output, table, text_rows, typed_rows
from tieline.formats.tables.csv_bulk import Layouts, bulk_rows
from tieline.formats.tables.known_rows import KnownRows
from tieline.formats.tables.number_kernels import powers_of_ten, read_numbers
from tieline.formats.tables.packed_cells import packed_columns

GRID = tieline.read_grid("case9")
START = datetime(2026, 3, 2, 8, tzinfo=UTC)


def hard_numbers(count=20_000):
    random = np.random.default_rng(0)
    digits, tens = random.integers(10**11, 10**12, count), 10.0 ** np.arange(-250, 250)
    ties = (digits + 0.5) * 10.0 ** random.integers(-40, 0, count)
    short = random.integers(0, 10**4, count) * 10.0 ** random.integers(-12, 16, count)
    anywhere = random.uniform(-1, 1, count) * 10.0 ** random.integers(-250, 250, count)
    halves = random.integers(0, 2**40, count) / 2.0 ** random.integers(1, 14, count)
    exact = np.concatenate([ties, short, anywhere, halves, tens, tens * (1 - 5e-13), random.normal(0, 100, count)])
    return np.concatenate([exact, np.nextafter(exact, np.inf), -np.nextafter(exact, 0)])


def test_numbers_are_written_as_python_writes_them():
    numbers = hard_numbers()
    numbers = numbers[(numbers == 0) | (abs(numbers) > 1e-259)]
    batches = np.array_split(numbers, len(numbers) // 100)
    written = [(batch, bulk_rows(Layouts(list).of([batch]), [""], [[batch]])) for batch in batches]
    # Only exact ties beyond 1e12 are left to Python.
    assert all(rows or abs(batch).max() > 1e12 for batch, rows in written)
    assert sum(rows is None for _, rows in written) < 0.01 * len(written)
    for batch, rows in written:
        assert rows is None or bytes(rows).decode().split() == [f"{number + 0.0:.12g}" for number in batch.tolist()]


def test_numbers_are_read_as_python_reads_them():
    numbers = hard_numbers(4000).tolist()
    between = [(Decimal(number) + Decimal(math.nextafter(number, math.inf))) / 2 for number in numbers]
    texts = [*map(repr, numbers), *map("{:.12g}".format, numbers), *map("{:.17E}".format, between)]
    texts += ["9007199254740993", "1.", ".5", "-0", "+1", " 2 ", "1e+3", "0." + "0" * 300 + "1e301", "1e-320", "nan"]
    (cells,) = packed_columns("\n".join(texts), ",", 1)
    assert cells.numbers().tobytes() == np.array(list(map(float, texts))).tobytes()
    read_numbers(cells._data, cells._bounds, powers_of_ten(), by_kernel := np.empty(len(texts)))
    assert np.isfinite(by_kernel).mean() > 0.9


@given(st.text("0123456789.-+eE_ n", max_size=8))
@settings(max_examples=500, deadline=None)
def test_only_what_python_takes_for_a_number_is_one(text):
    try:
        expected = float(text or "nan") if "_" not in text else math.inf
    except ValueError:
        expected = math.inf
    numbers = packed_columns(f"{text},x\n", ",", 2)[0].numbers()
    assert numbers is None if math.isinf(expected) else numbers.tobytes() == np.float64(expected).tobytes()


def written(frames, least, *, is_behind=False):
    with pytest.MonkeyPatch.context() as patch, backlog(2) as behind:
        patch.setattr(csv_output, "_CELLS_AT_ONCE", 20)
        patch.setattr(csv_output, "_LONG_TABLE", least)
        patch.setattr(csv_output, "_LARGE_FRAME", least)
        output = csv_output.CsvOutput(
            file := io.TextIOWrapper(io.BytesIO(), "utf-8", newline=""), behind if is_behind else None
        )
        for columns, time in frames:
            output.append(columns, time)
        output.flush()
    file.flush()
    return file.buffer.getvalue()


CELL = st.one_of(st.text("ab,\"\n\r\t-='é€ 1.", max_size=12), st.integers(-5, 5), st.none())


@given(st.data(), st.lists(st.sampled_from("fffiol"), min_size=1, max_size=6), st.booleans())
@settings(max_examples=100, deadline=None)
def test_any_table_is_written_alike_in_bulk(data, kinds, is_timed):
    def column(kind, count):
        cell = {"f": st.floats(), "i": st.integers(-9, 9)}.get(kind, CELL)
        cells = data.draw(st.lists(cell, min_size=count, max_size=count))
        return {"f": np.array, "i": np.array, "o": objects, "l": list}[kind](cells)

    frames, columns = [], {}
    for frame in range(4):
        count = data.draw(st.sampled_from([3, 3, 3, 1]))
        for name, kind in enumerate(kinds):
            if len(columns.get(f"c{name}", ())) != count or data.draw(st.booleans()):
                columns[f"c{name}"] = column(kind, count)
        lacking = f"c{data.draw(st.integers(1, 12))}"
        frames.append(
            ({k: v for k, v in columns.items() if k != lacking}, START + timedelta(frame) if is_timed else None)
        )
    assert written(frames, 0) == written(frames, 0, is_behind=True) == written(frames, math.inf)


METERS = [
    *((f"v{bus}", "vm", str(bus), "", "pu") for bus in range(1, 6)),
    *(
        ("p4", "p", "4", "2", "MW"),
        ("q4", "Q", "4", "2", ""),
        ("p5", "p", "5", "", "kW"),
        ("s", "status", "4", "2", ""),
    ),
]
SPOILT = (
    *("", " ", "x", " 4", "4 ", "1,5", "1.500", "1_0", "inf", "1e999", "NaN", "-1", "99", "#", "# a", "'-a", '="4"'),
    *(
        "é",
        "\udce9",
        "\xa04",
        '"4"',
        '"a,b"',
        '"a""b"',
        '"a\nb"',
        'a"b',
        '"4" ',
        '"',
        "\r",
        "bad",
        "time",
        "open",
        "\t",
    ),
)


@st.composite
def histories(draw, spoilt=SPOILT):
    rows = []
    for frame in range(draw(st.integers(4, 7))):
        meters = draw(st.one_of(st.just(METERS), st.just(METERS), st.lists(st.sampled_from(METERS), max_size=12)))
        for at, (name, kind, *place) in enumerate(meters):
            value = "1" if kind == "status" else repr(1 + (frame * 9 + at) / 7001)
            rows.append([(START + timedelta(seconds=frame)).isoformat(), name, kind, *place, value, "0.01", "good"])
    for _ in range(draw(st.integers(0, 2)) if rows else 0):
        row, column, text = draw(st.sampled_from(rows)), draw(st.integers(0, 8)), draw(st.sampled_from(spoilt))
        for same in [one for one in rows if one[1] == row[1]] if draw(st.booleans()) else [row]:
            same[column] = text
    rows = draw(st.permutations(rows)) if draw(st.integers(0, 4)) == 0 else rows
    return [["time", "id", "type", "bus", "branch", "unit", "value", "std", "quality"], *rows]


def outcome(path, least, **options):
    """All that a user can see of reading a table in parts of ten rows."""
    heard, logger = [], logging.getLogger("tieline")
    with pytest.MonkeyPatch.context() as patch:
        for module, name in (text_rows, "_LONG_FILE"), (text_rows, "_TALL_BLOCK"), (typed_rows, "_LONG_TABLE"):
            patch.setattr(module, name, least)
        patch.setattr(typed_rows, "_TALL_BATCH", least)
        patch.setattr(typed_rows, "_CELLS_AT_ONCE", 180)
        patch.setattr(table, "_CELLS_AT_ONCE", 90)
        patch.setattr(text_rows, "HEADER_WITHIN", 1)
        patch.setattr(logger, "warning", lambda *words: heard.append(words))
        try:
            read = tieline.read_measurements(path, GRID, **options)
        except tieline.InputError as error:
            return str(error), heard
    frames = [
        (frame.time, frame.values.tobytes(), frame.stds.tobytes(), frame.ids is None or frame.ids.tolist())
        for frame in read.frames
    ]
    return [column.tolist() for column in vars(read.meters).values()], frames, heard


@given(histories(), st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n"]), st.booleans(), st.sampled_from([None, 1]))
@settings(max_examples=150, deadline=None)
def test_any_history_is_read_alike_in_bulk(tmp_path_factory, rows, separator, ending, is_quoted, align):
    lines = [
        separator.join(f'"{cell}"' if is_quoted and at < 3 else cell for at, cell in enumerate(row)) for row in rows
    ]
    (path := tmp_path_factory.getbasetemp() / "bulk.csv").write_bytes(
        ending.join(lines).encode(errors="surrogateescape")
    )
    assert outcome(path, 0, align=align) == outcome(path, math.inf, align=align)


@given(histories([text for text in SPOILT if text != "\udce9"]))
@settings(max_examples=40, deadline=None)
def test_any_parquet_file_is_read_alike_in_bulk(tmp_path_factory, rows):
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    for name, typed in (
        ("time", pd.to_datetime),
        ("bus", pd.to_numeric),
        ("branch", pd.to_numeric),
        ("value", pd.to_numeric),
    ):
        if not frame[name].isin(set(SPOILT) - {""}).any():
            frame[name] = typed(frame[name])
    frame.astype({"type": "category"}).to_parquet(path := tmp_path_factory.getbasetemp() / "bulk.parquet")
    assert outcome(path, 0) == outcome(path, math.inf)


def test_a_long_history_has_each_description_read_in_one_part_only(tmp_path, monkeypatch):
    counts, unknown = [], KnownRows.unknown
    monkeypatch.setattr(KnownRows, "unknown", lambda *given: counts.append(len(rows := unknown(*given))) or rows)
    lines = [f"{second},m{bus},vm,{bus},1.0{second},0.004\n" for second in range(6000) for bus in range(1, 10)]
    (path := tmp_path / "long.csv").write_text("time,id,type,bus,value,std\n" + "".join(lines))
    last = list(tieline.read_measurements(path, GRID).frames)[-1]
    assert last.values.tolist() == [1.05999] * 9
    assert last.ids is None
    assert len(counts) > 2
    assert not any(counts[1:])
