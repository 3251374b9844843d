"""The index is bounded and can be built again, and the console says when it is not current."""

import json
import sqlite3
import tomllib
from base64 import b64decode
from contextlib import closing
from pathlib import Path

import pytest

from bench.chaos.workload import START
from lkis_stream.console.following import alarms
from lkis_stream.console.index import file
from lkis_stream.console.index.file import total
from lkis_stream.errors import ConfigError
from lkis_stream.kafka.errors import BrokerRefused
from tests.console.rig import Console, alarm, ended, publish, settle
from tests.service.rig import MID_INCIDENT
from tests.service.test_state import FIXTURES


@pytest.fixture
def daemon(site):
    """With an open incident on `pump`, and one on `fan` that has ended."""
    site.send("pump", range(MID_INCIDENT))
    site.send("fan", range(300))
    return site.start().catch_up()


def shown(console):
    return console.incidents(), console.get("/api/streams"), console.get("/api/week")


def overwrite(path, start):
    with open(path, "r+b") as damaged:
        damaged.seek(start)
        damaged.write(b"\xa5" * (path.stat().st_size - start))


@pytest.mark.parametrize("fate", ["kept", "deleted", "garbage", "half garbage", "cut", "of another version"])
def test_the_index_is_built_again_whatever_has_become_of_it(site, daemon, monkeypatch, fate):
    console = Console(site).catch_up()
    before, path = shown(console), console.index.path
    console.close()
    {
        "kept": lambda: None,
        "deleted": path.unlink,
        "garbage": lambda: overwrite(path, 0),
        "half garbage": lambda: overwrite(path, 40_960),
        "cut": lambda: path.write_bytes(path.read_bytes()[:10_000]),
        "of another version": lambda: monkeypatch.setattr(file, "VERSION", file.VERSION + 1),
    }[fate]()
    assert len(before[0]) == 2 and shown(Console(site).catch_up()) == before


def test_damage_that_only_a_request_meets_is_mended_too(site, daemon):
    console = Console(site).catch_up()
    before, database = shown(console), console.index.database
    (page,) = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'weeks'").fetchone()
    console.close()
    content = bytearray(console.index.path.read_bytes())
    content[(page - 1) * 4096 : page * 4096] = b"\xa5" * 4096
    console.index.path.write_bytes(content)
    console = Console(site).catch_up()
    assert console.ask("/api/week")[0] == 503
    assert shown(console.catch_up()) == before


def test_an_index_that_is_deleted_under_a_running_console_comes_back(daemon, console):
    before = shown(console.catch_up())
    console.index.path.unlink()
    assert console.ask("/api/streams")[0] == 503
    assert shown(console.catch_up()) == before


def test_an_older_configuration_may_have_its_alarms_under_the_control_topics_name(site):
    config = site.config(console={"index": site.model_path.parent / "index"})
    named = site.topics.model_dump(exclude={"control", "models"}) | {"alarms": "lkis.control"}
    site.topics = type(site.topics)(**named)
    site.config = lambda **_: config.model_copy(update={"topics": site.topics})
    publish(site, alarm("a"))
    console = Console(site).catch_up()
    status, content = console.ask("/api/orders", "POST", {"verb": "dismiss", "incident": "a"})
    assert (status, len(site.alarms())) == (400, 1) and "set topics.control" in content["error"]


def test_topics_that_were_made_anew_replace_what_was_read(site, daemon, console):
    assert console.catch_up().states() == {"pump": "alarm", "fan": "watched"}
    for role in ("alarms", "state"):
        site.client.delete_topic(getattr(site.topics, role))
    site.now += 1  # which the broker makes its ids from
    publish(site, *(alarm(f"new{n}") for n in range(5)))
    assert [each["id"] for each in console.catch_up().incidents()] == [f"new{n}" for n in range(5)][::-1]
    assert console.states() == {} and console.get("/api/week")["incidents"] == 5


