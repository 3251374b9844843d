"""Apprise and the real Alertmanager, with everything on loopback."""

import io
import json
import logging
import re
import socket
from pathlib import Path

import pytest
import yaml
from apprise.plugins import pagerduty, slack
from typer.testing import CliRunner

from bench.chaos.processes import wait_for
from devtools.certificates import issue_certificates
from devtools.kafka_cluster import free_ports
from devtools.receivers import alertmanager, mail_server, webhook
from lkis_stream.cli.main import build_app
from lkis_stream.errors import ConfigError
from lkis_stream.notify.courier import try_to_send
from lkis_stream.notify.messages import end_message, start_message
from lkis_stream.notify.receivers import receivers_of
from lkis_stream.service.config import load_client_config
from lkis_stream.service.notify_settings import NotifySettings
from tests.notify.rig import LINK, Desk, firing, incident, resolved

SECRET = "s3cr3tT0ken"
MARKUP = "<!channel> <at>Ann</at> @here *bold* [click](http://x.test) <b>\r\nBcc: x@x.test"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    look_up = socket.getaddrinfo

    def refuse_others(host, *rest, **named):
        if host != "127.0.0.1":
            raise socket.gaierror(f"{host} is not on loopback")
        return look_up(host, *rest, **named)

    monkeypatch.setattr(socket, "getaddrinfo", refuse_others)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def hook():
    with webhook() as server:
        yield server


@pytest.fixture
def log():
    """What reaches the process's log. caplog would also listen to loggers that do not propagate."""
    root, handler = logging.getLogger(), logging.StreamHandler(io.StringIO())
    level = root.level
    root.addHandler(handler)
    root.setLevel(logging.DEBUG)
    yield handler.stream
    root.setLevel(level)
    root.removeHandler(handler)


def receiver(url):
    return receivers_of(NotifySettings(urls=url))[0]


def messages(stream="pump", resolution="recovered", count=1):
    members = [incident(firing(f"{stream}{n or ''}", 1.7e9 + n, f"id{n}"), resolution) for n in range(count)]
    return start_message("id0", members, LINK), end_message("id0", members, LINK)


def test_a_webhook_gets_words_for_people_and_fields_for_programs(hook):
    for message in messages(MARKUP, "new_normal", count=2):
        receiver(f"json://{hook.address}/path?:team=ops").send(message)
    start, end = hook.received
    assert "<!channel> <at>Ann</at> @here *bold*" in start["message"]
    assert start["message"].endswith(f"{LINK}/incidents/id0\nid: id0")
    fields = "id", "incidents", "team", "status", "resolution", "type"
    assert [start.get(name) for name in fields] == ["id0", "id0,id1", "ops", "firing", None, "failure"]
    assert [end.get(name) for name in fields] == ["id0", "id0,id1", "ops", "resolved", "new_normal", "warning"]


def test_mail_keeps_names_as_text():
    with mail_server() as server:
        receiver(f"mailto://{server.address}?from=lkis@x.test&to=ann@x.test").send(messages(MARKUP)[0])
    (mail,) = server.received
    assert mail["Subject"].startswith("<!channel>") and mail["Bcc"] is None
    assert "cpu: 97.5, expected 20.1 (spike)" in mail.get_body(("plain",)).get_content()
    assert "<b>" not in "".join(part.get_content() for part in mail.walk() if part.get_content_subtype() == "html")


def test_slack_and_teams_get_no_mention_and_no_markup_and_keep_the_link(monkeypatch, tmp_path):
    certificates = issue_certificates(tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificates.ca))
    with webhook(certificates.broker) as hook:
        monkeypatch.setattr(slack.NotifySlack, "webhook_url", f"https://{hook.address}")
        for url in ("slack://T000/B000/XXXX", f"workflows://{hook.address}/abc/def"):
            for count in (1, 200):
                receiver(url).send(messages(MARKUP, count=count)[0])
    texts = [json.dumps(document, ensure_ascii=False) for document in hook.received]
    assert len(texts) == 4
    for text in texts:
        assert "bold" in text and f"{LINK}/incidents/id0" in text
        assert not re.search(r"<!|&lt;|<at>|@here|\*bold|\[click|http://x|github", text)
    assert len(hook.received[-1]["attachments"][0]["content"]["body"][-1]["text"]) <= 1000


@pytest.mark.parametrize(
    ("resolution", "action"),
    [("recovered", "resolve"), ("superseded", "resolve"), ("dismissed", "resolve"), ("new_normal", "trigger")],
)
def test_pagerduty_resolves_by_id_unless_the_fault_may_go_on_unwatched(hook, monkeypatch, resolution, action):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", f"http://{hook.address}")
    for message in messages("a-long-name-of-a-host-", resolution, count=100):
        receiver("pagerduty://routing@key?dedup=theirs").send(message)
    assert [(each["event_action"], each["dedup_key"]) for each in hook.received] == [
        ("trigger", "id0"),
        (action, "id0"),
    ]
    assert hook.received[0]["links"] == [{"href": f"{LINK}/incidents/id0"}]
    assert len(hook.received[0]["payload"]["summary"]) <= 1024


