"""Incidents as the routes give them: their facts, their charts, and the history."""

import csv
import io

import numpy as np
import pytest

from bench.chaos.workload import START
from lkis_stream.console.index.weeks import WEEK, start_of, week_of
from lkis_stream.times import DAY
from tests.console.rig import alarm, ended, publish, request, settle
from tests.service.rig import MID_INCIDENT, signal
from tests.service.test_recent_rows import long_fault, send


def test_an_incident_has_its_chart_without_scores_and_after_the_input_is_gone(site, console):
    site.send("pump", range(400))
    site.start(scores={"every": "off"}).catch_up().stop()
    for role in ("input", "state"):
        site.client.delete_topic(getattr(site.topics, role))
    firing, resolved = site.alarms()
    (listed,) = console.catch_up().incidents()
    assert (listed["id"], listed["summary"], listed["ending"]) == (firing["id"], firing["summary"], resolved["summary"])
    assert (listed["status"], listed["peak_score"]) == ("resolved", resolved["peak_score"])
    chart = console.get(f"/api/incidents/{firing['id']}")["chart"]
    assert (chart["times"][0], chart["times"][-1]) == (firing["started_at"] - 31, resolved["timestamp"])
    assert chart["channels"][0]["observed"] == pytest.approx(signal()[np.array(chart["rows"]) - 1, 0], rel=1e-6)


def test_a_running_console_keeps_the_rows_around_an_incident_when_its_stream_is_gone(site, console):
    daemon = site.start(streams={"evict_after": 100, "silent_after": "off"})
    for first in range(0, 400, 10):
        site.send("pump", range(first, first + 10))
        settle(site, daemon, console)
    daemon.wait(200).wait(1)
    site.send("pump", range(300, 500))  # its rows count from 1 again
    firing, resolved = site.alarms()[:2]
    chart = settle(site, daemon, console).get(f"/api/incidents/{firing['id']}")["chart"]
    assert chart["times"][0] == firing["started_at"] - 90 and chart["times"][-1] >= resolved["timestamp"] + 50
    assert np.diff(chart["times"]).tolist() == [1] * (len(chart["times"]) - 1)


def test_an_open_incident_grows_and_its_chart_stays_small(site, console):
    daemon, values = site.start(), long_fault(600)
    for first in range(0, 740, 20):
        send(site, values[first : first + 20], first=first)
        settle(site, daemon, console)
    (firing,) = site.alarms()
    incident, scores = console.get(f"/api/incidents/{firing['id']}"), [each["score"] for each in site.scores()]
    assert firing["peak_score"] < incident["peak_score"] == pytest.approx(max(scores))
    assert incident["score"] == pytest.approx(scores[-1])
    assert 200 < len(incident["chart"]["rows"]) <= 90 + 242 and incident["chart"]["rows"][-1] == 740
    assert max(incident["chart"]["score"]) == pytest.approx(max(scores), rel=0.006)


def test_now_has_the_worst_first_and_those_that_began_together_as_one(site, console):
    hosts = [alarm(f"h{n}", f"host-{n}", START + 60 - n, channels=("cpu", f"disk{n}"), score=n / 10) for n in range(60)]
    silent = alarm("quiet", "gateway", START, channels=(), score=None, cause="silence")
    publish(
        site, silent, *hosts, alarm("worst", "db", START - DAY, score=9), *ended("over", "db", START - WEEK, score=99)
    )
    now = console.catch_up().get("/api/now")
    assert (now["firing"], [entry["worst"]["id"] for entry in now["entries"]]) == (62, ["worst", "h59", "quiet"])
    group = now["entries"][1]
    assert (group["count"], group["incidents"][0]["stream"], group["shared_channels"]) == (60, "host-59", ["cpu"])
    assert console.get("/api/incidents/h7")["group"]["stream_count"] == 60
    assert console.get("/api/incidents/worst")["group"] is None


@pytest.mark.parametrize(
    ("query", "ids"),
    [
        ("", "dcba"),
        ("stream=pump-1", "ca"),
        ("search=PUMP-1", "cba"),
        ("search=p*0", "b"),
        ("search=_", "d"),
        ("search=%25", "d"),
        ("channel=flow", "cb"),
        ("status=firing", "d"),
        ("status=resolved&stream=pump-10", "b"),
        ("from=2023-11-15&to=2023-11-17", "cb"),
    ],
)
def test_the_history_is_filtered(site, console, query, ids):
    publish(site, *ended("a", "pump-1"), *ended("b", "pump-10", START + DAY, channels=("flow_in",)))
    publish(site, alarm("c", "pump-1", START + 2 * DAY, channels=("flow",)), alarm("d", "100%_fan", START + 3 * DAY))
    publish(site, alarm("c", "pump-1", START + 2 * DAY, "resolved"))
    assert "".join(incident["id"] for incident in console.catch_up().incidents(query)) == ids


