"""A stand-in for an OAuth token endpoint, on loopback. Its tokens are unsigned, which the test broker accepts."""

import base64
import json
import threading
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self


def _encoded(part: dict[str, Any]) -> str:
    return base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=")


class TokenEndpoint(ThreadingHTTPServer):
    """Grants client credentials to one client. Set `status` to answer with an error."""

    def __init__(self, client: str, secret: str, lifetime: float = 300) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.client, self.secret, self.lifetime, self.status = client, secret, lifetime, 200
        self.url = f"http://127.0.0.1:{self.server_address[1]}/token"
        self.forms: list[dict[str, str]] = []
        self.tokens: list[str] = []

    def grant(self) -> dict[str, Any]:
        claims = {"sub": self.client, "iat": time.time() - 1, "exp": time.time() + self.lifetime}
        self.tokens.append(f"{_encoded({'alg': 'none'})}.{_encoded(claims)}.")
        return {"access_token": self.tokens[-1], "token_type": "Bearer", "expires_in": self.lifetime}

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: TokenEndpoint

    def do_POST(self) -> None:
        form = dict(urllib.parse.parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self.server.forms.append(form)
        login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode().split(":")
        known = list(map(urllib.parse.unquote_plus, login)) == [self.server.client, self.server.secret]
        status = self.server.status if known and form.get("grant_type") == "client_credentials" else 401
        body = json.dumps(self.server.grant() if status == 200 else {"error": "invalid_client"}).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A test's output stays its own."""
