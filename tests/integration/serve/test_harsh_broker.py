"""A broker that hangs up on a large request, as Event Hubs does, and that loses power."""

from contextlib import ExitStack, closing

import pytest

from bench.chaos.checker import Tally, compare
from bench.chaos.topics import create_topic, read_topic
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings
from tests.integration.conftest import running_cluster
from tests.service.rig import MID_INCIDENT, Site, model

CLIENTS = ["kafka-python", "confluent"]


@pytest.fixture(scope="module")
def cluster():
    quick_restart = {"broker.session.timeout.ms": 2000, "broker.heartbeat.interval.ms": 300}
    with running_cluster(properties={"socket.request.max.bytes": 1_046_528, **quick_restart}) as running:
        yield running


def test_batches_for_many_partitions_stay_within_the_request_limit(cluster):
    for name in CLIENTS:
        settings = {"client": name, "request_timeout": 5, "options": {"linger.ms": 200}}
        client = connect(KafkaSettings(bootstrap_servers=cluster.bootstrap_servers, **settings))
        create_topic(client, name, 8)
        with closing(client.producer()) as producer:
            producer.send(name, [b"%d" % key for key in range(3000)], [b"x" * 1000] * 3000)
            producer.flush()
        assert len(list(read_topic(client, name))) == 3000


def test_after_a_power_cut_nothing_is_repeated_and_what_refills_the_log_is_scored(cluster, tmp_path):
    """One client comes back to a shorter log, and the other to one that is longer than before."""
    sites, inputs = {}, {}
    with ExitStack() as stack:
        for client in CLIENTS:
            settings = KafkaSettings(bootstrap_servers=cluster.bootstrap_servers, group=client, client=client)
            site = sites[client] = Site(connect(settings), client, tmp_path, cluster.bootstrap_servers)
            stack.enter_context(site.stack)
            site.send("pump", range(155))
            site.send("pump", range(155, MID_INCIDENT))
            site.start().catch_up().stop()
            inputs[client] = site.records("input")
        cluster.cut_power({(site.topics.input, 0): 155 for site in sites.values()})
        for (client, site), refilled in zip(sites.items(), [MID_INCIDENT + 3, 300], strict=True):
            site.reconnect()
            kept = len(site.records("input"))
            assert kept <= 155
            site.send("pump", range(MID_INCIDENT, refilled))
            daemon = site.start().catch_up()
            assert daemon.outcome("input_truncated") == 1
            daemon.close()
            site.send("pump", range(refilled, 400))
            assert site.start().catch_up().outcome("input_truncated") == 0
            published = map(site.records, ("scores", "alarms", "dead_letters"))
            scores, alarms, _ = compare(model(), inputs[client] + site.records("input")[kept:], *published).values()
            assert scores == Tally(400, 0, 0, 0) and alarms == Tally(max(2, alarms.expected), 0, 0, 0)
