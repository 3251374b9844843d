"""Fetches a history from Prometheus, page by page, under the names that its live records have."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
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

MAX_POINTS = 10_000  # of one series in a page; the server refuses more than 11,000
MAX_PAGES = 5000
_FIRST_POINTS = 200  # until it is known how many series there are
_PAGE_VALUES = 1_000_000
_ANSWER_BYTES = 128 << 20
_TIMEOUT_SECONDS = 150  # a little more than the server gives a query
_USUAL_STEP = 60.0
_NAMED_QUERY = re.compile(r"\s*([A-Za-z_:][\w:]*)\s*=(?![=~])(.*)", re.DOTALL)
_TOO_MUCH = re.compile("too many samples|maximum resolution|exceed|timed out", re.IGNORECASE)


def fetch_history(
    url: str,
    queries: Sequence[str],
    span: tuple[float, float],
    step: float | None,
    settings: InputSettings,
    channels: Sequence[str],
    progress: Callable[[str, float], None],
) -> History:
    """A query is EXPR, or NAME=EXPR to name its result. `settings` may say which labels make up the stream."""
    api, collector = Api(url, _TIMEOUT_SECONDS, _ANSWER_BYTES), Collector()
    named = [found.groups() if (found := _NAMED_QUERY.fullmatch(query)) else (None, query) for query in queries]
    keys = tuple(path.removeprefix("labels.") for path in settings.streams)
    options = ReadOptions(columns=tuple(channels), key_column=keys)
    step = step or min(filter(None, (_scrape_interval(api, query, span[1]) for _, query in named)), default=_USUAL_STEP)
    points = range(math.ceil(span[0] / step), math.ceil(span[1] / step))  # counted in steps since 1970
    if len(points) > MAX_PAGES * MAX_POINTS:
        raise ConfigError(f"that is {len(points):,} points a series; shorten --from, or lengthen --step")
    with naming(api.url):
        for number, (name, query) in enumerate(named):
            before = len(collector)
            unnamed = UNNAMED_METRIC if len(named) == 1 else f"{UNNAMED_METRIC}{number + 1}"
            for done, result in _pages(api, query, points, step):
                if name:
                    result = [each | {"metric": each["metric"] | {"__name__": name}} for each in result]
                add_matrix(collector, result, options, unnamed)
                progress(f"one point every {format_duration(step)}", (number + done) / len(named))
            if len(collector) == before:
                raise DataError(
                    f"{quote(query, 200)} has no data from {format_time(span[0])} to {format_time(span[1])}"
                )
        return LongHistory(api.url, collector.readings("Prometheus"), options, None, ())


def _scrape_interval(api: Api, query: str, time: float) -> float | None:
    """From the raw samples, which only a plain selector has. Rows at that pace match the live ones."""
    for window in ("1m", "1h"):
        answer = api.get("/api/v1/query", query=f"{query}[{window}]", time=time)
        if (result := _matrix(answer)) is None:
            return None
        steps = np.concatenate([[], *(np.diff([at for at, _ in each.get("values", ())]) for each in result[:100])])
        if len(steps) >= 2:
            return float(f"{np.median(steps):.2g}" if np.median(steps) < 10 else round(np.median(steps)))
    return None


def _matrix(answer: Answer) -> list[dict[str, Any]] | None:
    data = answer.document.get("data")
    is_matrix = answer.status == 200 and isinstance(data, dict) and data.get("resultType") == "matrix"
    return data.get("result") or [] if is_matrix and data else None


def _pages(api: Api, query: str, points: range, step: float) -> Iterator[tuple[float, list[dict[str, Any]]]]:
    """Each page's series, with the share that is done. A page that is too much for the server is halved."""
    start, size, most = points.start, _FIRST_POINTS, MAX_POINTS
    while start < points.stop:
        stop = min(start + size, points.stop)
        try:
            ends = {"start": f"{start * step:.3f}", "end": f"{(stop - 1) * step:.3f}"}
            answer = api.get("/api/v1/query_range", query=query, step=f"{step:.3f}", **ends)
        except TooLarge as error:
            answer = Answer(413, {"error": f"{error}, which exceeds the limit"})
        if (result := _matrix(answer)) is None:
            if stop - start == 1 or not _TOO_MUCH.search(str(answer.document.get("error"))):
                raise DataError(_why(answer, query))
            size = most = (stop - start) // 2
            continue
        if (
            expected := sum(len(each.get("values", ())) for each in result) / (stop - start) * (points.stop - start)
        ) > MAX_VALUES:
            raise DataError(
                f"{quote(query, 200)} has {len(result):,} series, or about {plural(int(expected), 'value')} in all; "
                f"the limit is {MAX_VALUES:,}. Narrow the query, shorten --from, or lengthen --step"
            )
        start, size = stop, max(min(_PAGE_VALUES // max(len(result), 1), most), 1)
        yield (start - points.start) / len(points), result


def _why(answer: Answer, query: str) -> str:
    if answer.status in (401, 403):
        return f"the server refuses the login (HTTP {answer.status}); give it as http://user:password@host"
    if "error" in answer.document:
        return f"the query {quote(query, 200)} failed: {quote(answer.document['error'], 300)}"
    return f"this does not answer as Prometheus does (HTTP {answer.status}); give the address without /api/v1"
