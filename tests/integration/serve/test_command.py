"""`lkis-stream serve` as users run it."""

import json
import os
import subprocess
import sys
from contextlib import closing

import pytest
from typer.testing import CliRunner

from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.topics import create_topic
from devtools.kafka_cluster import free_ports
from devtools.token_endpoint import TokenEndpoint
from devtools.tools import require_tool
from lkis_stream.cli.main import build_app
from lkis_stream.errors import LkisError
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.service.check import check_setup
from lkis_stream.service.durability.state_topic import Checkpoint
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.http import serve_http
from lkis_stream.service.monitoring.metrics import Metrics
from tests.service.rig import MID_INCIDENT, model


def settings(site, **sections):
    return service_settings(site.name, site.model_path, site.servers, **sections)


def test_three_partitions_equal_detect_across_a_sigterm(make_site, tmp_path):
    site, streams = make_site(partitions=3), ["a", "b", "c", "d", 'Pumpe "Süd"', "f"]
    for number, stream in enumerate(streams):
        site.send(stream, range(MID_INCIDENT + number), number % 3)
    with DaemonProcess(settings(site, log={"format": "json"}), tmp_path) as daemon:
        wait_for(lambda: daemon.metric("lkis_samples_total") > 0, "the first scores")
        assert daemon.get("/healthz")[0] == 200
        assert daemon.stop() == 0
    assert [json.loads(line)["message"] for line in daemon.log().splitlines()][-1] == "stopped"
    with closing(site.client.member(site.topics.input)) as member:
        for offset, note in member.committed(range(3)).values():
            assert Checkpoint.decode(note).reread_from == offset, "a drained daemon leaves nothing to reread"

    for number, stream in enumerate(streams):
        site.send(stream, range(MID_INCIDENT + number, 400), number % 3)
    site.start().catch_up()
    site.assert_equals_detect()


def test_it_waits_for_its_topic_then_scores_kcat_and_dead_letters_garbage(site, tmp_path):
    kcat = [require_tool("kcat", package="kcat"), "-b", site.servers]
    topic, garbage = f"{site.name}.later", b"\xff{not json"
    with DaemonProcess(settings(site), tmp_path, "--topic", topic) as daemon:
        wait_for(lambda: "missing" in daemon.get("/readyz")[1], "the missing topic to be noticed")
        assert (daemon.get("/healthz")[0], daemon.metric("lkis_outcomes_total", kind="input_missing")) == (200, 1)
        site.create_topic(topic)
        lines = b'pump:{"c0": 1, "c1": 2}\npump:%b\npump:{"c0": 2, "c1": 2}\n' % garbage
        subprocess.run([*kcat, "-P", "-t", topic, "-K:"], input=lines, check=True, timeout=30)
        wait_for(lambda: daemon.metric("lkis_records_total") == 3, "the records")
        assert daemon.stop() == 0
    assert [(event["source"]["offset"], event["phi"]) for event in site.scores("pump")] == [(0, None), (2, None)]
    read = [*kcat, "-C", "-e", "-q", "-t", site.topics.dead_letters, "-f", "%k|%s|%h"]
    key, value, headers = subprocess.run(read, capture_output=True, check=True, timeout=30).stdout.split(b"|")
    assert (key, value) == (b"pump", garbage)
    assert (
        b"lkis.reason=malformed" in headers and f"lkis.topic={topic},lkis.partition=0,lkis.offset=1".encode() in headers
    )


def test_a_dead_letter_too_large_for_its_topic_is_cut_and_blocks_nothing(site):
    site.create_topic(site.topics.dead_letters, {"max.message.bytes": "20000"})
    site.send_raw("pump", [b"x" * 500_000] * 3)
    site.send("pump", range(2))
    site.start().catch_up()
    assert [set(letter.value) for letter in site.records("dead_letters")] == [set(b"x")] * 3
    assert len(site.scores()) == 2


def test_sigterm_while_it_is_still_starting_is_a_clean_exit(tmp_path):
    os.mkfifo(tmp_path / "slow.yaml")  # holds the daemon where it reads its configuration
    command = [sys.executable, "-m", "lkis_stream", "serve", "--config", tmp_path / "slow.yaml"]
    with subprocess.Popen(command) as daemon, open(tmp_path / "slow.yaml", "w"):
        daemon.terminate()
        assert daemon.wait(10) == 0


