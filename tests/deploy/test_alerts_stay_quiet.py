"""Every alert rule through the ordinary upsets of monitoring: none may fire for one, or end and fire again."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from devtools.tools import require_tool

RULES = Path(__file__).parents[2] / "deploy/prometheus/alerts.yml"
ALERTS = [rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
OUTCOMES = "model_refused", "never_warm", "offset_lost"
STEP = 30  # seconds between scrapes
UPSET, END = 35 * 60, 70 * 60  # before and after it, the longest window of any rule passes
# What Prometheus has of daemon "a" from the upset on, scrape by scrape.
UPSETS = {
    "a missed scrape": ["failed"],
    "a Prometheus restart": ["none"] * 2,
    "a daemon restart": ["failed", "restoring"],
    "a partition that moves": ["restoring"],
}


def scrape(instance, now, upset, troubled):
    """The series of one daemon at one time, or None if it is not scraped. Both had some trouble long ago."""
    since = (now - UPSET) // STEP
    phase = UPSETS[upset][since] if 0 <= since < len(UPSETS[upset]) else "scoring"
    if instance == "b" and phase == "failed":
        phase = "scoring"
    if phase in ("none", "failed"):
        return None if phase == "none" else {"up{}": 0}
    restarted = instance == "a" and upset == "a daemon restart" and since >= 0
    started = UPSET if restarted else -86_400
    bad = troubled and instance == "a"
    events = (0 if restarted else 3) + bad * (now - started) // 60
    series = {
        "up{}": 1,
        "process_start_time_seconds{}": started,
        "lkis_ready{}": int(phase == "scoring" and not bad),
        "lkis_records_total{}": 100 * (now - started),
        "lkis_dead_letters_total{}": events,
        "lkis_streams_hidden{}": 5,
        **{f'lkis_outcomes_total{{kind="{kind}",}}': events for kind in OUTCOMES},
    }
    owner = "b" if upset == "a partition that moves" and since >= 0 else "a"
    holds = instance == owner and phase == "scoring"
    series['lkis_streams{state="alarm",}'] = 3 * troubled * holds
    if phase == "scoring":
        series[f'lkis_lag_records{{partition="{instance}",}}'] = 10**6 if bad else 50
        series |= {
            "lkis_learner_last_seen_timestamp_seconds{}": -86_400 if troubled else now,
            'lkis_model_checked_timestamp_seconds{model="kind-1",}': -86_400 * (30 if troubled else 1),
            'lkis_model_rejections{model="kind-1",}': 5,
        }
        series |= {'lkis_mute_end_timestamp_seconds{pattern="*",}': 10**7} if troubled else {}
    series['lkis_streams{state="learning",}'] = troubled * holds
    if holds:
        series['lkis_stream_info{stream="pump",model="kind-1",}'] = 1
        series |= {f'lkis_stream_{name}{{stream="pump",}}': int(troubled) for name in ("alarm", "silent", "drift")}
        series['lkis_stream_last_alarm_timestamp_seconds{stream="pump",}'] = now if troubled else -86_400
    return series


def input_series(upset, troubled):
    for instance in "ab":
        scrapes = [scrape(instance, now, upset, troubled) for now in range(0, END + 1, STEP)]
        for name in {name for each in scrapes for name in each or ()}:
            values = ["_" if each is None else str(each.get(name, "stale")) for each in scrapes]
            yield {"series": f'{name[:-1]}job="lkis-stream",instance="{instance}"}}', "values": " ".join(values)}
    if troubled:
        yield {"series": 'up{job="lkis-stream",instance="c"}', "values": f"0x{END // STEP}"}


def check(tmp_path, upset, troubled, query, expected):
    case = {"expr": query, "eval_time": f"{END}s", "exp_samples": expected}
    test = {"interval": f"{STEP}s", "input_series": list(input_series(upset, troubled)), "promql_expr_test": [case]}
    path, rules = tmp_path / "test.yml", tmp_path / "rules.yml"
    rules.write_text(re.sub(r"for: \d+d", "for: 10m", RULES.read_text()))  # days are too long to play through
    path.write_text(json.dumps({"rule_files": [str(rules)], "evaluation_interval": f"{STEP}s", "tests": [test]}))
    promtool = require_tool("promtool", package="prometheus")
    result = subprocess.run([promtool, "test", "rules", path], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("upset", UPSETS)
def test_no_alert_fires_for(tmp_path, upset):
    check(tmp_path, upset, False, f'count_over_time(ALERTS{{alertstate="firing"}}[{END}s])', [])


@pytest.mark.parametrize("upset", UPSETS)
def test_every_alert_that_fires_goes_on_through(tmp_path, upset):
    window = END - UPSET + 300
    evaluations = f'min by (alertname) (count_over_time(ALERTS{{alertstate="firing"}}[{window}s]))'
    unbroken = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in ALERTS]
    check(tmp_path, upset, True, f"{evaluations} >= bool {window // STEP}", unbroken)
