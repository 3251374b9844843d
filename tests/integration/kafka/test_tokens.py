"""Bearer tokens against the real broker, on both clients. The token endpoint is a stand-in on loopback."""

import base64
import logging
import os
import time
import urllib.parse

import pytest

from devtools.kafka_cluster import USERNAME
from devtools.token_endpoint import TokenEndpoint
from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.tokens import token_source

SECRET = "s3cret: +&%"


@pytest.fixture
def endpoint(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with TokenEndpoint(USERNAME, SECRET) as running:
        yield running


@pytest.fixture
def with_token(open_kafka, shared_cluster, endpoint):
    login = {"mechanism": "oauthbearer", "username": USERNAME, "password": SECRET, "token_url": endpoint.url}
    return lambda **sasl: open_kafka(bootstrap_servers=shared_cluster.address("SASL"), sasl=login | sasl)


def test_client_credentials_log_in_and_outlive_their_first_token(with_token, endpoint, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    endpoint.lifetime = 5
    kafka = with_token(scope="kafka write", extensions={"logicalCluster": "lkc-1"})
    topic = kafka.topic()
    member, producer = kafka.member(topic), kafka.producer(topic)
    kafka.join(member)
    member.seek({0: 0})
    idle_admin, idle_producer = kafka.admin(), kafka.producer(f"{topic}-idle")
    expired_at = time.time() + endpoint.lifetime + 0.5
    for sent, _ in enumerate(kafka.until(lambda: time.time() > expired_at)):
        producer.send(topic, [b"k"], [b"%d" % sent])
        producer.commit(member, {0: (sent, "")})
        assert kafka.read(member, 1) == [b"%d" % sent]
    assert idle_admin.partition_counts([topic]) == {topic: 1}
    idle_producer.send(topic, [b"k"], [b"late"])
    idle_producer.commit()
    assert kafka.read(member, 1) == [b"late"]
    assert len(endpoint.tokens) > 1
    assert endpoint.forms[0] == {"grant_type": "client_credentials", "scope": "kafka write"}
    logged = f"{caplog.text} {capfd.readouterr()} {kafka.settings!r}"
    assert [secret for secret in (SECRET, *endpoint.tokens) if secret in logged] == []


def test_a_refusal_names_who_refused_and_an_outage_is_no_refusal(with_token, endpoint):
    with pytest.raises(BrokerRefused, match=r"token endpoint .* refused client 'lkis' with status 401") as info:
        with_token(password="hunter2").admin()
    assert "hunter2" not in str(info.value)
    endpoint.status = 503
    with pytest.raises(BrokerUnavailable, match=r"token endpoint .* status 503"):
        with_token().admin()
    endpoint.status, endpoint.grant = 200, lambda: {"access_token": "not.a.token"}
    with pytest.raises(BrokerRefused, match="did not accept the token"):
        with_token().admin()
    endpoint.grant = lambda: {"hello": "world"}
    with pytest.raises(BrokerRefused, match="sent no access token"):
        with_token().admin()


@pytest.fixture
def aws(monkeypatch):
    """No source of credentials but the environment, so that nothing asks AWS or a metadata address."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "BOTO_"))]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")


def test_msk_iam_signs_a_token_and_offers_it_to_the_broker(open_kafka, shared_cluster, aws):
    sasl = {"mechanism": "AWS_MSK_IAM", "region": "eu-west-1"}
    kafka = open_kafka(bootstrap_servers=shared_cluster.address("SASL"), sasl=sasl)
    token = token_source(kafka.settings).current()
    signed = urllib.parse.parse_qs(urllib.parse.urlsplit(base64.urlsafe_b64decode(token.value + "==").decode()).query)
    assert signed["Action"] == ["kafka-cluster:Connect"] and token.expires_at > time.time()
    assert signed["X-Amz-Credential"][0].split("/")[::2] == ["MADEUPKEY", "eu-west-1", "aws4_request"]
    with pytest.raises(BrokerRefused, match=r"AWS_MSK_IAM failed: the broker did not accept the token.*invalid_token"):
        kafka.admin()  # only MSK can check such a token
