"""Bearer tokens for SASL, for both clients: from an OAuth token endpoint, or signed for Amazon MSK."""

import base64
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from functools import partial
from http.client import HTTPException
from typing import NamedTuple

import msgspec

from lkis_stream.errors import ConfigError
from lkis_stream.kafka.errors import BrokerError, BrokerRefused, BrokerUnavailable
from lkis_stream.kafka.settings import KafkaSettings, SaslSettings

_MOST_BYTES = 1 << 20
_TRY_AGAIN = (408, 429)


class Token(NamedTuple):
    value: str
    expires_at: float  # seconds since the epoch


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 300  # the standard lets an endpoint leave it out


class Tokens:
    """Shares one token among all connections, and renews it half way through its life."""

    def __init__(self, fetch: Callable[[], Token]) -> None:
        self._fetch, self._lock = fetch, threading.Lock()
        self._token, self._renew_at = Token("", 0.0), 0.0

    def current(self) -> Token:
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token = self._fetch()
                except BrokerError:
                    if time.time() >= self._token.expires_at:
                        raise
                self._renew_at = (now + self._token.expires_at) / 2
            return self._token


def token_source(settings: KafkaSettings) -> Tokens | None:
    """None unless the mechanism uses tokens."""
    sasl = settings.sasl
    if sasl and sasl.mechanism == "OAUTHBEARER":
        return Tokens(partial(_client_credentials, sasl, sasl.secret() or "", settings.request_timeout))
    if sasl and sasl.mechanism == "AWS_MSK_IAM":
        return Tokens(_msk_signer(str(sasl.region)))
    return None


def _client_credentials(sasl: SaslSettings, secret: str, timeout: float) -> Token:
    """RFC 6749, section 4.4."""
    form = {"grant_type": "client_credentials", **({"scope": sasl.scope} if sasl.scope else {})}
    request = urllib.request.Request(str(sasl.token_url), urllib.parse.urlencode(form).encode())
    login = ":".join(urllib.parse.quote_plus(part) for part in (sasl.username or "", secret))
    request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login.encode()).decode()}")
    endpoint, asked_at = f"the token endpoint {sasl.token_url}", time.time()
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            grant = msgspec.json.decode(response.read(_MOST_BYTES), type=_Grant, strict=False)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code >= 500 or error.code in _TRY_AGAIN:
            raise BrokerUnavailable(f"{endpoint} answered with status {error.code}") from None
        raise BrokerRefused(
            f"{endpoint} refused client {sasl.username!r} with status {error.code}: "
            "check token_url, username, password and scope in kafka.sasl"
        ) from None
    except (OSError, HTTPException) as error:
        raise BrokerUnavailable(f"{endpoint} did not answer: {error}") from None
    except msgspec.DecodeError:
        raise BrokerRefused(f"{endpoint} sent no access token: check kafka.sasl.token_url") from None
    return Token(grant.access_token, asked_at + grant.expires_in)


def _msk_signer(region: str) -> Callable[[], Token]:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        from botocore.exceptions import BotoCoreError, ClientError
    except ModuleNotFoundError:
        message = "kafka.sasl.mechanism is AWS_MSK_IAM, which needs: pip install aws-msk-iam-sasl-signer-python"
        raise ConfigError(message) from None

    def sign() -> Token:
        try:
            value, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
        except (AttributeError, ValueError):  # how the signer fails on absent and on empty credentials
            raise BrokerUnavailable("AWS_MSK_IAM found no AWS credentials in the environment, files or role") from None
        except (BotoCoreError, ClientError) as error:
            raise BrokerUnavailable(f"AWS_MSK_IAM could not load AWS credentials: {error}") from None
        return Token(value, expires_ms / 1000)

    return sign