def test_a_failure_says_why_and_shows_no_secret(hook, log):
    hook.status, closed = 401, f"127.0.0.1:{free_ports(1)[0]}"
    places = [f"ann:{SECRET}@{address}/{SECRET}" for address in (hook.address, closed)]
    settings = NotifySettings(urls=[f"json://{at}" for at in places], alertmanager=[f"http://{at}" for at in places])
    receivers = receivers_of(settings)
    problems = [try_to_send(each, messages()[0]) for each in receivers]
    assert problems == ["it answered with status 401", "it cannot be reached"] * 2
    assert SECRET not in f"{log.getvalue()} {settings!r} {[(each.name, each.key) for each in receivers]}"
    hook.status = 302
    assert try_to_send(receivers[2], messages()[0]) == "it answered with status 302"


def test_a_failure_to_connect_says_what_to_mend(hook, tmp_path):
    hook.is_free.clear()
    with webhook(issue_certificates(tmp_path).broker) as secure:
        urls = [f"json://{hook.address}/?rto=0.05", "json://nowhere.test/", f"jsons://{secure.address}/"]
        receivers = receivers_of(NotifySettings(urls=urls, alertmanager=f"https://{secure.address}"))
        problems = [try_to_send(each, messages("error=418")[0]) for each in receivers]
    hook.is_free.set()
    assert problems == [
        "it does not answer in time",
        "its host name is not known",
        *["its certificate is not trusted"] * 2,
    ]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (f"urls: [json://a, 'slak://{SECRET}']", "entry 2 of notify.urls is not a URL"),
        (f"urls: https://hooks.test/{SECRET}", "jsons://HOST/PATH"),
        (f"urls: [{{slack://{SECRET}: x}}]", "notify.urls.0"),
        (f"slack://{SECRET}: x", "unknown key"),
        (f"alertmanager: 'ftp://a:{SECRET}@b'", "notify.alertmanager"),
        ("urls_file: urls.txt", r"line 3 of .*urls\.txt"),
        (f"urls_file: slack://{SECRET}", "a URL goes into notify.urls"),
        ("urls_file: missing.txt", "cannot read"),
        ("min_score: 2", "nobody to notify"),
    ],
)
def test_a_bad_setting_names_its_place_and_shows_no_secret(tmp_path, log, section, message):
    (tmp_path / "urls.txt").write_text(f"# the team\njson://a\n{SECRET}\n")
    (tmp_path / "serve.yaml").write_text(f"notify:\n  {section}\n")
    with pytest.raises(ConfigError, match=message) as error:
        receivers_of(load_client_config(tmp_path / "serve.yaml").notify)
    assert SECRET not in f"{error.value} {log.getvalue()}"


def test_the_command_sends_a_test_message_to_each_receiver(hook, monkeypatch):
    monkeypatch.setenv("LKIS_NOTIFY__URLS", f"json://127.0.0.1:{free_ports(1)[0]}/ json://{hook.address}/")
    result = CliRunner().invoke(build_app(), ["notify-test"])
    assert result.stdout == "JSON (URL 1): not sent, as it cannot be reached\nJSON (URL 2): sent\n"
    assert str(result.exception) == "1 receiver did not take the message"
    assert hook.received[0]["title"] == "A test of lkis-stream"


def test_alertmanager_pages_once_for_a_brief_fault_of_many_streams_and_hears_how_it_ended(hook, tmp_path):
    shipped = Path(__file__).parents[2] / "deploy/prometheus/alertmanager.yml"
    config = yaml.safe_load(shipped.read_text().replace("127.0.0.1:5001", hook.address))
    for route in config["route"]["routes"]:
        route |= {"group_wait": "500ms", "group_interval": "200ms"}
    with alertmanager(config, tmp_path) as url:
        desk = Desk(alertmanager=url)
        desk.start(*receivers_of(desk.config.notify))
        alarms = [firing(f"{MARKUP} {number}", desk.now - 600, f"id{number:02}") for number in range(60)]
        desk.publish(*alarms, *(resolved(alarm, desk.now, "muted") for alarm in alarms))
        desk.wait(30 + 40)
        wait_for(lambda: hook.received, "a page")
        (page,) = hook.received
        assert (page["status"], len(page["alerts"]), page["commonLabels"]["fault"]) == ("firing", 60, "id00")
        assert {alert["labels"]["stream"] for alert in page["alerts"]} == {alarm["stream"] for alarm in alarms}
        assert page["commonAnnotations"]["description"] == "cpu: 97.5, expected 20.1 (spike)"
        desk.wait(10)
        wait_for(lambda: hook.received[-1]["status"] == "resolved", "its end")
        assert hook.received[-1]["commonAnnotations"]["resolution"] == "muted"


def test_an_alertmanager_that_has_forgotten_is_reminded_also_by_a_notifier_that_has_restarted(hook):
    desk = Desk(alertmanager=f"http://{hook.address}")
    desk.start(*receivers_of(desk.config.notify)).publish(firing("a", desk.now), short := firing("b", desk.now))
    desk.wait(30).publish(resolved(short, desk.now))
    desk.wait(60).start(*receivers_of(desk.config.notify))
    assert [["resolution" in alert["annotations"] for alert in post] for post in hook.received] == [
        [False, False],
        [False, True],
        [False, True],
    ]
    assert len({json.dumps([alert["labels"] for alert in post]) for post in hook.received}) == 1
