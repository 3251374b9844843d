"""Streams as the routes and `status` give them, and the answers that the page's buttons give."""

import json
from contextlib import closing

import numpy as np
import pytest

from bench.chaos.workload import START, healthy, payload
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Cause, Status, Waiting
from lkis_stream.cli.status import status_lines
from lkis_stream.console.status import read_status
from lkis_stream.kafka.compacted import CompactedTopic
from tests.console.rig import NEAR_MISS, settle, with_near_miss
from tests.service.rig import MID_INCIDENT, model, signal
from tests.service.test_recent_rows import send


@pytest.fixture
def fleet(site, console):
    """Streams in five states. Returns its daemon."""
    site.send("quiet", range(20))
    daemon = site.start(streams={"silent_after": 100}).catch_up().wait(90)
    for name, rows in (("pump", MID_INCIDENT), ("calm", 100), ("resting", 100)):
        site.send(name, range(rows))
    daemon.wait(15).wait(1)
    causes = (
        Cause("collecting", "a first model needs 300 rows of one stream", "stream 'new'", {0: 1}),
        Cause("no_numbers", "its records hold no number", "stream 'words'", {0: 1}),
    )
    status = Status(site.now, False, {0: 5}, (Waiting("new", 0, 240.0), Waiting("words", 0, None)), 0.0, causes)
    site.create_topic(site.topics.models)
    with closing(CompactedTopic(site.client, site.topics.models)) as topic:
        Catalogue(topic, site.topics.input).write([("status", "", status)])
    console.catch_up().click("mute", stream="resting", seconds=600)
    settle(site, daemon, console)
    return daemon


def test_each_stream_has_its_state_model_and_channels(site, console, fleet):
    listed = console.get("/api/streams")["streams"]
    assert [(each["name"], each["state"]) for each in listed] == [
        *(("pump", "alarm"), ("quiet", "silent"), ("resting", "muted")),
        *(("new", "learning"), ("words", "learning"), ("calm", "watched")),
    ]
    assert (listed[0]["model"], listed[0]["channels"], listed[0]["period"]) == (model().id, ["c0", "c1"], 1)
    assert [each["why"] for each in listed[3:5]] == [
        "a first model needs 300 rows of one stream",
        "its records hold no number",
    ]
    assert console.notices() == [("warning", "No model for stream 'words': its records hold no number.")]
    for query, total in (("search=UI", 1), ("search=c1", 4), (f"search={model().id}&state=muted", 1), ("search=zz", 0)):
        found = console.get(f"/api/streams?{query}")
        assert found["total"] == len(found["streams"]) == total
    site.now += 600
    assert console.catch_up().states()["resting"] == "watched"


def test_status_gives_the_same_facts_with_and_without_a_consoles_index(site, console, fleet):
    def status(config):
        return json.loads(json.dumps(read_status(config, site.client, lambda: site.now)))

    facts = status(console.config)
    assert facts == status(site.config(console={"index": site.model_path.parent / "none"}))
    assert facts == console.get("/api/now") | {
        "incidents": console.incidents("status=firing"),
        "streams": console.get("/api/streams")["streams"],
    }
    text, firing = "\n".join(status_lines(facts, 4)), site.alarms()[0]
    assert f"2 incidents firing:\n  pump: {firing['summary']}\n    id {firing['id']}, since 2023-11-14" in text
    assert "9 streams on topic 'test.input': 1 in alarm, 1 silent, 1 muted, 5 learning, 1 watched." in text
    assert text.endswith(
        "  new      learning  a first model needs 300 rows of one stream; about 4 min left\n  and 5 more"
    )


def test_status_finds_the_only_input_that_is_scored_but_never_another_than_was_named(site, console, fleet):
    def status(**topics):
        named = site.topics.model_dump(exclude={"input"}) | topics
        config = console.config.model_copy(update={"topics": type(site.topics)(**named)})
        return read_status(config, site.client, lambda: site.now)

    assert (status()["input"], len(status()["streams"])) == ("test.input", 6)
    (notice,) = status(input="typo")["notices"]
    assert notice["text"].endswith("has scored topic 'typo' yet. One of group 'test' has scored 'test.input'.")


def test_a_stream_that_no_longer_fits_its_model_is_drifting(site, console):
    values = healthy(2400, 2, rng := np.random.default_rng(3))
    send(site, values + np.linspace(0, 0.25, len(values))[:, None] * rng.normal(size=values.shape))
    daemon = site.start().catch_up()
    assert daemon.value("lkis_stream_drift", stream="pump") == 1
    assert settle(site, daemon, console).get("/api/stream?name=pump")["drifting"]


def test_a_streams_page_has_its_rows_its_forecast_and_why_it_did_not_fire(site, console):
    values = with_near_miss()
    daemon = site.start()
    for first in range(0, 400, 10):
        send(site, values[first : first + 10], first=first)
        settle(site, daemon, console)
    stream, scores = console.get("/api/stream?name=pump&channel=c1&channel=unknown"), site.scores()
    (channel,) = stream["chart"]["channels"]
    assert channel["observed"] == pytest.approx(values[:400, 1], rel=1e-6)
    assert stream["forecast"] == {"c1": pytest.approx(scores[-1]["forecast"]["c1"], abs=0.01)}
    # Neither the beginning of the incident nor its aftermath is one.
    (miss,) = stream["near_misses"]
    assert (miss["time"], miss["leading"], miss["score"]) == (
        START + NEAR_MISS,
        "c1",
        pytest.approx(scores[NEAR_MISS]["score"], abs=1e-3),
    )
    assert miss["upper"] < miss["observed"] == pytest.approx(values[NEAR_MISS, 1])
    assert [each["id"] for each in stream["incidents"]] == [site.alarms()[0]["id"]]
    assert console.ask("/api/stream?name=pmup") == (404, {"error": "no daemon holds a stream 'pmup'"})


