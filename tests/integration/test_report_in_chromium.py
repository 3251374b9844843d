import contextlib
from dataclasses import replace

import numpy as np
import pytest

from lkis_stream.report import Report
from tests import made_up

DRAWN_HIGHS = "view.charts[1].plot.data[3]"
DRAWN_LOWS = "view.charts[1].plot.data[4]"


@contextlib.contextmanager
def opened(browser, report, path):
    """The page, offline. Any error, dialog or request of its own fails the test."""
    report.write(path)
    with browser.new_context(offline=True, viewport={"width": 1400, "height": 900}) as context:
        page, trouble = context.new_page(), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: message.type != "error" or trouble.append(message.text))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("canvas")
        yield page
        assert trouble == []


def test_a_million_rows_keep_their_spikes_and_zoom_to_single_rows(browser, tmp_path):
    rows = 1_000_000
    values = 20 + np.random.default_rng(0).normal(size=(rows, 1))
    score = np.full(rows, 0.3)
    values[123_457], values[654_321], score[654_321] = -300, 500, 42
    report = Report(made_up.model(), "big")
    made_up.backtest(report, "pump", score, values, times=1.7e9 + np.arange(rows))
    with opened(browser, report, tmp_path / "big.html") as page:
        assert (tmp_path / "big.html").stat().st_size < 8e6
        highs = page.evaluate(DRAWN_HIGHS)
        assert len(highs) < 1400
        assert (max(highs), min(page.evaluate(DRAWN_LOWS))) == pytest.approx((500, -300))
        assert max(page.evaluate("view.charts[0].plot.data[1]")) == 42

        box = page.locator(".u-over").nth(1).bounding_box()
        page.mouse.move(box["x"] + box["width"] * 0.1, box["y"] + 30)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.2, box["y"] + 30, steps=3)
        page.mouse.up()
        for chart in page.evaluate("view.charts.map(({ plot }) => [plot.scales.x.min, plot.scales.x.max])"):
            assert np.array(chart) - 1.7e9 == pytest.approx([100_000, 200_000], abs=3000)
        page.mouse.dblclick(box["x"] + 50, box["y"] + 30)
        assert page.evaluate("view.range") == [1.7e9, 1.7e9 + rows - 1]

        page.click("#incidents tbody tr")
        page.wait_for_selector("tr.chosen")
        assert page.evaluate(DRAWN_HIGHS)[:100] == pytest.approx(values[654_261:654_361, 0], abs=1e-3)
        assert "merged" not in page.inner_text("#range")


