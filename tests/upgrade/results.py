"""Comparing this code's output with the release's. It may have more files, columns and fields, and lack none."""

import csv
import json

import pytest

# These depend on the machine, or say how the work was done rather than what came out.
_INCIDENTAL = {"solve_seconds", "bytes_sent", "runtime", "iterations", "warnings"}
_INCIDENTAL |= {"max_gap_to_centralized", "max_gap_to_inline"}


def _value(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def assert_holds(got, expected, where="", ignored=_INCIDENTAL):
    """Nested JSON values. Of an ignored field, only the presence counts."""
    if isinstance(expected, dict):
        assert expected.keys() <= got.keys(), where
        for key in expected.keys() - ignored:
            assert_holds(got[key], expected[key], f"{where}/{key}", ignored)
    elif isinstance(expected, list):
        assert len(got) == len(expected), where
        for index, (one, other) in enumerate(zip(got, expected, strict=True)):
            assert_holds(one, other, f"{where}/{index}", ignored)
    elif isinstance(expected, float):
        assert got == pytest.approx(expected, rel=1e-6, abs=1e-5, nan_ok=True), where
    else:
        assert got == expected, where


def assert_same_table(got, expected):
    """Old columns keep their places."""
    (headings, *rows), (old_headings, *old_rows) = (
        csv.reader(path.read_text().splitlines()) for path in (got, expected)
    )
    width = len(old_headings)
    assert headings[:width] == old_headings, expected.name
    cells = [[list(map(_value, row[:width])) for row in table] for table in (rows, old_rows)]
    if "normalized_residual" in old_headings:
        # Those of exact readings were rounding noise in the release, by up to a quarter of their size.
        for row in (row for table in cells for row in table if row[old_headings.index("std")] == 0):
            row[old_headings.index("normalized_residual")] = ""
    assert_holds(*cells, expected.name)


def assert_same_results(got, expected, corrected=frozenset()):
    """`corrected` are the fields of the summary that the release had wrong."""
    assert {"state.csv", "summary.json"} <= {path.name for path in expected.iterdir()}
    for table in expected.glob("*.csv"):
        assert_same_table(got / table.name, table)
    summaries = (json.loads((folder / "summary.json").read_text()) for folder in (got, expected))
    assert_holds(*summaries, "summary.json", _INCIDENTAL | corrected)
