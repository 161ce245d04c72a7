"""The shipped alert rules, run by Prometheus's own tool."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.serving import fetch, running_sampler

ROOT = Path(__file__).resolve().parents[3]
RULES = ROOT / "deploy" / "alerts.yaml"
ALERTS = {rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}

# A series' first value, and what each minute adds.
HEALTHY = {
    "up": (1, 0),
    "lensq_store_up": (1, 0),
    'lensq_requests_total{code="OK"}': (0, 1000),
    'lensq_requests_total{code="INVALID_ARGUMENT"}': (0, 500),
    'lensq_requests_total{code="UNAVAILABLE"}': (0, 1),
    "lensq_kafka_silent_partitions": (0, 0),
    "lensq_kafka_lag": (900_000, -1000),
    "lensq_dead_letters_total": (7, 0),
    "lensq_description_age_seconds": (0, 60),
    "lensq_events_since_refit": (0, 0),
    "lensq_description_version": (3, 0),
    'lensq_serving_description{worker="0"}': (3, 0),
    'lensq_serving_description{worker="1"}': (3, 0),
    "lensq_live_ndcg": (0.12, 0),
    "lensq_trending_ndcg": (0.1, 0),
}
FAULTS = {
    "LensqServiceDown": {"up": (0, 0)},
    "LensqDatabaseAway": {"lensq_store_up": (0, 0)},
    "LensqCallsFailing": {'lensq_requests_total{code="UNAVAILABLE"}': (0, 200)},
    "LensqPartitionsUnread": {"lensq_kafka_silent_partitions": (2, 0)},
    "LensqFallingBehind": {"lensq_kafka_lag": (0, 1000)},
    "LensqDeadLetters": {"lensq_dead_letters_total": (7, 1)},
    "LensqDescriptionStale": {"lensq_events_since_refit": (0, 5)},
    "LensqDescriptionNotServed": {'lensq_serving_description{worker="1"}': (2, 0)},
    "LensqWorseThanTrending": {"lensq_live_ndcg": (0.05, 0)},
}


def promtool(*arguments, text=None):
    if shutil.which("promtool") is None:
        pytest.skip("install promtool to check the alert rules: apt-get install prometheus")
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def scenario(series, *firing):
    """Two hours of these series, after which exactly these alerts fire."""
    inputs = [
        {
            "series": f'{name.rstrip("}")}{"," if "{" in name else "{"}job="lensq",instance="a"}}',
            "values": " ".join(str(first + step * minute) for minute in range(121)),
        }
        for name, (first, step) in series.items()
    ]
    expected = [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in firing]
    query = 'count by (alertname) (ALERTS{alertstate="firing"})'
    check = {"expr": query, "eval_time": "2h", "exp_samples": expected}
    return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}


def test_each_fault_fires_its_alert_and_no_other(tmp_path):
    assert FAULTS.keys() == ALERTS
    tests = [scenario(HEALTHY), *(scenario(HEALTHY | fault, alert) for alert, fault in FAULTS.items())]
    (tmp_path / "tests.json").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    promtool("check", "rules", RULES)
    promtool("test", "rules", tmp_path / "tests.json")


def test_the_rules_and_the_manual_match_what_a_sampler_reports(lived_in):
    with running_sampler(lived_in) as server:
        text = fetch(server.http, "/metrics")[1]
    promtool("check", "metrics", text=text)
    # prometheus_client adds a series with its time of creation to each counter and histogram.
    reported = set(re.findall(r"# TYPE (lensq_\w+)(?<!_created) ", text))
    assert set(re.findall(r"lensq_\w+", RULES.read_text())) <= reported
    assert reported <= set(re.findall(r"lensq_\w+", (ROOT / "docs/tasks/monitoring.md").read_text()))
