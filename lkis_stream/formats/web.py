"""Asks an HTTP API for JSON: Prometheus, or a Schema Registry."""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from typing import Any, NamedTuple
from urllib.parse import unquote, urlencode, urlsplit

import msgspec

from lkis_stream.errors import ConfigError, LkisError


class NoAnswer(LkisError):
    """The server cannot be reached, or broke off."""


class TooLarge(NoAnswer):
    pass


class Answer(NamedTuple):
    status: int
    document: dict[str, Any]  # empty unless the body is a JSON object


class Api:
    """Credentials may be part of the URL. They are in no message, and do not follow a redirect."""

    def __init__(
        self, url: str, timeout: float, most_bytes: int, login: str | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        """`login` is user:password."""
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not url.isascii():
                raise ValueError
        except ValueError:
            raise ConfigError("the server's address should be like http://host:port or https://host") from None
        in_url, _, host = parts.netloc.rpartition("@")
        self.url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
        self._login, self._timeout, self._most_bytes = login or unquote(in_url), timeout, most_bytes
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=tls))

    def get(self, path: str, **parameters: object) -> Answer:
        request = urllib.request.Request(f"{self.url}{path}{'?' * bool(parameters)}{urlencode(parameters)}")
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(self._login.encode()).decode()}")
        try:
            try:
                response = self._opener.open(request, timeout=self._timeout)
            except urllib.error.HTTPError as error:
                response = error
            with response:
                body = response.read(self._most_bytes + 1)
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise NoAnswer(f"no answer from {self.url}: {getattr(error, 'reason', None) or error}") from None
        if len(body) > self._most_bytes:
            raise TooLarge(f"{self.url} answers with more than {self._most_bytes >> 20} MiB")
        try:
            document = msgspec.json.decode(body)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
            document = None
        return Answer(response.status, document if isinstance(document, dict) else {})
