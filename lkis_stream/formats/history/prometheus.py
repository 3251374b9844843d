"""Fetches a history from Prometheus, page by page, under the names that its live records have."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lkis_stream.errors import ConfigError, DataError
from lkis_stream.formats.history.history import History, naming
from lkis_stream.formats.history.long import LongHistory
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.readings import MAX_VALUES, Collector
from lkis_stream.formats.history.series_files import UNNAMED_METRIC, add_matrix
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.web import Answer, Api, TooLarge
from lkis_stream.names import plural, quote
from lkis_stream.times import format_duration, format_time

logger = logging.getLogger(__name__)

MAX_POINTS = 10_000  # of one series in a page; the server refuses more than 11,000
MAX_PAGES = 5000
_FIRST_POINTS = 200  # until it is known how many series there are
_PAGE_VALUES = 1_000_000
_ANSWER_BYTES = 128 << 20
_TIMEOUT_SECONDS = 150  # a little more than the server gives a query
_USUAL_STEP, _LOOK_BACK = 60.0, 300.0
_TICK = 0.001  # the resolution of the server's times
_SELECTOR = re.compile(r"""\s*([A-Za-z_:][\w:]*)?\s*(\{(?:"(?:[^"\\]|\\.)*+"|'[^']*+'|`[^`]*+`|[^{}])*+\})?\s*""")
_NAMED_QUERY = re.compile(r"\s*([A-Za-z_:][\w:]*)\s*=(?![=~])(.*)", re.DOTALL)
_TOO_MUCH = re.compile("too many samples|maximum resolution|exceed|timed out", re.IGNORECASE)

Matrix = list[dict[str, Any]]


def fetch_history(
    url: str,
    queries: Sequence[str],
    span: tuple[float, float],
    step: float | None,
    settings: InputSettings,
    channels: Sequence[str],
    progress: Callable[[str, float], None],
    headers: Mapping[str, str] | None = None,
    warn: Callable[[str], None] = logger.warning,
) -> History:
    """A query is EXPR, or NAME=EXPR to name its result. `settings` may say which labels make up the stream."""
    api, collector = Api(url, _TIMEOUT_SECONDS, _ANSWER_BYTES, headers=headers), Collector()
    named = [found.groups() if (found := _NAMED_QUERY.fullmatch(query)) else (None, query) for query in queries]
    keys = tuple(path.removeprefix("labels.") for path in settings.streams)
    options = ReadOptions(columns=tuple(channels), key_column=keys)
    raw = [] if step else [query for _, query in named if _SELECTOR.fullmatch(query)]
    step = step or min(filter(None, (_scrape_interval(api, query, span[1]) for query in raw)), default=_USUAL_STEP)
    points = range(math.ceil(span[0] / step), math.ceil(span[1] / step))  # counted in steps since 1970
    if len(points) > MAX_PAGES * MAX_POINTS:
        raise ConfigError(f"that is {len(points):,} points a series; shorten --from, or lengthen --step")
    with naming(api.url):
        for number, (name, query) in enumerate(named):
            unnamed = UNNAMED_METRIC if len(named) == 1 else f"{UNNAMED_METRIC}{number + 1}"
            ask = partial(_samples, api, query, step, span) if query in raw else partial(_points, api, query, step)
            first, shown, warnings = math.inf, quote(query, 200), set[str]()
            for done, result in _pages(ask, query, range(points.start, points.stop + (query in raw)), warnings):
                if name:
                    result = [each | {"metric": each["metric"] | {"__name__": name}} for each in result]
                add_matrix(collector, result, options, unnamed)
                first = min([first, *(each["values"][0][0] for each in result)])
                progress(f"one point every {format_duration(step)}", (number + done) / len(named))
            if warnings:
                warn(f"the answer to {shown} may be incomplete, as the server warns: {quote(min(warnings), 300)}")
            if first == math.inf:
                raise DataError(f"{shown} has no data from {format_time(span[0])} to {format_time(span[1])}")
            if first - span[0] > max((span[1] - span[0]) / 10, 2 * step):
                warn(f"{shown} has no data before {format_time(first)}")
        return LongHistory(api.url, collector.readings("Prometheus"), options, None, ())


