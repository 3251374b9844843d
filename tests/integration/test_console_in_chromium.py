"""The console's pages in a browser, with a daemon on a broker in memory behind them."""

import contextlib
import http.server
import random
import re
import threading
from urllib.parse import urlencode

import pytest

from bench.chaos.workload import payload
from bench.fake_kafka import FakeKafka
from tests.console.rig import Console, alarm, publish, settle, with_near_miss
from tests.service.conftest import site
from tests.service.rig import MID_INCIDENT, Site, model, signal

__all__ = ["site"]
playwright = pytest.importorskip("playwright.sync_api", reason="pip install playwright")
playwright.expect.set_options(timeout=20_000)
expect = playwright.expect

NAME = "</script><img src=x onerror=alert(1)> a/b#c&d=%41 \"'泵"
LONG = "long" * 80
PHONE = {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark"}


@contextlib.contextmanager
def opened(browser, console, path="/", **options):
    """An error in a script, a dialog, a breach of the page's policy or a request to another place fails the test."""
    with browser.new_context(base_url=console.address, **options) as context:
        page, trouble = context.new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "console", lambda message: "Content Security Policy" not in message.text or trouble.append(message.text)
        )
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(console.address) or trouble.append(request.url))
        page.goto(path)
        yield page
        assert trouble == []


def hurry(page):
    """Spares the wait for the page's next look."""
    page.evaluate("dispatchEvent(new Event('refresh'))")


