"""The shipped alert rules, on made-up series. Each lasts twenty minutes, with a sample every ten seconds."""

import pytest
import yaml

from support.cases import ROOT
from support.containers import output_of
from support.kubernetes.cluster import cluster_tool
from support.kubernetes.prometheus import MONITORING, shipped_rules

POD = {"job": "tieline", "namespace": "grid", "instance": "area-1"}
# Ten frames a second, of which 1% are doubtful by chance.
WELL = {
    "up": "1x120",
    "tieline_estimate_fresh": "1x120",
    "tieline_missing_areas": "0x120",
    "tieline_areas_without_readings": "0x120",
    "tieline_unjoined_borders": "0x120",
    "tieline_estimates_total health=complete": "0+100x120",
    "tieline_estimates_total health=degraded": "0x120",
    "tieline_estimates_total health=failed": "0x120",
    "tieline_verdicts_total verdict=untested": "0x120",
    "tieline_verdicts_total verdict=fits": "0+99x120",
    "tieline_verdicts_total verdict=doubtful": "0+1x120",
    "tieline_verdicts_total verdict=misfit": "0x120",
    "tieline_store_errors_total": "0x120",
    "tieline_collector_area_fresh area=1": "1x120",
}
FALLS, RISES, BLINKS = "1x60 0x59", "0x60 1x59", "1x84 0x4 1x30"
# What differs from WELL, and the alert that must be the only one to fire at fifteen minutes.
CASES = {
    "all is well": ({}, None),
    "a restart": ({"up": BLINKS, "tieline_estimate_fresh": BLINKS, "tieline_missing_areas": "0x86 1x3 0x29"}, None),
    "one odd frame": (
        dict.fromkeys(["tieline_estimates_total health=failed", "tieline_verdicts_total verdict=misfit"], "0x70 1x49"),
        None,
    ),
    "store errors long ago": ({"tieline_store_errors_total": "0x10 7x109"}, None),
    "no answer": ({"up": FALLS}, "Down"),
    "nothing found": (dict.fromkeys(WELL), "NoTargets"),
    "silent feeds": ({"tieline_estimate_fresh": FALLS, "tieline_missing_areas": "NaN " * 121}, "EstimateStale"),
    "a lost area": ({"tieline_missing_areas": RISES}, "EstimateDegraded"),
    "an area without readings": ({"tieline_areas_without_readings": RISES}, "EstimateDegraded"),
    "a refused border": ({"tieline_unjoined_borders": RISES}, "EstimateDegraded"),
    "a tenth fails": ({"tieline_estimates_total health=failed": "0x50 0+11x69"}, "EstimateFailed"),
    "a gross error now and then": ({"tieline_verdicts_total verdict=misfit": "0x50 0+11x69"}, "ChiSquareFailed"),
    "a slight error in most frames": (
        {"tieline_verdicts_total verdict=fits": "0+30x120", "tieline_verdicts_total verdict=doubtful": "0+70x120"},
        "ChiSquareFailed",
    ),
    "one store error": ({"tieline_store_errors_total": "0x80 1x39"}, "StoreErrors"),
    "a collector that hears nothing": ({"tieline_collector_area_fresh area=1": FALLS}, "CollectorCutOff"),
}


def series(key, values):
    name, *more = key.split()
    labels = POD | dict(label.split("=") for label in more)
    return {"series": name + selector(labels), "values": values.strip()}


def selector(labels):
    return "{" + ",".join(f'{name}="{value}"' for name, value in labels.items()) + "}"


@pytest.mark.cluster
@pytest.mark.parametrize("case", CASES)
def test_promtool(case, tmp_path):
    changes, alert = CASES[case]
    labels = {"alertname": f"Tieline{alert}"} | ({} if alert == "NoTargets" else {"instance": "area-1"})
    firing = {
        "expr": 'count by (alertname, instance) (ALERTS{alertstate="firing"})',
        "eval_time": "15m",
        "exp_samples": [{"labels": selector(labels), "value": 1}] * bool(alert),
    }
    given = [series(key, values) for key, values in (WELL | changes).items() if values]
    document = {
        "rule_files": [str(MONITORING / "alerts.yaml")],
        "evaluation_interval": "10s",
        "tests": [{"interval": "10s", "input_series": given, "promql_expr_test": [firing]}],
    }
    (tmp_path / "test.yaml").write_text(yaml.safe_dump(document))
    assert "SUCCESS" in output_of(cluster_tool("promtool"), "test", "rules", tmp_path / "test.yaml")


def test_every_rule_has_a_case_and_is_in_the_manual():
    names, manual = shipped_rules().by_name.keys(), (ROOT / "docs/how-to/kubernetes.md").read_text("utf-8")
    assert names == {f"Tieline{alert}" for _, alert in CASES.values() if alert}
    assert [name for name in names if f"| `{name.removeprefix('Tieline')}` |" not in manual] == []
