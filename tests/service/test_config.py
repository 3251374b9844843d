import os
import re
from pathlib import Path

import pytest

from lkis_stream.errors import ConfigError
from lkis_stream.kafka import connect
from lkis_stream.service.config import config_keys, load_client_config, load_config

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("LKIS_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "serve.yaml").write_text(text)
        return tmp_path / "serve.yaml"

    return write


def test_flags_override_the_environment_which_overrides_the_file(write, monkeypatch):
    path = write("model: m.lkis\nkafka: {group: file, bootstrap_servers: file:1, start_from: latest}")
    monkeypatch.setenv("LKIS_KAFKA__GROUP", "environment")
    monkeypatch.setenv("LKIS_KAFKA__BOOTSTRAP_SERVERS", "environment:2")
    monkeypatch.setenv("LKIS_KAFKA__START_FROM", "")
    config = load_config(path, {"kafka.bootstrap_servers": "flag:3", "model": None})
    assert (config.kafka.bootstrap_servers, config.kafka.group) == ("flag:3", "environment")
    assert (config.kafka.start_from, config.model) == ("latest", Path("m.lkis"))


def test_the_images_address_is_a_default_that_a_file_overrides(write, monkeypatch):
    for name, value in re.findall(r"^ENV (LKIS_\w+)=(\S+)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE):
        monkeypatch.setenv(name, value)
    assert load_config(write("model: m\nmetrics: {port: 1}")).metrics.host == "0.0.0.0"
    assert load_config(write("model: m\nmetrics: {host: '::'}")).metrics.host == "::"
    monkeypatch.setenv("LKIS_METRICS__HOST", "::1")
    assert load_config(write("model: m")).metrics.host == "::1"


def test_the_environment_alone_is_enough(monkeypatch):
    variables = {"MODEL": "m.lkis", "METRICS__PORT": "0", "KAFKA__TLS": "true", "SCORES__EVERY": "off"}
    for name, value in variables.items():
        monkeypatch.setenv(f"LKIS_{name}", value)
    config = load_config()
    assert (config.metrics.port, config.scores.every, config.kafka.security_protocol) == (0, 0, "SSL")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modle: m", "did you mean 'model'"),
        ("model: m\nkafka: {bootstrap_server: a}", "did you mean 'bootstrap_servers'"),
        ("model: m\nkafka: {tls: {ca_flie: a}}", "did you mean 'ca_file'"),
        ("kafka: {group: a}", "no model is given"),
        ("model: m\nkafka: {bootstrap_servers: 'http://a:1'}", "expected HOST:PORT"),
        ("model: m\nkafka: {bootstrap_servers: 'a:70000'}", "expected HOST:PORT"),
        ("model: m\nkafka: {sasl: {username: a}}", "password"),
        ("model: m\nkafka: {sasl: {password: a}}", "username is required for PLAIN"),
        ("model: m\nkafka: {sasl: {username: a, password: b, scope: c}}", "PLAIN does not use scope"),
        ("model: m\nkafka: {sasl: {mechanism: OAUTHBEARER, username: a, password: b}}", "token_url is required"),
        ("model: m\nkafka: {sasl: {mechanism: OAUTHBEARER, token_url: 'file:///a'}}", "token_url: expected https"),
        ("model: m\nkafka: {sasl: {mechanism: AWS_MSK_IAM}}", "region is required"),
        ("model: m\nkafka: {tls: {key_file: a}}", "needs cert_file"),
        ("model: m\ntopics: {input: 'a,b'}", "topics.input: should be one topic name"),
        ("model: m\ntopics: {input: lkis.scores}", "input and scores must be different"),
    ],
)
def test_a_mistake_names_the_key_and_the_remedy(write, text, message):
    with pytest.raises(ConfigError, match=message):
        load_config(write(text))


@pytest.mark.parametrize("variable", ["LKIS_KAFKA_GROUP", "LKIS_KAFKA__GRUOP"])
def test_a_misspelt_variable_is_an_error(monkeypatch, variable):
    monkeypatch.setenv(variable, "a")
    with pytest.raises(ConfigError, match=f"{variable}.*did you mean .*(?i:group)"):
        load_client_config()


def test_variables_that_kubernetes_adds_are_ignored(monkeypatch):
    monkeypatch.setenv("LKIS_METRICS_PORT", "tcp://127.0.0.1:80")
    monkeypatch.setenv("LKIS_STREAM_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("LKIS_METRICS_SERVICE_PORT", "80")
    assert load_client_config().metrics.port == 9464


def test_addresses_may_be_a_list_and_may_leave_out_the_port(write):
    config = load_client_config(write("kafka: {bootstrap_servers: [a, 'b:1', '[::1]:2']}"))
    assert config.kafka.bootstrap_servers == "a:9092,b:1,[::1]:2"


def test_relative_paths_are_found_beside_the_file(write, tmp_path):
    (tmp_path / "m.lkis").touch()
    (tmp_path / "secret").write_text(" pass word \r\n")
    config = load_config(write("model: m.lkis\nkafka: {sasl: {username: a, password_file: secret}}"))
    assert (config.model, config.kafka.sasl.secret()) == (tmp_path / "m.lkis", " pass word ")


def test_a_password_from_the_environment_replaces_the_file_and_stays_hidden(write, monkeypatch):
    monkeypatch.setenv("LKIS_KAFKA__SASL__PASSWORD", "007007")
    monkeypatch.setenv("LKIS_KAFKA__OPTIONS__SSL_PASSWORD", "007007")
    config = load_client_config(write("kafka: {sasl: {username: a, password_file: absent}}"))
    assert config.kafka.sasl.secret() == "007007"
    assert "007007" not in repr(config)
    with pytest.raises(ConfigError, match="username is required") as info:
        load_client_config()
    assert "007007" not in str(info.value)


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("options: {isolation.level: read_uncommitted}", "guarantee depends on it"),
        ("options: {enable_auto_commit: true}", "guarantee depends on it"),
        ("options: {lingre_ms: 1}", "kafka.options.*lingre"),
        ("options: {linger_ms: soon}", "kafka.options.*(linger|queue.buffering)"),
        ("tls: {ca_file: absent.pem}", "ca_file: absent.pem is not a file"),
        ("tls: {ca_file: serve.yaml}", "ca_file: cannot read a PEM certificate"),
        ("sasl: {username: a, password_file: absent}", "password_file: cannot read absent"),
    ],
)
def test_unusable_client_settings_are_refused_before_connecting(write, client, settings, message):
    kafka = load_client_config(write(f"kafka: {{client: {client}, {settings}}}")).kafka
    with pytest.raises(ConfigError, match=message):
        connect(kafka).admin()


def test_the_examples():
    plain, secure, fleet = (load_config(ROOT / f"configs/serve{name}.yaml") for name in ("", "-secure", "-fleet"))
    assert plain == load_config(None, {"model": "pump.lkis"}), "it claims to show the defaults"
    assert secure.kafka.security_protocol == "SASL_SSL"
    assert (fleet.kafka.client, fleet.scores.published_horizon) == ("confluent", 0)


def test_every_key_is_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in config_keys() if f"`{key}`" not in page and not key.startswith("input.")] == []