def test_pages_and_the_csv_have_every_incident_once_and_names_stay_text(site, console):
    name = '=cmd|"/c calc"!A1,\n泵'
    publish(site, *(alarm(f"i{n}", name, START + n // 7, channels=("@sum",)) for n in range(2_100)))
    console.catch_up()
    first = console.get("/api/incidents?limit=1000")
    second = console.get(f"/api/incidents?limit=1000&after={first['next']}")
    third = console.get(f"/api/incidents?limit=1000&after={second['next']}")
    ids = [incident["id"] for each in (first, second, third) for incident in each["incidents"]]
    assert third["next"] is None and sorted(ids) == sorted(f"i{n}" for n in range(2_100))
    rows = list(csv.DictReader(io.StringIO(request(console.address + "/api/incidents.csv")[2].decode(), newline="")))
    assert [row["id"] for row in rows] == ids
    assert [rows[-1][key] for key in ("stream", "channels", "summary")] == [f"'{name}", "'@sum", "'@sum jumped."]
    assert rows[-1]["started_at"] == "2023-11-14 22:13:20"


def test_a_week_counts_each_incident_once_though_its_records_are_repeated(site, console):
    monday = start_of(week_of(START))
    records = [*ended("a", "pump", monday), *ended("b", "pump", monday + WEEK - 1, score=7), alarm("c", "fan", monday)]
    publish(site, *records, *records, *ended("before", "pump", monday - 1, score=50))
    week = console.catch_up().get("/api/week")
    assert (week["from"], week["days"], week["incidents_before"]) == (1699833600, [2, 0, 0, 0, 0, 0, 1], 1)
    assert week["streams"] == [{"name": "pump", "count": 2, "seconds": 120}, {"name": "fan", "count": 1, "seconds": 0}]
    assert [(each["name"], each["count"]) for each in week["endings"] + week["channels"]] == [
        ("recovered", 2),
        ("temp", 3),
    ]
    assert week["worst"][0]["id"] == "b" and len(week["worst"]) == 3
    assert [each["id"] for each in console.incidents("status=firing")] == ["c"]


def test_odd_records_stop_nothing_else(site, console):
    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    (real,) = site.alarms()
    deep = b"[" * 5000 + b"]" * 5000
    crooked = {"rows": [1, 2], "times": [1], "score": [], "phi": [], "alarm": [], "channels": []}
    odd = {
        "huge": alarm("huge", "n" * 500_000, channels=("c" * 100_000,)),
        "far": alarm("far", at=1e308, score=1e308),
        "timeless": alarm("timeless", started_at=None, timestamp=None),
        "crooked": alarm("crooked", trace=crooked),
        "text": alarm("text", trace="no trace"),
        "future": alarm("future", cause="limit", status="resolved", resolution="refilled", limit_at=5),
        "a/b?c": b'{"id": "a/b?c", "status": "firing", "stream": ""}',
    }
    publish(site, None, b"", b"\xff", b"7", deep, alarm("x", status="paused"), alarm("x", score=float("nan")))
    publish(site, alarm("x")[:-1] + b', "more": ' + deep + b"}", alarm("x" * 1000), *odd.values())
    publish(site, b"\x02", deep, None, role="state")
    for value in (b"", b"\x02\xff\xff\xff\xff", b"\x09" + bytes(99)):
        site.client.logs[site.topics.state, 0].append((b"test\0test.input\0damaged", value))
    publish(site, deep, b'{"type": "other"}', role="control")
    listed = settle(site, daemon, console).incidents()
    assert {each["id"] for each in listed} == {*odd, real["id"]}
    for each in listed:
        assert len(str(console.get(f"/api/incidents/{each['id'].replace('?', '%3F')}"))) < 30_000
    assert console.states() == {"pump": "alarm"}
    assert request(console.address + "/api/incidents.csv")[2].count(b"\r\n") == len(listed) + 1
    assert console.get("/api/week")["incidents"] and console.get("/api/now")["firing"] == len(listed) - 1


@pytest.mark.parametrize(
    "path",
    [
        *("incidents?limit=0", "incidents?limit=²", "incidents?from=soon", "incidents?to=1e400", "incidents?after=x"),
        *("incidents.csv?status=open", "streams?state=fine", "streams?offset=-1", "week?of=99999999999999999999d"),
    ],
)
def test_a_wrong_parameter_is_named(console, path):
    status, content = console.ask("/api/" + path.replace("²", "%C2%B2"))
    assert (status, content["error"].partition(":")[0]) == (400, path.partition("?")[2].partition("=")[0])
