"""Who may use the console."""

import pytest
from typer.testing import CliRunner

from lkis_stream.cli.main import build_app
from lkis_stream.console.process import listen
from lkis_stream.console.web.guard import read_token
from lkis_stream.errors import ConfigError
from lkis_stream.service.settings import ConsoleSettings
from tests.console.rig import Console, request

TOKEN = "a-long-secret"
MUTE = {"verb": "mute", "stream": "pump"}


@pytest.fixture
def token_file(tmp_path):
    (path := tmp_path / "token").write_text(f"{TOKEN}\n")
    return path


@pytest.fixture
def scored(site):
    site.send("pump", range(3))
    site.start().catch_up()
    return site


def test_any_address_but_loopback_needs_a_token(token_file):
    assert [read_token(ConsoleSettings(host=host)) for host in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    for host in ("0.0.0.0", "::", "192.0.2.7", "localhost.example"):
        with pytest.raises(ConfigError, match=r"set console\.token_file"):
            read_token(ConsoleSettings(host=host))
        assert read_token(ConsoleSettings(host=host, token_file=token_file)) == TOKEN


@pytest.mark.parametrize("content", [None, b"", b"short", b"two lines\nof secret", b"\xff" * 20])
def test_an_unusable_token_is_refused_and_not_repeated(tmp_path, content):
    if content is not None:
        (tmp_path / "token").write_bytes(content)
    with pytest.raises(ConfigError, match=r"^console.token_file: ") as raised:
        read_token(ConsoleSettings(token_file=tmp_path / "token"))
    assert "secret" not in str(raised.value) and "short" not in str(raised.value).replace(str(tmp_path), "")


def test_serve_refuses_at_once_what_its_console_would(site, monkeypatch):
    monkeypatch.setenv("LKIS_CONSOLE__HOST", "0.0.0.0")
    monkeypatch.setattr("lkis_stream.service.monitoring.logs.configure_logging", lambda settings: None)
    result = CliRunner().invoke(build_app(), ["serve", "--model", str(site.model_path), "--console", "--check"])
    assert isinstance(result.exception, ConfigError) and "console.token_file" in str(result.exception)


def test_a_port_in_use_is_explained():
    with listen("127.0.0.1", 0) as taken, pytest.raises(ConfigError, match=r"in use\. Choose .* console\.port"):
        listen("127.0.0.1", taken.getsockname()[1])


def test_with_a_token_nothing_is_told_or_done_without_it(scored, token_file):
    console = Console(scored, token_file=token_file).catch_up()
    paths = "now", "incidents", "incidents.csv", "incidents/x", "streams", "stream?name=pump", "week", "session/../now"
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer ü"}, {"Cookie": f"x={TOKEN}"}):
        assert {console.ask(f"/api/{path}", headers=headers)[0] for path in paths} == {401}
        assert console.ask("/api/orders", "POST", MUTE, headers)[0] == 401
    assert (
        console.ask(f"/api/streams?token={TOKEN}")[0] == console.ask("/api/session", "POST", {"token": "x"})[0] == 401
    )
    assert [request(console.address + path)[0] for path in ("/", "/healthz", "/metrics")] == [401, 200, 200]
    assert scored.records("control") == []

    cookie = request(console.address + "/api/session", "POST", {"token": TOKEN})[1]["Set-Cookie"]
    assert "HttpOnly" in cookie and TOKEN not in cookie
    for headers in ({"Authorization": f"Bearer {TOKEN}"}, {"Cookie": cookie.partition(";")[0], "Host": "ops.example"}):
        assert console.ask("/api/streams", headers=headers)[1]["total"] == 1


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 421),
        ({"Host": "["}, 421),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000", "Sec-Fetch-Site": "same-origin"}, 201),
        ({"Host": "ops.example", "Origin": "https://ops.example"}, 201),
        ({"Origin": "https://ops.example"}, 201),
    ],
)
def test_only_its_own_page_may_act(scored, headers, status):
    console = Console(scored, url="https://ops.example/").catch_up()
    assert console.ask("/api/orders", "POST", MUTE, headers)[0] == status
    assert len(scored.records("control")) == (status == 201)
    assert console.ask("/api/streams", headers=headers)[0] == (421 if status == 421 else 200)


def test_it_gives_out_nothing_but_its_own_files_and_lets_nothing_else_in(console):
    status, headers, _ = request(console.address + "/assets/report/charts.js")
    assert status == 200 and "javascript" in headers["Content-Type"]
    policy = request(console.address + "/")[1]["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
    assert {request(f"{console.address}/assets/{path}")[0] for path in ("../answers.py", "%2e%2e/answers.py")} == {404}
    assert console.ask("/api/orders", "POST", b" " * 40_000)[0] == 413
    assert console.ask("/api/orders")[0] == 405