def test_with_no_broker_it_is_unready_and_then_gives_up(tmp_path):
    model().save(path := tmp_path / "model.lkis")
    nowhere = f"127.0.0.1:{free_ports(1)[0]}"
    config = service_settings("test", path, nowhere, kafka={"request_timeout": 1}, service={"startup_timeout": 2})
    with DaemonProcess(config, tmp_path) as daemon:
        wait_for(lambda: daemon.metric("lkis_outcomes_total", kind="broker_unreachable"), "the first attempt")
        assert daemon.get("/readyz")[0] == 503
        assert daemon.process.wait(30) == 1
    assert nowhere in daemon.log().splitlines()[-1] and "Traceback" not in daemon.log()


def test_it_outlasts_a_late_broker_and_exits_when_the_broker_stays_away(start_cluster, tmp_path):
    model().save(path := tmp_path / "model.lkis")
    (port,) = free_ports(1)
    sections = {"kafka": {"request_timeout": 3, "guarantee": "at_least_once"}, "service": {"stall_timeout": 6}}
    config = service_settings("test", path, f"127.0.0.1:{port}", **sections)
    with DaemonProcess(config, tmp_path) as daemon:
        wait_for(lambda: daemon.get("/readyz")[0] == 503, "the daemon to start")
        cluster = start_cluster(port=port)
        create_topic(connect(KafkaSettings(bootstrap_servers=cluster.bootstrap_servers)), "test.input", 1)
        daemon.wait_until_ready()
        cluster.kill()
        assert daemon.process.wait(60) == 1
    assert "no progress" in daemon.log()


def check(site, *arguments):
    flags = ["--model", str(site.model_path), "--bootstrap-servers", site.servers, "--topic", site.topics.input]
    environment = {"LKIS_TOPICS__STATE": site.topics.state, "LKIS_METRICS__PORT": "0"}
    return CliRunner().invoke(build_app(), ["serve", "--check", *flags, *arguments], env=environment)


def test_check_reports_and_creates_nothing(site, monkeypatch):
    monkeypatch.setattr("lkis_stream.service.monitoring.logs.configure_logging", lambda settings: None)
    result = check(site)
    assert result.exit_code == 0
    assert model().id in result.output and "ok: transactions" in result.output
    assert f"note: topic {site.topics.state} does not exist" in check(site).output

    site.create_topic(site.topics.state)
    assert "cleanup.policy=delete" in check(site).output
    for flags, cause in [(["--topic", f"{site.name}.typo"], "does not exist"), (["--model", __file__], __file__)]:
        error = check(site, *flags).exception
        assert isinstance(error, LkisError) and cause in str(error)


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_static_member_starts_and_a_check_beside_it_disturbs_nothing(make_site, client):
    options = {"group.instance.id": "replica-1"}
    site = make_site(client=client, options=options)
    site.send("pump", range(10))
    daemon = site.start().catch_up()
    assert f"ok: group {site.name}" in check_setup(site.config(kafka={"client": client, "options": options}))
    site.send("pump", range(10, 20))
    daemon.catch_up()
    assert (len(site.scores()), daemon.value("lkis_rebalances_total")) == (20, 1)


@pytest.mark.parametrize(
    ("kafka", "cause"),
    [
        ({"options": {"fetch_max_wait_ms": 99_999}}, "kafka.options"),  # only the readers take it
        ({"options": {"compression_type": "rar"}, "guarantee": "at_least_once"}, "kafka.options"),  # the producer
        ({"replication_factor": 5}, "could not be created"),
    ],
)
def test_check_fails_on_what_would_stop_the_daemon(site, kafka, cause):
    with pytest.raises(LkisError, match=cause):
        list(check_setup(site.config(kafka=kafka)))


def test_check_tells_a_daemon_on_its_port_from_another_program(site):
    metrics = Metrics(health := Health(60))
    with serve_http("127.0.0.1", 0, metrics.registry, health) as port:
        assert "a running daemon holds" in "".join(check_setup(site.config(metrics={"port": port})))
    with TokenEndpoint("another", "program") as other, pytest.raises(LkisError, match="cannot serve metrics"):
        list(check_setup(site.config(metrics={"port": other.server_address[1]})))


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_dead_letter_keeps_the_headers_of_its_record(make_site, client):
    site, headers = make_site(client=client), [("__value_schema_id", b"\x01\xff"), ("é", b""), ("é", b"again")]
    site.send("pump", range(3))
    with closing(site.client.producer()) as producer:
        producer.send(site.topics.input, [b"pump"], [b"{broken"], headers=[*headers, ("lkis.offset", b"99")])
        producer.flush()
    site.start().catch_up()
    with closing(site.client.reader(site.topics.dead_letters)) as reader:
        reader.seek({0: 0})
        (batch,) = next(filter(None, (reader.poll(0.1, 1) for _ in range(300))))
    kept = list(batch.headers_at(batch.offsets[0]))
    assert kept[:3] == headers and [value for name, value in kept if name == "lkis.offset"] == [b"3"]
