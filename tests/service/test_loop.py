"""Failures at every step of a commit, mixed at random with the events that depend on the clock."""

import random
import time
from collections import defaultdict

import pytest

from bench.chaos.checker import Tally
from bench.fake_kafka import FakeKafka
from lkis_stream.kafka.errors import TooFewBrokers
from lkis_stream.service.durability.state_topic import StateKeys
from tests.service.rig import MID_INCIDENT, Site, model

GUARANTEES = ["exactly_once", "at_least_once"]
ROWS = 400


def storm(tmp_path, seed, guarantee, between_rounds=lambda site, rng: None, **sections):
    rng = random.Random(seed)
    kafka = FakeKafka(rng)
    site = Site(kafka, "test", tmp_path, partitions=2)
    sections |= {
        "kafka": {"guarantee": guarantee},
        "service": {"batch_size": rng.choice([7, 40, 500])},
        "state": {"checkpoint_samples": rng.choice([2, 50])},
    }
    daemon, sent = site.start(**sections), dict.fromkeys("abcde", 0)
    while unfinished := [stream for stream, count in sent.items() if count < ROWS]:
        stream = rng.choice(unfinished)
        rows = range(sent[stream], min(ROWS, sent[stream] + rng.randint(1, 40)))
        site.send(stream, rows, partition=ord(stream) % 2)
        sent[stream] = rows.stop
        if rng.random() < 0.1:
            site.send_raw(stream, [b"{broken %d" % rows.stop])
        site.now += rng.uniform(0, 4)
        between_rounds(site, rng)
        kafka.failure_rate = 0.05
        for _ in range(rng.randint(0, 10)):
            daemon.loop.step()
        if rng.random() < 0.1:
            rng.choice([daemon.stop, daemon.close])()
            daemon = site.start(**sections)
        kafka.failure_rate = 0
    daemon.catch_up()
    assert kafka.failures > 5
    return site, daemon


@pytest.mark.parametrize("seed", range(3))
def test_exactly_once_equals_detect(tmp_path, seed):
    site, _ = storm(tmp_path, seed, "exactly_once")
    site.assert_equals_detect()


@pytest.mark.parametrize("seed", range(3))
def test_at_least_once_repeats_but_loses_and_changes_nothing(tmp_path, seed):
    site, _ = storm(tmp_path, seed, "at_least_once")
    tallies = site.tallies()
    assert tallies["scores"].repeated > 0
    assert [(tally.lost, tally.different) for tally in tallies.values()] == [(0, 0)] * 3


def swap_models(site, rng):
    if rng.random() < 0.1:
        model(seed=rng.randrange(2)).save(site.model_path)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("guarantee", GUARANTEES)
def test_every_incident_opens_once_and_resolves_once(tmp_path, seed, guarantee):
    exact = guarantee == "exactly_once"
    streams = {"silent_after": 5, "evict_after": 40, "limit": 4}
    site, daemon = storm(tmp_path, seed, guarantee, swap_models if exact else lambda *_: None, streams=streams)
    daemon.wait(6).wait(100)
    assert len(daemon.loop.streams) == 0

    statuses = defaultdict(list)
    for alarm in site.alarms():
        statuses[alarm["cause"], alarm["id"]].append(alarm["status"])
    assert {cause for cause, _ in statuses} == {"anomaly", "silence"}
    for story in statuses.values():
        assert (story if exact else [story[0], story[-1]]) == ["firing", "resolved"]
    answered = len(site.records("scores")) + len(site.records("dead_letters"))
    assert answered == len(site.records("input")) if exact else answered >= len(site.records("input"))


def test_every_nth_score_keeps_its_beat_through_failures(tmp_path):
    site, _ = storm(tmp_path, 0, "exactly_once", scores={"every": 7, "forecast": False})
    first = site.scores("a")[0]["timestamp"]
    for stream in "abcde":
        assert [event["timestamp"] - first for event in site.scores(stream)] == list(range(0, ROWS, 7))
    assert all(event["forecast"] is None for event in site.scores())


def test_alarms_go_on_with_scores_off(tmp_path):
    site, _ = storm(tmp_path, 0, "exactly_once", scores={"every": "off"})
    assert site.topics.scores not in site.client.counts
    site.client.counts[site.topics.scores] = 1
    scores, alarms, _ = site.tallies().values()
    assert scores.lost == scores.expected
    assert alarms.expected >= 10 and (alarms.lost, alarms.repeated, alarms.different) == (0, 0, 0)


