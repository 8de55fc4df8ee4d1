import csv

from tieline_orchestrator.studies import sun
from tieline_orchestrator.studies.output import Request


def test_the_study_shows_the_events_and_orders_the_estimators(tmp_path, monkeypatch):
    monkeypatch.setattr(sun, "ACCURACIES", {"typical meters": sun.ACCURACIES["typical meters"]})
    sun.run(Request(tmp_path, quick=True))

    with (tmp_path / "sun.csv").open() as file:
        rows = {row["estimator"]: row for row in csv.DictReader(file)}
    gaps = [float(rows[name]["gap to centralized (%)"]) for name in sun.METHODS]
    assert gaps[0] == 0
    assert gaps == sorted(gaps)
    for name, row in rows.items():
        assert float(row["bad data"]) > float(row["after bad data"])
        assert (float(row["load step"]) > 3 * float(row["after the step"])) == (name != "static")
    assert (tmp_path / "sun.png").read_bytes().startswith(b"\x89PNG")
