import csv

from tieline_orchestrator.studies import sun
from tieline_orchestrator.studies.output import Request


def test_the_study_shows_the_events_and_orders_the_estimators(tmp_path, monkeypatch):
    monkeypatch.setattr(sun, "ACCURACIES", {"the paper's meters": sun.ACCURACIES["the paper's meters"]})
    sun.run(Request(tmp_path, quick=True))

    with (tmp_path / "sun.csv").open() as file:
        rows = {row["estimator"]: row for row in csv.DictReader(file)}
    for phase in ("normal", "after the step"):
        central, distributed, local, static = (
            float(rows[name][phase]) for name in ("centralized", "distributed", "local", "static")
        )
        assert max(central, distributed) < local < static
        assert distributed < 1.3 * central
    assert float(rows["distributed"]["load step"]) > float(rows["distributed"]["after the step"])
    assert (tmp_path / "sun.png").read_bytes().startswith(b"\x89PNG")
