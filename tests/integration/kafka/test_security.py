"""TLS and SASL against the real broker, on both clients."""

import json
import logging
import subprocess
import sys

import pytest
from confluent_kafka.admin import AclBinding, AdminClient

from bench.chaos.processes import service_settings, wait_for
from devtools.certificates import issue_certificates
from devtools.kafka_cluster import PASSWORD, RESTRICTED_USERNAME, USERNAME
from lkis_stream.errors import ConfigError
from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable, MissingTopics
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics
from tests.learning.plant import Machine


@pytest.fixture
def secure(open_kafka, shared_cluster):
    return lambda listener, **settings: open_kafka(bootstrap_servers=shared_cluster.address(listener), **settings)


@pytest.fixture
def certificates(shared_cluster):
    return shared_cluster.certificates


def assert_works(kafka):
    topic = kafka.topic()
    member, producer = kafka.member(topic), kafka.producer(topic)
    kafka.join(member)
    producer.send(topic, [b"k"] * 100, [b"x" * 5000] * 100)
    producer.commit(member, {0: (0, "")})
    member.seek({0: 0})
    assert kafka.read(member, 100) == [b"x" * 5000] * 100


def test_tls(secure, certificates):
    assert_works(secure("TLS", tls={"ca_file": certificates.ca}))


def test_mutual_tls_with_an_encrypted_key(secure, certificates, tmp_path):
    key = tmp_path / "client.key"
    encrypt = [
        "openssl",
        "pkey",
        "-aes256",
        "-passout",
        "pass:open sesame",
        "-in",
        certificates.client_key,
        "-out",
        key,
    ]
    subprocess.run(encrypt, check=True)
    tls = {"ca_file": certificates.ca, "cert_file": certificates.client, "key_file": key}
    assert_works(secure("MTLS", tls={**tls, "key_password": "open sesame"}))
    with pytest.raises(ConfigError, match="key_password"):
        secure("MTLS", tls=tls)


@pytest.mark.parametrize(
    ("listener", "mechanism"), [("SASL", "PLAIN"), ("SASL", "SCRAM-SHA-256"), ("SASLTLS", "SCRAM-SHA-512")]
)
def test_sasl_and_that_debug_logs_hold_no_password(secure, certificates, tmp_path, caplog, listener, mechanism):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "password").write_text(PASSWORD + "\n")
    sasl = {"mechanism": mechanism, "username": USERNAME, "password_file": tmp_path / "password"}
    assert_works(secure(listener, sasl=sasl, tls={"ca_file": certificates.ca} if listener == "SASLTLS" else None))
    assert "created topic" in caplog.text
    assert PASSWORD not in caplog.text


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256"])
def test_a_wrong_password_is_refused_without_waiting_for_the_timeout(secure, caplog, capfd, mechanism):
    caplog.set_level(logging.DEBUG)
    sasl = {"mechanism": mechanism, "username": USERNAME, "password": "hunter2"}
    kafka = secure("SASL", sasl=sasl, request_timeout=300)
    with pytest.raises(BrokerRefused, match=r"authentication .* failed: check the username, password") as info:
        kafka.admin()
    assert "hunter2" not in f"{info.value} {caplog.text} {capfd.readouterr()} {kafka.settings!r}"


def test_certificates_are_verified_unless_that_is_switched_off(secure):
    with pytest.raises(BrokerRefused, match="not trusted"):
        secure("TLS", tls=True).admin()
    assert secure("TLS", tls={"verify": False}).admin().partition_counts(["absent"]) == {}


def test_the_host_name_is_verified(open_kafka, shared_cluster, certificates):
    address = shared_cluster.address("TLS").replace("127.0.0.1", "localhost")
    with pytest.raises(BrokerRefused, match="another host name"):
        open_kafka(bootstrap_servers=address, tls={"ca_file": certificates.ca}).admin()


def test_a_missing_or_foreign_client_certificate_is_named(secure, certificates, tmp_path):
    foreign = issue_certificates(tmp_path)
    for identity in ({}, {"cert_file": foreign.client, "key_file": foreign.client_key}):
        with pytest.raises(BrokerRefused, match="client certificate"):
            secure("MTLS", tls={"ca_file": certificates.ca, **identity}).admin()


