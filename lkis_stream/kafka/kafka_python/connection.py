"""kafka-python's options, its first connection, and its errors in our terms."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.net.selector import NetworkSelector

from lkis_stream.errors import ConfigError
from lkis_stream.kafka import client_options
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable, TooFewBrokers
from lkis_stream.kafka.library_log import relay_library_log
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.kafka.tokens import Tokens, token_source

_DEFAULTS = KafkaAdminClient.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG
_LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)
_REFUSALS = (
    errors.AuthorizationError,
    errors.ClusterAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailedError,
    errors.FencedInstanceIdError,
    errors.IncompatibleBrokerVersion,
    errors.InconsistentGroupProtocolError,
    errors.InvalidConfigurationError,
    errors.InvalidPartitionsError,
    errors.InvalidRecordError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTopicError,
    errors.InvalidTransactionTimeoutError,
    errors.PolicyViolationError,
    errors.UnsupportedVersionError,
)


class _ExplainingManager(KafkaConnectionManager):
    """The library retries a wrong password until it times out, then reports the timeout alone and leaks its thread."""

    def __init__(self, net: Any, connector: "Connector", **config: Any) -> None:
        super().__init__(net, **config)
        # The library accepts this option but does not pass it on.
        self.cluster.config["allow_auto_create_topics"] = False
        self._connector = connector
        self._last_failure: BaseException | None = None

    def get_connection(self, node_id: Any, *args: Any, **kwargs: Any) -> Any:
        if self.bootstrapped:
            return super().get_connection(node_id, *args, **kwargs)
        if self._last_failure and (refusal := self._connector.refusal(self._last_failure)):
            raise refusal
        connection = super().get_connection(node_id, *args, **kwargs)
        connection.init_future.add_errback(lambda error: setattr(self, "_last_failure", error))
        return connection

    async def _build_transport(self, *args: Any, **kwargs: Any) -> Any:
        """A broker hangs up straight after refusing a login, and the library drops what it reads along with that."""
        transport = await super()._build_transport(*args, **kwargs)
        read = transport._sock_recv

        def read_answer_first() -> tuple[bytes, Exception | None]:
            data, error = read()
            is_hang_up = error is not None and error.args == ("socket disconnected",)  # the next read meets it again
            return data, None if data and is_hang_up else error

        transport._sock_recv = read_answer_first
        return transport

    def bootstrap(self, timeout_ms: int | None = None, refresh: bool = True) -> None:
        try:
            super().bootstrap(timeout_ms, refresh)
        except (errors.KafkaError, BrokerError) as error:
            self._net.stop()
            self.close()
            self._net.close()
            cause = self._last_failure or error
            unreachable = client_options.unreachable(self._connector.settings, self._connector.redact(cause))
            raise self._connector.refusal(cause) or unreachable from None


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        try:
            return self._tokens.current().value
        except BrokerError as error:  # the library connects again only after errors of its own
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


class Connector:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.redact = client_options.Redactor(settings)
        relay_library_log(self.redact)
        self.timeout_ms = client_options.milliseconds(settings.request_timeout)
        self._user = {name: _typed(name, value) for name, value in client_options.user_options(settings, "_").items()}
        self._common = {
            "bootstrap_servers": settings.bootstrap_servers.split(","),
            "client_id": "lkis-stream",
            "security_protocol": settings.security_protocol,
            "ssl_context": client_options.tls_context(settings.tls) if settings.tls else None,
            "ssl_check_hostname": not settings.tls or settings.tls.verify,
            "bootstrap_timeout_ms": self.timeout_ms,
            "request_timeout_ms": self.timeout_ms,
            "reconnect_backoff_max_ms": 1000,
            "metadata_max_age_ms": client_options.METADATA_AGE_MS,
            "metrics_enabled": False,
            "kafka_client": self._net_client,
        }
        self._tokens = token_source(settings)
        if (sasl := settings.sasl) and self._tokens:
            provider = _TokenProvider(self._tokens, sasl.extensions)
            self._common |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": provider}
        elif sasl:
            self._common |= {
                "sasl_mechanism": sasl.mechanism,
                "sasl_plain_username": sasl.username,
                "sasl_plain_password": sasl.secret(),
            }

    def open(self, kind: Any, **own: Any) -> Any:
        """A connected KafkaAdminClient, KafkaConsumer or KafkaProducer."""
        config = {
            name: value for name, value in (self._common | own | self._user).items() if name in kind.DEFAULT_CONFIG
        }
        if "group_id" not in own:
            config.pop("group_instance_id", None)
        if self._tokens:
            self._tokens.current()  # the library would report a failure as a broker that does not answer
        with self.errors("connecting"):
            try:
                return kind(**config)
            except (errors.KafkaConfigurationError, ValueError, TypeError) as error:
                raise ConfigError(f"kafka.options: {self.redact(error)}") from None

    @contextmanager
    def errors(self, doing: str) -> Iterator[None]:
        try:
            yield
        except errors.KafkaError as error:
            message = f"Kafka failed while {doing}: {self.redact(error)}"
            if refusal := self.refusal(error):
                raise refusal from None
            if isinstance(error, errors.InvalidReplicationFactorError):
                raise TooFewBrokers(message) from None
            if isinstance(error, _REFUSALS):
                raise BrokerRefused(message) from None
            if isinstance(error, errors.KafkaTimeoutError | errors.KafkaConnectionError | errors.NodeNotReadyError):
                raise BrokerUnavailable(message) from None
            raise BrokerError(message) from None

    def refusal(self, error: BaseException) -> BrokerRefused | None:
        """The error as a refused login or certificate, if it is one."""
        if isinstance(error, (*_LOGIN_ERRORS, errors.IllegalSaslStateError)):
            return client_options.login_refused(self.settings, self.redact(error))
        if client_options.is_tls_refusal(str(error)):
            return client_options.tls_refused(self.settings, self.redact(error))
        return None

    def _net_client(self, **config: Any) -> Any:
        net = NetworkSelector(**config)
        return KafkaNetClient(net, _ExplainingManager(net, self, **config))


def _typed(name: str, value: Any) -> Any:
    """Options from the environment arrive as text."""
    if name not in _DEFAULTS:
        nearest = difflib.get_close_matches(name, _DEFAULTS, n=1)
        hint = f"; did you mean {nearest[0]}?" if nearest else ""
        raise ConfigError(f"kafka.options.{name} is not an option of kafka-python{hint}")
    default = _DEFAULTS[name]
    if isinstance(default, bool):
        return str(value).lower() in ("true", "yes", "on", "1")
    if isinstance(default, int | float) or name.endswith("_bytes"):
        try:
            return int(value)
        except (TypeError, ValueError):
            raise ConfigError(f"kafka.options.{name} must be a whole number") from None
    return value
