"""The notifier on Apache Kafka, with a webhook on loopback."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager

import pytest
from confluent_kafka import Consumer, TopicPartition

from bench.chaos.processes import service_settings, wait_for
from bench.chaos.topics import create_topic
from devtools.kafka_cluster import PASSWORD, RESTRICTED_USERNAME, free_ports
from devtools.receivers import webhook
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.notify import planner
from lkis_stream.notify.notifier import Notifier
from lkis_stream.service.config import ServeConfig
from lkis_stream.times import DAY
from tests.integration.kafka.test_security import allow
from tests.notify.rig import LINK, firing, resolved


@pytest.fixture
def owner(shared_cluster, unique):
    client = connect(KafkaSettings(bootstrap_servers=shared_cluster.bootstrap_servers))
    create_topic(client, f"{unique}.alarms", 3)
    return client


@pytest.fixture
def publish(owner, unique):
    def send(*alarms, commit=True):
        with closing(owner.producer(unique)) as producer:
            keys = [alarm["stream"].encode() for alarm in alarms]
            producer.send(f"{unique}.alarms", keys, [json.dumps(alarm).encode() for alarm in alarms])
            producer.commit() if commit else producer.flush()

    return send


@contextmanager
def running(config):
    notifier, stop = Notifier(config, connect(config.kafka), LINK), threading.Event()
    thread = threading.Thread(target=notifier.run, args=(stop,))
    thread.start()
    try:
        yield notifier
    finally:
        stop.set()
        thread.join()


def story(hook):
    return [(message["id"], message["status"]) for message in hook.received]


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_two_consoles_with_the_documented_rights_send_each_message_once(
    shared_cluster, owner, publish, unique, client, monkeypatch
):
    monkeypatch.setattr(planner, "_SETTLE_SECONDS", 0)
    source, alarms, ledger = (f"{unique}.{name}" for name in ("input", "alarms", "alarms.notify"))
    create_topic(owner, source, 1)
    create_topic(owner, ledger, 1, {"cleanup.policy": "compact"})
    topics = (source, "DESCRIBE"), (alarms, "READ"), (ledger, "READ"), (ledger, "WRITE")
    groups = (unique, "DESCRIBE"), (f"{unique}-notify", "READ")
    allow(shared_cluster, [*(("TOPIC", *each) for each in topics), *(("GROUP", *each) for each in groups)])
    kafka = {"client": client, "sasl": {"username": RESTRICTED_USERNAME, "password": PASSWORD}, "session_timeout": 6}

    with ExitStack() as stack:
        daemons = stack.enter_context(
            closing(Consumer({"bootstrap.servers": shared_cluster.bootstrap_servers, "group.id": unique}))
        )
        producer, hook = stack.enter_context(closing(owner.producer())), stack.enter_context(webhook())
        producer.send(source, [None] * 2, [b""] * 2)
        producer.flush()
        daemons.commit(offsets=[TopicPartition(source, 0, 1)], asynchronous=False)
        notify = {"urls": f"json://{hook.address}/", "group_wait": 0}
        config = ServeConfig(
            **service_settings(unique, None, shared_cluster.address("SASL"), kafka=kafka, notify=notify)
        )
        stops = [stack.enter_context(ExitStack()) for _ in range(2)]
        notifiers = [stop.enter_context(running(config)) for stop in stops]

        def roles():
            return [notifier.health().sentence.split()[0] for notifier in notifiers]

        wait_for(lambda: sorted(roles()) == ["Another", "Messages"], "one sender and one that stands by")
        publish(firing("aborted", time.time()), commit=False)
        publish(firing("late", time.time() - DAY), pump := firing("pump", time.time()))
        wait_for(lambda: hook.received, "the first message")
        stops[roles().index("Messages")].close()
        publish(resolved(pump, time.time()))
        wait_for(lambda: len(hook.received) == 2, "the other console's message")
        daemons.commit(offsets=[TopicPartition(source, 0, 2)], asynchronous=False)
        wait_for(lambda: len(hook.received) == 3, "the fault that outlasts the backlog")
    assert story(hook) == [("pump", "firing"), ("pump", "resolved"), ("late", "firing")]


def test_a_console_that_is_killed_while_it_sends_repeats_the_same_message(shared_cluster, publish, unique, tmp_path):
    def start(stack):
        console = {"port": port, "index": str(tmp_path / f"{time.monotonic_ns()}.sqlite")}  # the disk is lost too
        notify = {"urls": [f"json://{hook.address}/" for hook in (slow, quick)], "group_wait": 0.5}
        sections = {"kafka": {"session_timeout": 6}, "console": console, "notify": notify}
        settings = service_settings(unique, None, shared_cluster.bootstrap_servers, **sections)
        (tmp_path / "serve.yaml").write_text(json.dumps(settings))
        command = [sys.executable, "-m", "lkis_stream", "console", "--config", tmp_path / "serve.yaml"]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)

    (port,), now = free_ports(1), time.time()
    hosts = [firing(f"host-{number:02}", now + number / 100) for number in range(60)]
    with webhook() as slow, webhook() as quick:
        slow.is_free.clear()
        publish(*hosts)
        with ExitStack() as stack:
            start(stack)
            wait_for(lambda: slow.received and quick.received, "the first message")
            # The second message shows that the first one's delivery has been stored.
            publish(*(resolved(alarm, now) for alarm in hosts), firing("earlier", now - 1))
            wait_for(lambda: len(quick.received) == 3, "the receiver that is not held up")
        slow.is_free.set()
        with ExitStack() as stack:
            start(stack)
            wait_for(lambda: ("earlier", "firing") in story(slow), "the messages that waited")
    first, *repeats, end, _ = slow.received
    assert repeats and all(repeat == first for repeat in repeats)
    assert (first["title"], end["title"]) == ("60 streams in alarm: cpu", "60 streams: recovered")
    assert f"http://127.0.0.1:{port}/incidents/host-00" in first["message"]
    assert story(quick).count(("host-00", "firing")) == 1
