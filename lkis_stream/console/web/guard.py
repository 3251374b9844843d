"""Decides who may ask. It keeps out other machines without the token, and other sites' pages in any case."""

import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from lkis_stream.errors import ConfigError
from lkis_stream.formats.web import read_secret
from lkis_stream.service.settings import ConsoleSettings

_SHORTEST_TOKEN = 8
_PROBES = "/healthz", "/metrics"  # they name no stream
_SIGN_IN = "/api/session"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_token(settings: ConsoleSettings) -> str | None:
    """Raises ConfigError where the console must not start."""
    if settings.token_file is None:
        if not is_loopback(settings.host):
            raise ConfigError(
                f"console.host is {settings.host!r}, where others could read the console and answer incidents. "
                "Put a token into a file, as with `openssl rand -hex 16 > token`, and set console.token_file."
            )
        return None
    token = read_secret(settings.token_file, "console.token_file").strip()
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise ConfigError(
            f"console.token_file: {settings.token_file} needs one line of {_SHORTEST_TOKEN} or more ASCII characters"
        )
    return token


class Access:
    def __init__(self, settings: ConsoleSettings) -> None:
        self._token, self._public = read_token(settings), urlsplit((settings.url or "").lower())
        # A browser sends a host's cookies to all of its ports, so this one does not give the token away.
        self.session = hmac.new((self._token or "").encode(), b"session", hashlib.sha256).hexdigest()
        self.cookie = f"lkis_console_{self.session[:8]}"

    def is_token(self, given: str) -> bool:
        return self._token is not None and _same(given, self._token)

    def admits(self, request: Request) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        has_token = scheme.lower() == "bearer" and self.is_token(given.strip())
        return self._token is None or has_token or _same(request.cookies.get(self.cookie, ""), self.session)

    def refusal(self, request: Request) -> tuple[int, str] | None:
        path, host = request.scope["path"], request.headers.get("host", "").lower()
        if path in _PROBES:
            return None
        # Another site can make its own name lead here. It still lacks the token, if there is one.
        if self._token is None and not self._is_own_name(host):
            return 421, "this console does not answer to that name; if it is its own, set console.url"
        if request.method not in ("GET", "HEAD"):
            origin = request.headers.get("origin", f"//{host}").lower().partition("//")[2]
            is_foreign = request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
            if is_foreign or not origin or origin not in (host, self._public.netloc):
                return 403, "another site's page may not act here"
            # No form can send this type, and a script must first ask for a leave that is never given.
            if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
                return 415, "send JSON, with Content-Type: application/json"
        if path.startswith("/api/") and path != _SIGN_IN and not self.admits(request):
            return 401, "this console needs its token, as in: Authorization: Bearer TOKEN"
        return None

    def _is_own_name(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name == self._public.hostname


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers["Cache-Control"] = "no-cache" if scope["path"].startswith("/assets/") else "no-store"
            await send(message)

        refusal = self._access.refusal(Request(scope))
        app = JSONResponse({"error": refusal[1]}, refusal[0]) if refusal else self._app
        await app(scope, receive, send_with_headers)


def _same(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())