def _samples(api: Api, query: str, step: float, span: tuple[float, float], page: range) -> tuple[Answer, Matrix | None]:
    """Each series at its own times, as its live records are. A range query would repeat the slower ones."""
    start, stop = (round(min(max(point * step, span[0]), span[1]), 3) for point in (page.start - 1, page.stop - 1))
    answer = api.get("/api/v1/query", query=f"{query}[{round((stop - start) / _TICK) + 1}ms]", time=f"{stop:.3f}")
    return answer, _with_values(answer, lambda values: [each for each in values if start <= each[0] < stop])


def _points(api: Api, query: str, step: float, page: range) -> tuple[Answer, Matrix | None]:
    """The last value of each step. Left to itself, the server looks back five minutes, whatever the step."""
    window, late = f"{round(step / _TICK)}ms", 0.0
    if _SELECTOR.fullmatch(query):
        # Before version 3, a window has both its ends, so a sample that lies on one would be given twice.
        query, late = f"last_over_time({query}[{window}])", _TICK
    elif step > _LOOK_BACK:
        query = f"last_over_time(({query})[{window}:{_LOOK_BACK:.0f}s])"
    ends = {"start": f"{page[0] * step + late:.3f}", "end": f"{page[-1] * step + late:.3f}"}
    answer = api.get("/api/v1/query_range", query=query, step=f"{step:.3f}", **ends)
    return answer, _with_values(answer, lambda values: [(round(at - late, 3), value) for at, value in values])


def _with_values(answer: Answer, change: Callable[[list[Any]], list[Any]]) -> Matrix | None:
    result = _matrix(answer)
    return result and [each | {"values": values} for each in result if (values := change(each.get("values", [])))]


def _scrape_interval(api: Api, query: str, time: float) -> float | None:
    """Of a plain selector. Other queries are asked at that pace, so that their values join its rows."""
    for window in ("1m", "1h"):
        answer = api.get("/api/v1/query", query=f"{query}[{window}]", time=time)
        if (result := _matrix(answer)) is None:
            return None
        steps = np.concatenate([[], *(np.diff([at for at, _ in each.get("values", ())]) for each in result[:100])])
        if len(steps) >= 2:
            return float(f"{np.median(steps):.2g}" if np.median(steps) < 10 else round(np.median(steps)))
    return None


def _matrix(answer: Answer) -> Matrix | None:
    data = answer.document.get("data")
    is_matrix = answer.status == 200 and isinstance(data, dict) and data.get("resultType") == "matrix"
    return data.get("result") or [] if is_matrix and data else None


def _pages(
    ask: Callable[[range], tuple[Answer, Matrix | None]], query: str, points: range, warnings: set[str]
) -> Iterator[tuple[float, Matrix]]:
    """Each page's series, with the share that is done. A page that is too much for the server is halved."""
    start, size, most = points.start, _FIRST_POINTS, MAX_POINTS
    while start < points.stop:
        stop = min(start + size, points.stop)
        try:
            answer, result = ask(range(start, stop))
        except TooLarge as error:
            answer, result = Answer(413, {"error": f"{error}, which exceeds the limit"}), None
        # A store that is down gives HTTP 200 and one of these. Those of PromQL are remarks on the query.
        warnings.update(str(each) for each in answer.document.get("warnings") or () if "PromQL info" not in str(each))
        if result is None:
            if stop - start == 1 or not _TOO_MUCH.search(str(answer.document.get("error"))):
                raise DataError(_why(answer, query))
            size = most = (stop - start) // 2
            continue
        per_point = sum(len(each["values"]) for each in result) / (stop - start)
        if (expected := per_point * (points.stop - start)) > MAX_VALUES:
            raise DataError(
                f"{quote(query, 200)} has {len(result):,} series, or about {plural(int(expected), 'value')} in all; "
                f"the limit is {MAX_VALUES:,}. Narrow the query, shorten --from, or lengthen --step"
            )
        start, size = stop, max(min(int(_PAGE_VALUES / max(per_point, len(result), 1)), most), 1)
        yield (start - points.start) / len(points), result


def _why(answer: Answer, query: str) -> str:
    if answer.status in (401, 403):
        remedy = "give it as http://user:password@host, or give a token file or a tenant"
        return f"the server refuses the login (HTTP {answer.status}); {remedy}"
    if "error" in answer.document:
        return f"the query {quote(query, 200)} failed: {quote(answer.document['error'], 300)}"
    return f"this does not answer as Prometheus does (HTTP {answer.status}); give the address without /api/v1"
