"""With the broker gone, every call of either client ends, and no thread is left behind."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from devtools.kafka_cluster import free_ports
from lkis_stream.kafka.errors import BrokerError, BrokerUnavailable


def client_threads():
    return {thread for thread in threading.enumerate() if "lkis-stream" in thread.name}


def test_nothing_at_the_address(open_kafka):
    before, address = client_threads(), f"127.0.0.1:{free_ports(1)[0]}"
    with pytest.raises(BrokerUnavailable, match=f"no Kafka broker answered at {address}"):
        open_kafka(bootstrap_servers=address, request_timeout=1).admin()
    assert client_threads() <= before


@pytest.mark.parametrize("client_name", ["kafka-python"])  # one broker start serves both clients, below
def test_commits_fail_and_closing_returns_once_the_broker_is_killed(open_kafka, start_cluster, unique):
    cluster = start_cluster()
    warm_up = open_kafka(bootstrap_servers=cluster.bootstrap_servers, request_timeout=60)
    topic = warm_up.topic()
    warm_up.producer(unique).close()
    before, pending = client_threads(), []
    for client in ("kafka-python", "confluent"):
        for stage in ("unsent", "flushed", "plain"):
            name = f"{unique}-{client}-{stage}"
            kafka = open_kafka(
                bootstrap_servers=cluster.bootstrap_servers, client=client, group=name, request_timeout=3
            )
            member, producer = kafka.member(topic), kafka.producer(None if stage == "plain" else name)
            kafka.join(member)
            producer.send(topic, [b"k"], [b"before"])
            producer.flush()
            pending.append((member, producer, stage))
    cluster.kill()

    def commit_and_close(member, producer, stage):
        with pytest.raises(BrokerError):
            if stage == "unsent":
                producer.send(topic, [b"k"], [b"undeliverable"])
            producer.commit(member, {0: (1, "")})
        producer.close()
        member.close()

    pool = ThreadPoolExecutor(len(pending))
    for outcome in [pool.submit(commit_and_close, *each) for each in pending]:
        outcome.result(timeout=90)
    for _ in warm_up.until(lambda: client_threads() <= before, timeout=10):
        time.sleep(0.05)