def test_an_index_that_must_not_be_taken_is_left_alone(site, console, tmp_path):
    with closing(sqlite3.connect(other := tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE precious (value)")
    content = other.read_bytes()
    for path, words in (
        (other, "another program's"),
        (console.index.path, "another console"),
        (tmp_path / "a/b", "cannot write"),
    ):
        with pytest.raises(ConfigError, match=words):
            Console(site, index=path)
    assert other.read_bytes() == content


def test_two_consoles_each_get_an_index_by_default(site, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    paths = {Console(site, index=None).index.path for _ in range(2)}
    assert [(path.parent.name, path.stat().st_mode & 0o777) for path in paths] == [("lkis-stream", 0o600)] * 2


def test_the_index_stays_within_its_bounds_and_keeps_what_is_open(site, daemon):
    console, trace = Console(site, max_incidents=50, chart_megabytes=0.04), site.alarms()[0]["trace"]
    sizes = []
    for turn in range(6):
        publish(
            site, *(each for n in range(300) for each in ended(f"{turn}-{n}", at=START + turn * 300 + n, trace=trace))
        )
        sizes.append(console.catch_up().index.database.execute("PRAGMA page_count").fetchone()[0])
    listed, opened = console.incidents(), site.alarms()[0]["id"]
    assert {each["id"] for each in listed} == {opened, *(f"5-{n}" for n in range(250, 300))}
    assert 15_000 < total(console.index.database, "chart_bytes") <= 20_000 and sizes[-1] < 1.2 * sizes[1]
    assert [bool(console.get(f"/api/incidents/{id}")["chart"]) for id in (opened, "5-299", "5-250")] == [
        True,
        True,
        False,
    ]


def test_open_incidents_are_found_when_the_alarms_topic_has_lost_them(site, console):
    for name, rows in (("pump", MID_INCIDENT), ("fan", MID_INCIDENT), ("quiet", 5)):
        site.send(name, range(rows))
    daemon = site.start(streams={"silent_after": 100}).catch_up().wait(60)
    console.catch_up()
    site.send("pump", [MID_INCIDENT])
    site.send("fan", range(MID_INCIDENT, 300))
    daemon.wait(50).wait(1)
    ids = {(each["stream"], each["cause"]): each["id"] for each in site.alarms()}
    site.client.firsts[site.topics.alarms, 0] = 4  # the console has read two of these
    assert {each["id"]: each["resolution"] for each in console.catch_up().incidents()} == {
        ids["pump", "anomaly"]: None,
        ids["fan", "anomaly"]: "unknown",
        ids["quiet", "silence"]: None,
    }
    assert console.states() == {"pump": "alarm", "quiet": "silent", "fan": "watched"}


def test_an_alarm_that_shows_later_than_its_state_takes_the_place_of_its_stand_in(site, daemon, console):
    log = site.client.logs[site.topics.alarms, 0]
    held_back, log[:] = log[:], []
    (stand_in,) = console.catch_up().incidents()
    log += held_back
    (incident,) = console.catch_up().incidents("status=firing")
    assert (incident["id"], incident["summary"]) == (stand_in["id"], site.alarms()[0]["summary"])
    assert console.get("/api/week")["incidents"] == 2


def test_an_incident_that_a_daemon_has_forgotten_does_not_fire_for_ever(site, daemon, console):
    publish(site, alarm("of a former life", "fan"), alarm("of another service", "valve"))
    assert console.catch_up().get("/api/now")["firing"] == 3
    site.now += 301
    site.send("fan", range(300, 320))
    site.send("pump", [MID_INCIDENT])
    settle(site, daemon, console)
    assert sorted(each["stream"] for each in console.incidents("status=firing")) == ["pump", "valve"]
    assert console.get("/api/incidents/of%20a%20former%20life")["resolution"] == "unknown"


def test_a_console_that_was_away_skips_old_saves_and_still_learns_what_is_gone(site, console):
    names = [f"pump-{number}" for number in range(100)]
    for name in (*names, "gone"):
        site.send(name, [0])
    daemon = site.start(state={"checkpoint_samples": 1}, streams={"evict_after": 70, "silent_after": "off"})
    assert "gone" in settle(site, daemon.catch_up(), console).states()
    for row in range(1, 15):
        for name in names:
            site.send(name, [row])
        daemon.wait(6).wait(0)
    log = site.client.logs[site.topics.state, 0]
    read = console.follower.state.tail.place.positions[0]
    log[read : len(log) - 300] = [(b"test\0test.input\0skipped", log[0][1])] * (len(log) - 300 - read)
    assert sorted(console.catch_up().states()) == sorted(names)
    assert console.get("/api/stream?name=pump-7")["last_time"] == START + 14
    assert len(console.get("/api/stream?name=pump-7")["chart"]["rows"]) == 15


@pytest.mark.parametrize("version", [1, 2])
def test_the_state_of_earlier_releases_is_read(site, console, version):
    stored = json.loads((FIXTURES / f"state-{version}.json").read_text())
    site.create_topic(site.topics.state)
    site.client.logs[site.topics.state, 0] = [(key.encode(), b64decode(text)) for key, text in stored["state"].items()]
    assert console.catch_up().states() == {"pump": "alarm", "quiet": "silent", "new": "watched"}
    assert sorted(each["id"] for each in console.incidents()) == stored["open_incidents"]
    assert console.get("/api/stream?name=pump")["chart"] is None


def test_stale_calm_is_never_shown_as_calm(site, console):
    def error():
        ((level, text),) = console.notices()
        assert level == "error"
        return text

    assert error() == "Connecting to Kafka at localhost:1."
    assert console.catch_up().notices() == [("warning", "No daemon of group 'test' has scored topic 'test.input' yet.")]
    site.send("pump", range(20))
    daemon = site.start(streams={"silent_after": "off"}).catch_up()
    assert console.catch_up().notices() == []

    site.now += 20  # and the console's follower has not come round
    assert error() == "Kafka has not answered for 20 s."
    site.client.leaderless.add(site.topics.alarms)
    console.catch_up()
    assert error().startswith("The console cannot follow the daemons: ") and error().endswith("is 20 s old.")
    site.client.leaderless.clear()
    site.now += 700
    console.catch_up()
    assert error() == "Nothing has been scored for 12 min. Is a daemon running?"

    site.send("pump", range(20, 25))
    daemon.catch_up()
    site.send("pump", range(25, 30))
    assert console.catch_up().notices() == []
    site.now += 40
    console.catch_up()
    assert error() == "No daemon has scored for 40 s, with 5 records waiting. Is one running?"
    assert settle(site, daemon, console).notices() == []


def test_a_console_says_that_it_is_still_reading(site, console, monkeypatch):
    monkeypatch.setattr(alarms, "_RECORDS_PER_STEP", 1)
    publish(site, *(alarm(f"i{n}") for n in range(2_500)))
    assert console.follower.step()
    assert console.notices() == [("error", "Still reading the alarms: about 500 records to go.")]


def test_a_topic_that_may_not_be_read_holds_up_no_other(site, daemon, console, monkeypatch):
    def topic_id(topic):
        if topic == site.topics.control:
            raise BrokerRefused("no right to read the control topic")
        return site.client.ids.get(topic)

    monkeypatch.setattr(site.client, "topic_id", topic_id)
    assert console.catch_up().states() == {"pump": "alarm", "fan": "watched"}
    assert console.notices() == [("warning", "Mutes and answers are not shown: no right to read the control topic.")]
    refusal = console.ask("/api/orders", "POST", {"verb": "accept", "stream": "pump"})
    assert refusal == (503, {"error": "no right to read the control topic"})


def test_a_full_disk_is_shown_and_loses_nothing(site, console):
    publish(site, alarm("first"))
    database = console.catch_up().index.database
    database.execute("PRAGMA max_page_count = 1")
    publish(site, *(alarm(f"i{n}") for n in range(500)))
    ((level, text),) = console.catch_up().notices()
    assert level == "error" and "disk is full" in text
    database.execute("PRAGMA max_page_count = 1000000")
    assert console.catch_up().get("/api/now")["firing"] == 501


def test_an_install_has_every_file_that_is_no_python():
    root = Path(file.__file__).parents[2]
    patterns = tomllib.loads((root.parent / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]
    packaged = {path for pattern in patterns["lkis_stream"] for path in root.glob(pattern)}
    needed = {path for path in (root / "console").rglob("*.*") if path.suffix not in (".py", ".pyc")}
    assert needed and needed <= packaged
