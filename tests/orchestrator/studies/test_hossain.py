"""`tieline reproduce hossain --quick`, on a grid that is small enough for a test."""

import tieline
from support.cases import column, read_rows
from tieline_orchestrator.studies.hossain import tables
from tieline_orchestrator.studies.output import Request


def test_writes_its_tables_and_the_forecast_beats_both_baselines(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "read_grid", lambda _: tieline.read_grid("case14"))
    tables.run(Request(tmp_path, quick=True))
    *filters, average, last = column(read_rows(tmp_path / "whole_test.csv"), "forecast")
    assert max(filters) < min(average, last)
    assert [len(read_rows(tmp_path / f"table{number}.csv")) for number in (1, 2, 3)] == [7, 11, 20]
    table = read_rows(tmp_path / "table1.csv")
    assert len(set(column(table, "mlr-kf"))) > 4
    assert column(table, "shared_terms")[0] == 0 < column(table, "polynomial_terms").min()
    assert (tmp_path / "by_regions.png").stat().st_size
