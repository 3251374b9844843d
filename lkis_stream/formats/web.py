"""Asks an HTTP API for JSON: Prometheus, Alertmanager or a Schema Registry."""

import base64
import http.client
import re
import ssl
import urllib.error
import urllib.request
from collections.abc import Mapping
from pathlib import Path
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


def read_secret(path: Path, setting: str) -> str:
    try:
        return path.read_text().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise ConfigError(f"{setting}: cannot read {path}: {getattr(error, 'strerror', 'it is not text')}") from None


def access_headers(token_file: Path | None, tenant: str | None) -> dict[str, str]:
    """For a hosted service's bearer token, and the tenant of Mimir or Cortex."""
    headers = {"X-Scope-OrgID": tenant} if tenant else {}
    if token_file:
        headers["Authorization"] = f"Bearer {read_secret(token_file, 'the token file').strip()}"
    if not all(re.fullmatch("[ -~]*[!-~]", value) for value in headers.values()):  # http.client would print it
        raise ConfigError("a token or a tenant should be one line of ASCII text")
    return headers


class _RedirectOnlyGet(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, req: urllib.request.Request, *rest: Any, **named: Any) -> urllib.request.Request | None:
        return super().redirect_request(req, *rest, **named) if req.data is None else None


class Api:
    """Credentials may be part of the URL. They are in no message, and do not follow a redirect."""

    def __init__(
        self,
        url: str,
        timeout: float,
        most_bytes: int,
        login: str | None = None,
        tls: ssl.SSLContext | None = None,
        headers: Mapping[str, str] | None = None,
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
        basic = base64.b64encode((login or unquote(in_url)).encode()).decode()
        self._headers = {**({"Authorization": f"Basic {basic}"} if basic else {}), **(headers or {})}
        self._timeout, self._most_bytes = timeout, most_bytes
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=tls), _RedirectOnlyGet)

    def get(self, path: str, **parameters: object) -> Answer:
        return self._ask(urllib.request.Request(f"{self.url}{path}{'?' * bool(parameters)}{urlencode(parameters)}"))

    def post(self, path: str, document: object) -> Answer:
        """A redirect is an answer: following it would turn the request into a GET, which succeeds."""
        body, headers = msgspec.json.encode(document), {"Content-Type": "application/json"}
        return self._ask(urllib.request.Request(f"{self.url}{path}", body, headers))

    def _ask(self, request: urllib.request.Request) -> Answer:
        for name, value in self._headers.items():
            request.add_unredirected_header(name, value)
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
