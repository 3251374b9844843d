"""What the two clients share in turning settings into options, and failures into advice."""

import re
import ssl
from collections.abc import Iterable
from typing import Any

from lkis_stream.errors import ConfigError
from lkis_stream.kafka.errors import BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.settings import KafkaSettings, TlsSettings

BATCH_BYTES = 512 << 10  # half of what a topic accepts by default
MAX_RECORD_BYTES = 16 << 20
MAX_REQUEST_BYTES = 1_000_000  # unless one record is larger. Event Hubs hangs up at 1,046,528.
MAX_QUEUED_BYTES = 32 << 20
METADATA_AGE_MS = 10_000  # how soon added partitions are noticed
CLOSE_TIMEOUT = 2.0

# Changing one of these would void the delivery guarantee.
_RESERVED = {
    "acks",
    "auto.offset.reset",
    "bootstrap.servers",
    "enable.auto.commit",
    "enable.idempotence",
    "group.id",
    "group.protocol",
    "isolation.level",
    "partition.assignment.strategy",
    "partitioner",
    "request.required.acks",
    "transactional.id",
}
_SECRET_OPTION = re.compile(r"password|secret|jaas|token|key.pem|oauthbearer.config|proxy.url")


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


def heartbeat_ms(settings: KafkaSettings) -> int:
    """Members learn of a rebalance from their heartbeat, and the whole group waits for the last of them."""
    return milliseconds(min(1.0, settings.session_timeout / 4))


def user_options(settings: KafkaSettings, separator: str) -> dict[str, Any]:
    """Pass-through options in the client's spelling. Either is accepted, since a variable's name cannot hold a dot."""
    options = {}
    for name, value in settings.options.items():
        words = re.split(r"[._]", name)
        if ".".join(words) in _RESERVED:
            raise ConfigError(f"kafka.options.{name} cannot be set: the delivery guarantee depends on it")
        options[separator.join(words)] = value
    return options


class Redactor:
    """Removes the configured secrets from text that a client library wrote."""

    def __init__(self, settings: KafkaSettings) -> None:
        secrets = [section.secret() for section in (settings.tls, settings.sasl) if section]
        secrets += [str(value) for name, value in settings.options.items() if _SECRET_OPTION.search(name)]
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)

    def __call__(self, text: object) -> str:
        clean = str(text)
        for secret in self._secrets:
            clean = clean.replace(secret, "***")
        return clean


def tls_context(tls: TlsSettings) -> ssl.SSLContext:
    """Also the check of the certificate files for both clients: it names the key whose file is wrong."""
    for key in ("ca_file", "cert_file", "key_file"):
        if (path := getattr(tls, key)) and not path.is_file():
            raise ConfigError(f"kafka.tls.{key}: {path} is not a file")
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
    except OSError as error:
        raise ConfigError(f"kafka.tls.ca_file: cannot read a PEM certificate from {tls.ca_file}: {error}") from None
    # Python 3.13 turns this on, and so refuses authorities that librdkafka, Java and earlier Pythons accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if tls.cert_file:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(tls.cert_file, tls.key_file, tls.secret() or "")
        except OSError as error:
            raise ConfigError(
                f"kafka.tls: cannot load {tls.cert_file} with its key: both must be PEM, belong together, "
                f"and an encrypted key needs the right key_password ({error})"
            ) from None
    if not tls.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


def login_refused(settings: KafkaSettings, detail: str) -> BrokerRefused:
    sasl, advice = settings.sasl, "check the username, password and mechanism in kafka.sasl"
    user = (f" as {sasl.username!r}" if sasl.username else "") + f" with {sasl.mechanism}" if sasl else ""
    if sasl and sasl.uses_tokens:
        advice = "the broker did not accept the token: check kafka.sasl, and what the broker lets this identity do"
    return BrokerRefused(f"authentication to Kafka at {settings.bootstrap_servers}{user} failed: {advice} ({detail})")


def tls_refused(settings: KafkaSettings, detail: str) -> BrokerRefused:
    if "verify failed" in detail:
        advice = "its certificate is not trusted or is for another host name: check kafka.tls.ca_file and the address"
    else:
        advice = "it may want a client certificate that it trusts: check kafka.tls.cert_file and kafka.tls.key_file"
    return BrokerRefused(f"TLS to Kafka at {settings.bootstrap_servers} failed: {advice} ({detail})")


def is_tls_refusal(detail: str) -> bool:
    """A rejected certificate, as opposed to a connection that broke during the handshake."""
    return bool(re.search(r"verify failed|alert (bad cert|certificate|unknown ca|handshake failure)", detail))


def unreachable(settings: KafkaSettings, detail: str) -> BrokerUnavailable:
    return BrokerUnavailable(
        f"no Kafka broker answered at {settings.bootstrap_servers} within {settings.request_timeout:g} s: check the "
        f"address, and that the listener speaks {settings.security_protocol} (kafka.tls, kafka.sasl)"
        + (f" ({detail})" if detail else "")
    )


def no_transactions(detail: str) -> BrokerUnavailable:
    return BrokerUnavailable(
        f"Kafka did not start transactions ({detail}). A cluster of fewer than three brokers needs "
        "transaction.state.log.replication.factor and transaction.state.log.min.isr lowered; "
        "one without transactions needs kafka.guarantee: at_least_once"
    )


def too_large(topics: Iterable[str]) -> BrokerRefused:
    return BrokerRefused(
        f"a record or batch is too large for topic {', '.join(map(repr, topics))}: "
        "raise the topic's max.message.bytes, or lower kafka.options.batch_size"
    )