def send(site, stream, rows, names=("c0", "c1")):
    values = with_near_miss()
    site.send_raw(stream, [payload(row, values[row], list(names)) for row in rows])


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A console on streams and a channel with awkward names. Four incidents began together, and one has ended."""
    site, names = Site(FakeKafka(random.Random(0)), "test", tmp_path_factory.mktemp("fleet")), (NAME, "c1")
    model(0, names).save(site.model_path)
    with contextlib.closing(site.stack):
        for stream, rows in ((NAME, MID_INCIDENT), (LONG, MID_INCIDENT), ("pump", MID_INCIDENT), ("fan", 360)):
            send(site, stream, range(rows), names)
        console = Console(site)
        yield settle(site, site.start(scores={"horizon": 5}).catch_up(), console)


@pytest.mark.parametrize("options", [{}, PHONE], ids=["desktop", "phone"])
def test_every_page_fits_and_names_stay_text(browser, fleet, options):
    incident = fleet.incidents(urlencode({"stream": NAME}))[0]
    paths = (
        "/",
        f"/incidents/{incident['id']}",
        "/streams",
        f"/streams?{urlencode({'name': NAME})}",
        "/history",
        "/week",
    )
    with opened(browser, fleet, **options) as page:
        for path in paths:
            page.goto(path)
            expect(page.locator("main")).to_contain_text(NAME)
            assert page.locator("main img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), path


def test_from_now_to_an_incidents_charts_by_keyboard(browser, fleet):
    with opened(browser, fleet) as page:
        expect(page.locator("h1")).to_have_text("3 incidents are firing")
        expect(page.locator(".entry")).to_contain_text(["3 streams in alarm together"])
        expect(page.locator(".entry > p")).to_contain_text(f"None was ahead of all others, and they share {NAME}")
        for _ in range(13):
            page.keyboard.press("Tab")
        assert page.evaluate("getComputedStyle(document.activeElement).outlineStyle") == "solid"
        page.keyboard.press("Enter")
        expect(page.locator("#charts figcaption b")).to_have_text([NAME, "Score", "|φ|"])
        assert page.title() == f"(3) Incident on {NAME} · lkis-stream"
        box = page.locator(".u-over").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] - 1, box["y"] + 20)
        expect(page.locator("#charts output").first).to_contain_text(
            f"22:16:04: {signal()[MID_INCIDENT - 1, 0]:.5}, expected"
        )


def test_a_group_is_answered_with_one_click(browser, fleet):
    with opened(browser, fleet) as page:
        page.click(".entry h2 a")
        page.click("text=Confirm all")
        expect(page.locator(".orders li")).to_contain_text(["Confirmed this incident", "Confirmed 4 of them"])
        page.click("text=Undo all")
        expect(page.locator(".effect")).to_have_text(["Undone"])


def test_a_stream_is_found_and_shows_its_forecast_and_its_near_miss(browser, fleet):
    with opened(browser, fleet, "/streams") as page:
        expect(page.locator("tbody tr")).to_have_count(4)
        page.keyboard.type("/nothing")
        expect(page.locator(".empty h2")).to_have_text("No stream matches")
        page.fill("input[type=search]", "FA")
        expect(page.locator("tbody tr")).to_have_count(1)
        page.click("tbody a")
        expect(page.locator(".keys .key")).to_have_text(["observed", "expected", "forecast", "near miss"])
        expect(page.locator("section:has(h2:text('Near misses')) tbody tr")).to_contain_text(["c1 was"])
        box = page.locator(".u-over").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] - 1, box["y"] + 20)
        expect(page.locator("#charts output").first).to_contain_text("22:19:24: forecast")
        page.click(".chip >> text='c1'")
        expect(page.locator("#charts figcaption b")).to_have_text([NAME, "Score", "|φ|"])


def test_the_history_is_filtered_downloaded_and_printed(browser, fleet):
    with opened(browser, fleet, "/history") as page:
        page.get_by_label("Stream", exact=True).fill("fan")
        page.get_by_label("To", exact=True).fill("2023-11-14")
        expect(page.locator("tbody tr")).to_contain_text(["Recovered"])
        expect(page.locator("tbody tr")).to_have_count(1)
        expect(page.locator("a[download]")).to_have_attribute("href", re.compile("(?=.*search=fan).*to=2023-11-15"))
        with page.expect_download() as download:
            page.click("text=Download CSV")
        assert [line.split(",")[1] for line in download.value.path().read_text().splitlines()] == ["stream", "fan"]
        page.click("nav >> text=Week")
        expect(page.locator("h1")).to_have_text("13 Nov to 19 Nov 2023")
        page.emulate_media(media="print")
        assert not page.is_visible("header nav") and not page.is_visible("text=Print") and page.is_visible(".days")


def test_the_page_updates_by_itself_and_an_answer_takes_effect_and_is_undone(browser, site):
    console = Console(site).catch_up()
    with opened(browser, console) as page:
        expect(page.locator("h1")).to_have_text("Nothing is watched yet")
        send(site, "pump", range(100))
        settle(site, daemon := site.start().catch_up(), console)
        expect(page.locator("h1")).to_have_text("All is calm")

        send(site, "pump", range(100, MID_INCIDENT))
        settle(site, daemon, console)
        hurry(page)
        page.click(".entry h2 a")
        page.get_by_role("button", name="Dismiss").press("Enter")
        expect(page.locator(".effect")).to_have_text("Waiting for the daemon")
        assert page.evaluate("document.activeElement.textContent") == "Dismiss"
        settle(site, daemon, console)
        hurry(page)
        expect(page.locator(".effect, .title .pill")).to_have_text(["Dismissed", "In effect"])
        page.click("text=Undo")
        expect(page.locator(".effect")).to_have_text("Undoing")
        settle(site, daemon, console)
        hurry(page)
        expect(page.locator(".effect")).to_have_text("Undone")

        page.click("h1 a")
        for label in ("Mute", "Accept", "This was a fault", "Mute channel"):
            with page.expect_response("**/api/orders") as answer:
                page.get_by_role("button", name=label, exact=True).first.click()
            assert answer.value.status == 201
            expect(page.locator("[aria-busy]")).to_have_count(0)
        expect(page.locator(".effect")).to_have_text(["Undone", *["Waiting for the daemon"] * 3, "In effect"])
        site.client.leaderless.add(site.topics.control)
        page.locator("button:text-is('Undo')").first.click()
        expect(page.get_by_role("alert")).to_contain_text("That did not work. The leaders of partitions")


def test_a_page_that_is_cut_off_stops_saying_that_all_is_calm(browser, site):
    send(site, "pump", range(20))
    console = settle(site, site.start().catch_up(), Console(site))
    with opened(browser, console, "/incidents/late") as page:
        expect(page.locator(".empty h2")).to_have_text("There is no such incident")
        publish(site, alarm("late", status="resolved", started_at=None))
        console.catch_up()
        hurry(page)
        expect(page.locator("main")).to_contain_text("There is no chart")
        page.goto("/")
        for is_offline, headline in ((False, "All is calm"), (True, "It is not known"), (False, "All is calm")):
            page.context.set_offline(is_offline)
            hurry(page)
            expect(page.locator("h1")).to_contain_text(headline)
            expect(page.locator(".notice.error")).to_have_count(int(is_offline))


def test_the_token_is_asked_for_once_and_another_sites_page_cannot_act(browser, site, tmp_path):
    (tmp_path / "token").write_text("a-long-secret")
    send(site, "pump", range(3))
    console = settle(site, site.start().catch_up(), Console(site, token_file=tmp_path / "token"))
    with opened(browser, console, "/streams") as page:
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That is not this console's token.")
        page.get_by_label("Token").fill("a-long-secret")
        page.keyboard.press("Enter")
        expect(page.locator("tbody")).to_contain_text("pump")

        # Another port of the same host is the hardest case, since the browser sends the cookie along.
        with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as other_site:
            threading.Thread(target=other_site.handle_request, daemon=True).start()
            (other := page.context.new_page()).goto(f"http://127.0.0.1:{other_site.server_port}/")
        attempts = """(address) => Promise.allSettled([
            fetch(address + "/api/orders", { method: "POST", credentials: "include", mode: "no-cors", body }),
            fetch(address + "/api/orders", { method: "POST", credentials: "include", headers, body }),
            fetch(address + "/api/streams", { credentials: "include" }),
        ]).then((outcomes) => outcomes.map((each) => each.status))"""
        given = (
            """const body = '{"verb": "mute", "stream": "pump"}', headers = { "Content-Type": "application/json" }"""
        )
        other.add_script_tag(content=given)
        assert other.evaluate(attempts, console.address) == ["rejected"] * 3
        assert site.records("control") == []
        page.reload()
        expect(page.locator("tbody")).to_contain_text("pump")