@pytest.fixture
def site(tmp_path):
    return Site(FakeKafka(random.Random(0)), "test", tmp_path)


def test_a_restore_reads_one_checkpoint_however_long_the_history(site):
    daemon = site.start()
    for start in range(0, 600, 20):
        site.send("a", range(start, start + 20))
        site.send("b", range(start, start + 20))
        daemon.wait(6)
    daemon.close()
    state = site.client.logs[site.topics.state, 0]
    streams = [at for at, (key, _) in enumerate(state) if key != StateKeys("test", site.topics.input).checkpoint]
    assert len(streams) > 60

    daemon = site.start()
    daemon.run_until(lambda: daemon.loop.ownership.partitions)
    partition = daemon.loop.ownership.partitions[0]
    assert sum(at >= partition.state_from for at in streams) == 2
    assert len(state) - partition.state_from <= 4  # and the copies of the checkpoint since
    assert partition.resume_at - partition.reread_from <= 40


def test_lag_without_progress_is_unhealthy_and_idleness_is_not(site):
    daemon = site.start(service={"stall_timeout": 0.3}).catch_up()

    def turn_for(seconds):
        deadline = time.monotonic() + seconds
        daemon.run_until(lambda: time.monotonic() > deadline)

    turn_for(0.4)
    daemon.loop.step()
    assert daemon.health.why_not_live() is None
    daemon.loop.member.poll = lambda *_: []
    site.send("a", range(5))
    turn_for(0.4)
    assert "no progress" in daemon.health.why_not_live()


def test_a_lagging_daemon_calls_no_stream_silent(site):
    daemon = site.start(streams={"silent_after": 10}, service={"batch_size": 5})
    site.send("a", range(5))
    daemon.catch_up()
    site.send("b", range(100))
    site.send("a", range(5, 10))
    for _ in range(21):
        site.now += 5
        daemon.loop.step()
    daemon.catch_up()
    assert len(site.scores("a")) == 10
    assert site.alarms() == []


def test_batches_shrink_while_commits_are_slow(site, monkeypatch):
    daemon = site.start(service={"batch_size": 64}).catch_up()
    site.send("a", range(200))
    ticks = iter(range(0, 10**6, 10))
    monkeypatch.setattr(
        "lkis_stream.service.loop.time", type("Slow", (), {"monotonic": lambda: next(ticks), "time": time.time})
    )
    for _ in range(3):
        daemon.loop.step()
    assert len(site.scores()) == 64 + 32 + 16


def test_the_checker_fails_when_state_is_not_restored(site):
    site.send("a", range(MID_INCIDENT))
    site.start().catch_up().close()
    site.client.logs[site.topics.state, 0].clear()
    site.send("a", range(MID_INCIDENT, 400))
    site.start().catch_up()
    scores, alarms, _ = site.tallies().values()
    assert scores.different > 0 and alarms.different + alarms.lost > 0


def test_the_checker_sees_a_lost_and_a_repeated_score(site):
    site.send("a", range(50))
    site.start().catch_up()
    published = site.client.logs[site.topics.scores, 0]
    published[30] = published[29]
    assert site.tallies()["scores"] == Tally(expected=50, lost=1, repeated=1, different=0)


@pytest.mark.parametrize("role", ["input", "state"])
def test_a_partition_without_a_leader_is_not_taken_for_empty(site, role):
    site.send("a", range(MID_INCIDENT))
    site.start().catch_up().close()
    site.send("a", range(MID_INCIDENT, 400))
    site.client.leaderless = {getattr(site.topics, role)}
    daemon = site.start()
    for _ in range(5):
        daemon.loop.step()
    site.client.leaderless = set()
    daemon.catch_up()
    site.assert_equals_detect()


def test_new_partitions_wait_for_a_broker_that_is_away(tmp_path, monkeypatch):
    site, refusals = Site(kafka := FakeKafka(random.Random(0)), "test", tmp_path), iter(range(3))
    daemon, grow = site.start().catch_up(), kafka.add_partitions

    def add_partitions(topic, total):
        if next(refusals, None) is not None:
            raise TooFewBrokers("only 2 brokers are registered")
        grow(topic, total)

    grow(site.topics.input, 2)
    monkeypatch.setattr(kafka, "add_partitions", add_partitions)
    daemon.loop.member.rebalance()
    site.send("pump", range(ROWS), partition=1)
    daemon.catch_up()
    assert kafka.counts[site.topics.state] == 2 and daemon.value("lkis_commits_total", result="failed") == 3
    site.assert_equals_detect()