def test_incidents_are_shaded_and_choosing_one_shows_its_stream_and_channel(browser, tmp_path):
    channels = ["a", "b", "c", "d", "e"]
    report = Report(made_up.model(channels), "fleet")
    for stream, peak, channel in (("north", 3, "e"), ("south", 5, "d")):
        score = np.where(np.arange(400) // 100 == 1, peak, 0.1)
        made_up.backtest(report, stream, score, np.full((400, 5), 20.0), channel=channel)
    with opened(browser, report, tmp_path / "fleet.html") as page:
        opacity = """(row) => {
            const plot = view.charts[0].plot;
            return plot.ctx.getImageData(plot.valToPos(row, "x", true), plot.valToPos(3, "y", true), 1, 1).data[3];
        }"""
        assert page.evaluate(opacity, 125) > 0 == page.evaluate(opacity, 325)
        assert page.locator("#spectrum .mode").count() == 3
        page.click("text=Peak >> nth=-1")
        assert page.locator("#incidents td:first-child b").all_inner_texts() == ["south", "north"]
        page.click("#incidents tbody tr:has-text('north')")
        page.wait_for_selector("tr.chosen")
        page.click("#channels button:text-is('a')")
        assert page.locator("#charts figcaption b").all_inner_texts() == ["Score", "e", "b", "|φ|"]
        assert page.input_value("#stream").startswith("north")


def test_an_outage_breaks_the_line_and_a_lone_value_gets_a_dot(browser, tmp_path):
    values = np.full((200, 1), 20.0)
    values[20:60], values[40] = np.nan, 35
    report = Report(made_up.model(), "gaps")
    times = 1.7e9 + np.arange(200) + 100 * (np.arange(200) >= 100)
    made_up.backtest(report, "pump", np.full(200, 0.1), values, times=times)
    with opened(browser, report, tmp_path / "gaps.html") as page:
        assert page.evaluate(DRAWN_HIGHS)[99:102] == [20, None, 20]
        blue = """() => {
            const plot = view.charts[1].plot;
            const [x, y] = [plot.valToPos(1.7e9 + 40, "x", true), plot.valToPos(35, "y", true)];
            const [red, , blue] = plot.ctx.getImageData(x, y, 1, 1).data;
            return blue - red;
        }"""
        assert page.evaluate(blue) > 50


def test_bands_endings_and_high_scores_are_drawn_and_summaries_stay_text(browser, tmp_path):
    summary, width = "<img src=x onerror=alert(1)> $data is stuck.", np.linspace(1, 5, 400)[:, None]
    batch = made_up.every_ending(summary)
    batch = replace(batch, band=replace(batch.band, factors=np.stack([width, width], axis=1)))
    report = Report(made_up.model(), "endings")
    report.add("pump", None, np.full((400, 1), 20.0), batch)
    with opened(browser, report, tmp_path / "endings.html") as page:
        assert page.evaluate("view.charts[1].plot.data[1]") == pytest.approx(20 + 2 * width[:, 0])
        assert page.evaluate("view.charts[1].plot.data[2]") == pytest.approx(20 - width[:, 0])
        assert page.evaluate("[view.ending.indexOf(ENDING.superseded), view.ending.indexOf(2)]") == [100, 200]
        green = """(row) => view.charts.map(({ plot }) => {
            const x = Math.round(plot.valToPos(row, "x", true));
            const [red, green, blue, alpha] = plot.ctx.getImageData(x, plot.bbox.top + 1, 1, 1).data;
            return alpha > 200 && green > red + 50 && green > blue + 30;
        })"""
        assert (page.evaluate(green, 200), page.evaluate(green, 310)) == ([True] * 3, [False] * 3)
        assert page.evaluate("view.charts[0].plot.axes[1]._values") == ["0", "1", "10", "100"]
        zero, threshold = page.evaluate("[0, 1].map((score) => view.charts[0].plot.valToPos(score, 'y'))")
        assert zero - threshold > 15
        assert summary in page.text_content("#headline") and summary in page.text_content("#incidents")
        assert page.locator("img").count() == 0


def test_names_stay_text(browser, tmp_path):
    name = "</script><!--<img src=x onerror=alert(1)> $data \"'&amp; 泵"
    report = Report(made_up.model([name, "b"]), name)
    for stream in (name, "other"):
        made_up.backtest(report, stream, np.array([0.1, 2, 0.1]), np.ones((3, 2)), channel=name)
    with opened(browser, report, tmp_path / "names.html") as page:
        for place in ("h1", "#headline", "#stream", "#charts", "#channels", "#incidents", "#model"):
            assert name in page.text_content(place), place
        assert page.locator("img").count() == 0


@pytest.mark.parametrize(
    "times",
    [[1.7e9], [0, 0.1, 0.2, 0.3], [1.7e9, 1.7e9, 1.7e9 - 50, 1e18], [1.7e9, np.nan, 1.7e9 + 2, 1.7e9 + 3]],
    ids=["one row", "stopwatch", "broken clock", "missing time"],
)
def test_odd_clocks_and_values_are_drawn(browser, tmp_path, times):
    values = np.array([[1e9 + 1, np.nan], [np.inf, np.nan], [1e9 + 2, np.nan], [-1e300, np.nan]])[: len(times)]
    report = Report(made_up.model(["meter", "dead"]), "odd")
    made_up.backtest(
        report, "a", np.array([0.5, np.nan, 1e40, 0])[: len(times)], values, channel="meter", times=np.array(times)
    )
    with opened(browser, report, tmp_path / "odd.html") as page:
        page.hover(".u-over")
        highs = page.evaluate(DRAWN_HIGHS)
        assert (len(highs), highs[0]) == (len(times), 1e9 + 1)