def test_the_wrong_protocol_points_at_the_settings(secure):
    with pytest.raises(BrokerUnavailable, match=r"speaks PLAINTEXT \(kafka.tls, kafka.sasl\)"):
        secure("TLS", request_timeout=1).admin()


def allow(cluster, rights):
    user = f"User:{RESTRICTED_USERNAME}"
    acls = [AclBinding(kind, name, "PREFIXED", user, "*", operation, "ALLOW") for kind, name, operation in rights]
    with AdminClient({"bootstrap.servers": cluster.bootstrap_servers}) as root:
        for created in root.create_acls(acls).values():
            created.result()


def test_the_documented_rights_are_enough_for_a_learner(secure, shared_cluster, client_name, unique, tmp_path):
    """It has no right on any group and may create nothing. The control topic comes only after it has started."""
    owner, log = secure("PLAINTEXT"), tmp_path / "learner.log"
    source, models = owner.topic("input"), owner.topic("models", config={"cleanup.policy": "compact"})
    reads = [("TOPIC", topic, "READ") for topic in (source, models, f"{unique}.control")]
    allow(shared_cluster, [*reads, ("TOPIC", models, "WRITE")])
    rows = zip(*Machine("pump").rows(400), strict=True)
    owner.write(source, [json.dumps({"timestamp": t, "a": a, "b": b}).encode() for t, (a, b) in rows])
    kafka = {"client": client_name, "sasl": {"username": RESTRICTED_USERNAME, "password": PASSWORD}}
    learn = {"train": {"epochs": 2, "restarts": 1}}
    settings = service_settings(unique, None, shared_cluster.address("SASL"), kafka=kafka, learn=learn)
    (tmp_path / "serve.yaml").write_text(json.dumps(settings))
    command = [sys.executable, "-m", "lkis_stream", "learn", "--config", tmp_path / "serve.yaml"]

    def has_logged(words):
        assert process.poll() is None, log.read_text()
        return words in log.read_text()

    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            wait_for(lambda: has_logged("Accepted") or has_logged("Rejected"), "a published candidate", 300, 0.2)
            owner.write(owner.topic("control"), [b"for the log"])
            wait_for(lambda: has_logged("cannot be understood"), "the control topic to be read", step=0.2)
        finally:
            process.kill()


def test_the_documented_rights_are_enough_and_a_missing_one_is_named(secure, shared_cluster, unique):
    source, output, forbidden = f"{unique}.in", f"{unique}.out", f"{unique}.forbidden"
    rights = [
        ("TOPIC", source, "READ"),
        ("GROUP", unique, "READ"),
        ("TOPIC", output, "WRITE"),
        ("TRANSACTIONAL_ID", unique, "WRITE"),
    ]
    allow(shared_cluster, rights)
    owner = secure("PLAINTEXT")
    owner.write(owner.topic(), [b"sample"])
    kafka = secure("SASL", sasl={"username": RESTRICTED_USERNAME, "password": PASSWORD})
    admin = kafka.admin()

    with pytest.raises(MissingTopics, match=f"{output} .partitions=1.*(?i:authorization)"):
        ensure_topics(admin, [TopicSpec(output, 1)])
    owner.topic("out")
    assert ensure_topics(admin, [TopicSpec(output, 1)]) == {output: 1}
    with pytest.raises(BrokerRefused, match=forbidden):
        admin.partition_counts([forbidden])
    with pytest.raises(BrokerRefused, match=r"(?i)authorization"):
        admin.topic_config(output)
    with pytest.raises(BrokerRefused, match=r"(?i)transactional.?id.?authorization"):
        kafka.producer("not-ours")
    with pytest.raises(BrokerRefused, match=r"(?i)group.?authorization"):
        kafka.join(secure("SASL", sasl=kafka.settings.sasl, group="not-ours").member(source))
    with pytest.raises(BrokerRefused, match=r"(?i)topic.?authorization"):
        kafka.write(source, [b"no right to write"])

    member, producer = kafka.member(source), kafka.producer(f"{unique}-1")
    kafka.join(member)
    member.seek({0: 0})
    producer.send(output, [b"k"], kafka.read(member, 1))
    producer.commit(member, {0: (1, "")})
    assert owner.read_all(output) == [(0, b"k", b"sample")]
