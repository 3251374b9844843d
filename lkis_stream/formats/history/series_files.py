"""Files that hold series and no table: line protocol, collectors' records, and answers of Prometheus and CloudWatch."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from lkis_stream.errors import DataError
from lkis_stream.formats.codecs import line_protocol
from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.readings import Collector, Readings
from lkis_stream.formats.input_settings import InputSettings, Limits
from lkis_stream.formats.records.otlp import is_otlp
from lkis_stream.formats.records.points import Point, Sender
from lkis_stream.formats.records.samples import Origin, SampleReader
from lkis_stream.formats.series import Labels, Series, is_bad, split_names
from lkis_stream.names import quote, tidy
from lkis_stream.times import parse_date

UNNAMED_METRIC = "value"  # of a query such as rate(...), whose result has no name
_NOWHERE, _NO_POINT = Origin("", math.nan), Point("", {})
_LEAST_STAMP = 10**8  # a smaller number at the end of a line is no epoch time
_INFLUX_PREAMBLE = ("#", "CREATE DATABASE")


def _settings(options: ReadOptions) -> InputSettings:
    unit = None if options.time_unit == "excel" else options.time_unit
    limits = Limits(samples=1 << 40)  # the file has limits of its own
    return InputSettings(time_unit=unit, date_order=options.date_order, decimal=options.decimal, limits=limits)


def _stream(labels: Labels, options: ReadOptions, usual: str) -> str:
    """By the labels that --key-column names, or else by the usual one."""
    own, keys = dict(labels), [key for text in options.key_column for key in split_names(text)]
    if absent := [key for key in keys if key not in own]:
        raise DataError(
            f"--key-column: a series has the labels {', '.join(map(quote, own)) or 'none'}, but not {quote(absent[0])}"
        )
    return ",".join(own[key] for key in keys) or own.get(usual, "")


def line_protocol_readings(lines: Iterable[str], options: ReadOptions) -> Readings | None:
    """None unless one of the first lines is a metric with its time."""
    settings = _settings(options)
    parsed = (
        (number, line, line_protocol.decode(Payload(line.encode(errors="replace"), settings)))
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.startswith(_INFLUX_PREAMBLE)
    )
    head = list(islice(parsed, 3))
    if not any(abs(each["timestamp"] or 0) >= _LEAST_STAMP for *_, own in head if own is not NOT_MINE for each in own):
        return None

    def documents() -> Iterator[tuple[int, Any]]:
        for number, line, metrics in chain(head, parsed):
            if metrics is NOT_MINE:
                raise DataError(f"line {number} is not line protocol: {quote(line.strip())}")
            yield number, metrics

    return record_readings("InfluxDB line protocol", documents(), options)


def are_records_of_series(documents: Sequence[Any], options: ReadOptions) -> bool:
    """Whether these first documents of a file would not make a table: each holds several series, or each its own."""
    reader, names, count = SampleReader((), _settings(options)), set(), 0
    if any(map(is_otlp, documents)):
        return True
    try:
        for document in documents:
            for count, (fields, plan, origin) in enumerate(reader.items(document, _NOWHERE), 1):
                if plan is None or plan.long is None:
                    return False
                if origin.point:
                    return True
                if plan.is_telegraf or count > 1:
                    names.add(plan.long.source(fields)[0])
    except (Refusal, RecursionError):
        return False
    return len(names) > 1 or (count > 1 and len(documents) > 1)


def record_readings(kind: str, documents: Iterable[tuple[int, Any]], options: ReadOptions) -> Readings:
    """Numbered documents, read as on a topic. Telegraf's `host` stands for the key, as it does there by default."""
    reader, collector, reports = SampleReader((), _settings(options)), Collector(), []
    for number, document in documents:
        heard: dict[tuple[str, Sender], float] = {}
        start = len(collector)
        try:
            for fields, plan, origin in reader.items(document, _NOWHERE):
                if plan is None or (long := plan.long) is None:
                    continue
                name, labels = long.source(fields)
                stream = _stream(labels, options, "host" if long.is_telegraf else "")
                stream = stream or reader.stream(fields, plan, origin.stream)
                time = reader.time_of(fields, plan, origin)
                point = origin.point or _NO_POINT
                if point.sender.delta_marks and time > heard.get((stream, point.sender), -math.inf):
                    heard[stream, point.sender] = time
                is_void = long.quality is not None and is_bad(fields[long.quality], str(long.quality[-1]))
                for path in long.values if name else ():
                    own = long.series(name, labels, path) if long.is_telegraf else Series(name, labels, "", point.marks)
                    collector.add(collector.number(stream, own), time, None if is_void else fields[path])
        except (Refusal, RecursionError) as error:
            raise DataError(f"record {number}: {getattr(error, 'detail', 'it is nested too deeply')}") from None
        reports += [(slice(start, len(collector)), heard)] * bool(heard)
    return replace(collector.readings(kind), reports=reports)


def add_matrix(collector: Collector, result: Any, options: ReadOptions, unnamed: str = UNNAMED_METRIC) -> None:
    """The `result` of a range query. The stream is the instance, as in the records of prometheus-kafka-adapter."""
    for each in result:
        labels = tuple(sorted((str(name), str(value)) for name, value in each["metric"].items() if name != "__name__"))
        metric = tidy(str(each["metric"].get("__name__") or "")) or unnamed
        series = collector.number(_stream(labels, options, "instance"), Series(metric, labels))
        for time, value in each.get("values", ()):
            collector.add(series, float(time), float(value))


def answer_readings(first: Any, documents: Iterable[Any], options: ReadOptions) -> Readings | None:
    """For the saved answers of Prometheus or CloudWatch, one or a page after another. None for any other JSON."""
    collector = Collector()
    if not isinstance(first, dict):
        return None
    if first.get("status") == "error" and "errorType" in first:
        raise DataError(f"this is an error from Prometheus, not data: {quote(first.get('error'), 200)}")
    is_prometheus = isinstance(first.get("data"), dict) and "resultType" in first["data"]
    if not is_prometheus and "MetricDataResults" not in first:
        return None
    if is_prometheus and first["data"]["resultType"] != "matrix":
        raise DataError("this is Prometheus's answer for one moment; save that of /api/v1/query_range")
    kind = "Prometheus query_range" if is_prometheus else "CloudWatch get-metric-data"
    try:
        for document in documents:
            if is_prometheus:
                add_matrix(collector, document["data"]["result"], options)
            else:
                _add_cloudwatch(collector, document["MetricDataResults"])
    except DataError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise DataError(f"the JSON begins like an answer of {kind}, but does not go on so ({quote(error)})") from None
    return collector.readings(f"{kind} JSON")


def _add_cloudwatch(collector: Collector, results: Any) -> None:
    ids = Counter(label for label, _ in {(each.get("Label"), each["Id"]) for each in results})
    for each in results:
        labels = (("id", str(each["Id"])),) if ids[each.get("Label")] > 1 else ()
        series = collector.number("", Series(str(each.get("Label") or each["Id"]), labels))
        for stamp, value in zip(each["Timestamps"], each["Values"], strict=True):
            collector.add(series, parse_date(stamp) if isinstance(stamp, str) else float(stamp), float(value))
