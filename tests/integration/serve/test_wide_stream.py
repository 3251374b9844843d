"""A stream whose state passes the limit of a broker with default settings."""

import pytest

from lkis_stream.service.durability.state_topic import StateKeys
from tests.service.test_large_state import WIDE, wide_model


@pytest.mark.parametrize("guarantee", ["exactly_once", "at_least_once"])
@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
@pytest.mark.parametrize("limit", [None, 100_000])
def test_a_wide_stream_is_restored(make_site, client, guarantee, limit):
    site = make_site(client=client, guarantee=guarantee)
    if limit:
        site.create_topic(site.topics.state, {"cleanup.policy": "compact", "max.message.bytes": str(limit)})
    wide_model().save(site.model_path)
    settings = {"kafka": {"client": client, "guarantee": guarantee}, "scores": {"forecast": False}}
    for rows in (range(100), range(100, 110)):
        site.send("host", rows, names=WIDE)
        daemon = site.start(**settings).catch_up()
        daemon.stop()
    assert daemon.value("lkis_restored_streams_total") == 1 and daemon.outcome("state_unreadable") == 0
    assert [event["score"] is not None for event in site.scores()[100:]] == [True] * 10
    keys = StateKeys(site.name, site.topics.input)
    assert any(keys.stream_of_part(record.key) == "host" for record in site.records("state"))
