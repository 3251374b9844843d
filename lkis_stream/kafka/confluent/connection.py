"""librdkafka's options, and its errors in our terms."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from lkis_stream.errors import ConfigError
from lkis_stream.kafka import client_options
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable, TooFewBrokers
from lkis_stream.kafka.library_log import relay_library_log
from lkis_stream.kafka.settings import KafkaSettings, TlsSettings
from lkis_stream.kafka.tokens import Tokens, token_source

_REFUSALS = {
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.FENCED_INSTANCE_ID,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.POLICY_VIOLATION,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
}
_TIMEOUTS = {
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._MSG_TIMED_OUT,
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._TRANSPORT,
    KafkaError._WAIT_COORD,
}


class Connector:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.redact = client_options.Redactor(settings)
        self.timeout = settings.request_timeout
        self.has_logged_in = False
        self._user = client_options.user_options(settings, ".")
        self._common = {
            "bootstrap.servers": settings.bootstrap_servers,
            "client.id": "lkis-stream",
            "security.protocol": settings.security_protocol,
            "reconnect.backoff.max.ms": 1000,
            "topic.metadata.refresh.interval.ms": client_options.METADATA_AGE_MS,
            "allow.auto.create.topics": False,
            "socket.nagle.disable": True,
            "enable.metrics.push": False,
            "logger": relay_library_log(self.redact),
            "log_level": 3,  # errors only
            **(_tls_options(settings.tls) if settings.tls else {}),
        }
        self._tokens = token_source(settings)
        if (sasl := settings.sasl) and self._tokens:
            provide = partial(_provide_token, self._tokens, sasl.extensions)
            self._common |= {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": provide}
        elif sasl:
            self._common |= {
                "sasl.mechanism": sasl.mechanism,
                "sasl.username": sasl.username,
                "sasl.password": sasl.secret(),
            }

    def open(self, kind: Any, own: dict[str, Any]) -> Any:
        """An AdminClient, Consumer or Producer. It connects in the background."""
        if self._tokens:
            self._tokens.current()  # the library would report a failure as a wrong option
        try:
            return kind(self._common | own | self._user)
        except (KafkaException, TypeError, ValueError) as error:
            detail = error.args[0].str() if isinstance(error, KafkaException) else error
            raise ConfigError(f"kafka.options: {self.redact(detail)}") from None

    @contextmanager
    def errors(self, doing: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as exception:
            raise self.translate(exception.args[0], doing) from None
        except SystemError as error:
            # After a fatal error the library runs further callbacks with its exception still set.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KafkaException):
                raise self.translate(cause.args[0], doing) from None
            raise BrokerError(f"Kafka failed while {doing}: {self.redact(error)}") from None

    def translate(self, error: Any, doing: str) -> BrokerError:
        message = f"Kafka failed while {doing}: {error.name()}: {self.redact(error.str())}"
        if error.code() == KafkaError.INVALID_REPLICATION_FACTOR:
            return TooFewBrokers(message)
        kind = BrokerRefused if error.code() in _REFUSALS else BrokerUnavailable if error.code() in _TIMEOUTS else None
        return self.refusal(error) or (kind or BrokerError)(message)

    def refusal(self, error: Any) -> BrokerRefused | None:
        """The error as a refused login or certificate, if it is one."""
        detail = self.redact(error.str())
        # A connection that breaks in the middle of a login is reported under the same code.
        broke = any(sign in detail for sign in ("transport failure", "Timed out", "destroyed"))
        # While the token endpoint is away librdkafka offers expired tokens, and it recovers with the next one.
        stale = self._tokens is not None and self.has_logged_in
        if error.code() == KafkaError._AUTHENTICATION and not (broke or stale):
            return client_options.login_refused(self.settings, detail)
        if client_options.is_tls_refusal(detail):
            return client_options.tls_refused(self.settings, detail)
        return None


def _provide_token(tokens: Tokens, extensions: dict[str, str], config: str | None) -> tuple[Any, ...]:
    """librdkafka asks again so late that it may first log in with a token about to expire, so it is told less."""
    token = tokens.current()
    return token.value, token.expires_at - (token.expires_at - time.time()) / 3, "lkis-stream", extensions


def _tls_options(tls: TlsSettings) -> dict[str, Any]:
    client_options.tls_context(tls)
    given = {
        "ssl.ca.location": tls.ca_file,
        "ssl.certificate.location": tls.cert_file,
        "ssl.key.location": tls.key_file or tls.cert_file,
        "ssl.key.password": tls.secret(),
    }
    return {
        **{name: str(value) for name, value in given.items() if value},
        "enable.ssl.certificate.verification": tls.verify,
        "ssl.endpoint.identification.algorithm": "https" if tls.verify else "none",
    }