def test_a_stream_whose_state_is_cut_into_parts_has_its_rows(site, console):
    site.create_topic(site.topics.state, {"cleanup.policy": "compact", "max.message.bytes": "3000"})
    site.send("pump", range(100))
    stream = settle(site, site.start().catch_up(), console).get("/api/stream?name=pump")
    assert any(b"LKISPART" in (record.value or b"") for record in site.records("state"))
    assert stream["chart"]["rows"] == list(range(69, 101))


@pytest.mark.parametrize(
    ("click", "resolution"),
    [
        ({"verb": "dismiss"}, "dismissed"),
        ({"verb": "confirm"}, None),
        ({"verb": "missed", "stream": "pump", "at": START + 100}, None),
        ({"verb": "accept", "stream": "pump"}, "new_normal"),
        ({"verb": "mute", "stream": "pump", "seconds": 3600}, "muted"),
        ({"verb": "mute", "stream": "pump", "channel": "c0"}, "muted"),
    ],
    ids=["dismiss", "confirm", "missed", "accept", "mute", "mute a channel"],
)
def test_an_answer_and_its_undo_show_when_they_have_taken_effect(site, console, click, resolution):
    def effects():
        return [(order["id"], order["effect"]) for order in console.catch_up().get("/api/stream?name=pump")["orders"]]

    site.send("pump", range(MID_INCIDENT))
    daemon = site.start().catch_up()
    (incident,) = console.catch_up().incidents()
    id = console.click(**click, incident=incident["id"])
    assert effects() == [(id, "pending")]
    daemon.wait(1)
    assert effects() == [(id, "in_effect")]
    assert console.incidents()[0]["resolution"] == resolution

    assert console.ask(f"/api/orders/{id}", "DELETE")[0] == 200
    assert effects() == [(id, "undone" if "seconds" in click else "undoing")]
    daemon.wait(1)
    assert effects() == [(id, "undone")]
    assert console.ask(f"/api/orders/{id}", "DELETE")[0] == 400
    daemon.wait(200)
    assert effects() == []


@pytest.mark.parametrize(("verb", "resolution"), [("dismiss", "dismissed"), ("mute", "muted")])
def test_one_answer_serves_all_that_began_together(site, console, verb, resolution):
    def group():
        return console.catch_up().get(f"/api/incidents/{first}")["group"]

    for name in ("a", "b", "c"):
        site.send(name, range(MID_INCIDENT))
    site.send_raw("later", [payload(1000 + row, values) for row, values in enumerate(signal()[:MID_INCIDENT])])
    daemon, first = site.start().catch_up(), site.alarms()[0]["id"]
    assert (group()["count"], group()["has_leader"], group()["orders"]) == (3, False, [])
    ids = console.click(verb, incident=first, group=True)
    assert [(each["verb"], len(each["ids"]), each["in_effect"]) for each in group()["orders"]] == [(verb, 3, 0)]
    daemon.wait(1)
    assert group()["orders"][0]["in_effect"] == 3
    ends = {each["stream"]: each["resolution"] for each in console.incidents()}
    assert ends == {"later": None} | dict.fromkeys("abc", resolution)
    assert console.ask(f"/api/orders/{ids}", "DELETE")[0] == 200 and group()["orders"] == []


def test_the_first_answer_creates_the_control_topic(site, console):
    site.client.delete_topic(site.topics.control)
    site.send("pump", range(10))
    site.start(topics={"control": "other"}).catch_up()
    console.catch_up().click("mute", stream="pump")
    assert site.client.configs[site.topics.control]["cleanup.policy"] == "compact" and len(site.records("control")) == 1


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"verb": "dismiss", "incident": "nope"}, "there is no incident 'nope'"),
        ({"verb": "accept", "stream": "pmup"}, "no daemon holds a stream 'pmup'"),
        ({"verb": "missed", "stream": "pump"}, "say when"),
        ({"verb": "missed", "stream": "pump", "at": 1e300}, "beyond any date"),
        ({"verb": "mute", "stream": "*"}, "a pattern that may cover others"),
        ({"verb": "mute", "stream": "pump", "seconds": -1}, "$.seconds"),
        ({"verb": "mute", "stream": "pump", "chanel": "c0"}, "chanel"),
        ({"verb": "delete"}, "$.verb"),
        (b"[" * 5000, "cannot be understood"),
    ],
)
def test_a_wrong_answer_is_refused_and_orders_nothing(site, console, body, words):
    for name in ("pump", "*"):
        site.send(name, range(3))
    site.start().catch_up()
    status, content = console.catch_up().ask("/api/orders", "POST", body)
    assert status == 400 and words in content["error"]
    assert site.records("control") == []
