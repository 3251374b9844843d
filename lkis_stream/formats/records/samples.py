"""The general way from a parsed payload to samples. It defines what a record means; the fast path only imitates it."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

from lkis_stream.formats.codecs.envelope import looks_like_decimal, opened
from lkis_stream.formats.codecs.refusal import Reason, Refusal, SkipReason
from lkis_stream.formats.input_settings import InputSettings, as_word
from lkis_stream.formats.paths import Fields, Path, dotted, tag_paths
from lkis_stream.formats.records import changes, collectd, otlp, telegraf
from lkis_stream.formats.records.fields import FieldFinder, Plan, Route
from lkis_stream.formats.records.keys import checked_name
from lkis_stream.formats.records.points import Point, Sender
from lkis_stream.formats.series import Labels, Selectors, channel_name, is_bad, source_number
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.names import listing, quote
from lkis_stream.numerals import needs_decimal_mark, to_number
from lkis_stream.preparation.rules import BAD
from lkis_stream.times import MAX_SECONDS, AmbiguousDate, TimeUnit, is_compact_date, number_as_seconds, parse_date

_CACHED_ROUTES, _CACHED_CHARACTERS = 4096, 2000
_WIDE = 512  # channels, above which a row for each value of a record would cost more than reading it
UNNAMED_STREAM = "default"
INSTANCE: Path = ("labels", "instance")  # names the stream of a Prometheus sample that has no key
NO_TIME = "NaT"  # as a record's time: the sample has none, and simply follows the one before
DECIMAL_ADVICE = (
    "which looks like a Kafka Connect decimal without its schema; set the converter's decimal.format=NUMERIC"
)


class Sample(NamedTuple):
    stream: str
    time: float
    columns: Sequence[int]  # the channels that it has
    values: list[float]
    series: int = 0  # as in `preparation.open_row.Parts`


class Origin(NamedTuple):
    """What a sample inherits from the record, or from the object around its array."""

    stream: str
    time: float
    fields: Fields | None = None  # of that object, for `input.where`
    point: Point | None = None


class Skip(Exception):
    """A sound record that is none of the model's business. Its arguments are a `Skipped` without the record."""


class SampleReader:
    def __init__(self, channels: Sequence[str], settings: InputSettings, statuses: Collection[str] = ()) -> None:
        self.channels = tuple(channels)
        self.settings = settings
        self.finder = FieldFinder(channels, settings)
        self.status_columns = frozenset(column for column, name in enumerate(channels) if name in statuses)
        self.vocabulary = Vocabulary()
        self._selectors = Selectors(channels)
        self._deltas = otlp.DeltaSums(self._selectors)
        # Paths into a format's own fields go before what we know of it.
        self._is_by_hand = bool(settings.name or settings.value or settings.channels)
        self._opens_events = not (self._is_by_hand or settings.time or any(name[:5] == "data." for name in channels))
        self._cached_route = lru_cache(maxsize=_CACHED_ROUTES + 4 * len(channels))(self._find_route)

    def read(self, document: Any, origin: Origin) -> list[Sample]:
        """All of a record's samples, or a Refusal or a Skip. Those that have none of the channels are passed over."""
        samples: list[Sample] = []
        senders: list[int] = []
        heard: dict[tuple[str, Sender], float] = {}  # when each last reported
        most = self.settings.limits.samples
        passed_over: tuple[SkipReason, Fields, Plan, Origin] | None = None
        for count, (item, plan, inherited) in enumerate(self.items(document, origin), 1):
            if plan is None:
                samples += self._from_numbers(item, inherited)
            elif plan.where and not self.is_wanted(item, plan, inherited):
                passed_over = passed_over or ("filtered", item, plan, inherited)
            elif (route := self.route(item, plan)).columns:
                samples += self._from_fields(item, plan, route, inherited)
            elif item:
                passed_over = passed_over or ("other_channels", item, plan, inherited)
            if self._deltas.labels and plan and inherited.point and self.is_wanted(item, plan, inherited):
                who = self.stream(item, plan, inherited.stream), inherited.point.sender
                time = self.time_of(item, plan, inherited)
                heard[who] = max(time, heard.get(who, time))
            senders += [inherited.point.sender.number if inherited.point else 1] * (len(samples) - len(senders))
            if count > most or len(samples) > most:
                self._check_count(most + 1)
        given = {(sample.stream, column) for sample in samples for column in sample.columns} if heard else set()
        zeros = [Sample(name, time, idle, [0.0] * len(idle)) for name, time, idle in self._deltas.idle(heard, given)]
        if not (samples or zeros):
            if passed_over is None:
                raise Refusal("no_channels", f"expected {listing(self.channels)}, but the record has no fields")
            reason, fields, plan, inherited = passed_over
            stream = self.stream(fields, plan, inherited.stream or (UNNAMED_STREAM if self.settings.stream else ""))
            raise Skip(reason, stream, describe(fields, plan))
        if len(samples) > 1 and all(sample.series > 0 and not math.isnan(sample.time) for sample in samples):
            samples = _gathered(samples, senders) if len(self.channels) > _WIDE else samples
            samples.sort(key=attrgetter("time"))  # a batch may hold one series after another
        return sorted(samples + zeros, key=attrgetter("time")) if zeros else samples

    def items(self, document: Any, origin: Origin, outermost: bool = True) -> Iterator[tuple[Any, Plan | None, Origin]]:
        """Each object as its fields with their plan, and bare numbers or arrays of them as they are."""
        document = opened(document)
        if outermost and (points := self._points(document, origin.stream)):
            for point in points:
                named = checked_name(point.stream, self.settings.limits) or origin.stream
                fields = self.finder.flatten(point.sample)
                yield fields, self.finder.plan(tuple(fields)), Origin(named, origin.time, None, point)
            return
        if isinstance(document, list):
            self._check_count(len(document))
            if any(isinstance(item, dict | list) for item in document):
                for item in document:
                    yield from self.items(item, origin, outermost=False)
                return
        if not isinstance(document, dict):
            yield document, None, origin
            return
        fields = self.finder.flatten(document)
        plan = self.finder.plan(tuple(fields))
        is_routed = plan.stream or any(path for path, _ in plan.where)
        if self._opens_events and not is_routed and (metric := telegraf.metric_in_event(document)):
            plan = self.finder.plan(tuple(fields := self.finder.flatten(metric)))
        array = self._inner_array(fields, plan) if outermost else None
        if array is None:
            yield fields, plan, origin
        else:
            stream = self.named_stream(fields, plan) or origin.stream
            time = self.time_of(fields, plan, origin)
            yield from self.items(array, Origin(stream, time, fields if plan.where else None), outermost=False)

    def _points(self, document: Any, key: str) -> Iterator[Point] | None:
        """None unless the format names its own streams and series."""
        if otlp.is_otlp(document):
            return otlp.data_points(document, key)
        if self._is_by_hand:
            return None
        return collectd.data_points(document) if collectd.is_collectd(document) else telegraf.now_points(document, key)

    def is_wanted(self, fields: Fields, plan: Plan, origin: Origin) -> bool:
        """Whether it passes `input.where`. A path that it lacks is looked for in the object around it."""
        around = self.finder.plan(tuple(origin.fields)).where if origin.fields else plan.where
        for (path, allowed), (outer, _) in zip(plan.where, around, strict=True):
            value = fields[path] if path else origin.fields[outer] if origin.fields and outer else None
            if isinstance(value, list) or as_word(value) not in allowed:
                return False
        return True

    def route(self, fields: Fields, plan: Plan) -> Route:
        """It depends on the plan and on the fields of `plan.long.identity` and `plan.long.quality`, and on no other."""
        if (long := plan.long) is None:
            return plan.route
        name, labels = long.source(fields)
        is_short = len(name) + sum(len(value) for _, value in labels) < _CACHED_CHARACTERS
        route = (self._cached_route if is_short else self._find_route)(plan, name, labels)
        if long.quality is None or (quality := fields[long.quality]) is None:
            return route
        # A number under `quality` may be a measurement, or 0 for good, unless this is plainly a historian's record.
        is_judged = route.series > 0 or isinstance(quality, str) or bool(self.settings.quality)
        return route._replace(is_bad=is_judged and is_bad(quality, str(long.quality[-1])))

    def _find_route(self, plan: Plan, name: str, labels: Labels) -> Route:
        found = dict(zip(plan.route.columns, plan.route.paths, strict=True))
        if name and (long := plan.long):
            for path in long.values:
                for column in self._selectors.columns(long.series(name, labels, path).metric, labels):
                    found.setdefault(column, path)
        sign = 1 if len(found) > len(plan.route.columns) else -1
        return Route(tuple(found), tuple(found.values()), sign * source_number(name, labels))

    def _inner_array(self, fields: Fields, plan: Plan) -> list[Any] | None:
        if plan.samples:
            return fields[plan.samples] if isinstance(fields[plan.samples], list) else None
        arrays = [value for value in fields.values() if isinstance(value, list) and value and type(value[0]) is dict]
        if len(arrays) != 1 or any(fields[path] is not arrays[0] for path in plan.channels if path):
            return None
        return arrays[0]

    def _from_fields(self, fields: Fields, plan: Plan, route: Route, origin: Origin) -> list[Sample]:
        stream = self.stream(fields, plan, origin.stream)
        cells = [fields[path] for path in route.paths]
        stamp = self.stamp(fields, plan)
        if type(stamp) is not list and list not in map(type, cells):
            time = self.time(stamp, plan.time_unit, origin.time)
            return [Sample(stream, time, route.columns, self._read(cells, route), route.series)]
        count, *others = {len(cell) for cell in (*cells, stamp) if isinstance(cell, list)}
        if others or not all(isinstance(cell, list | None) for cell in cells):
            raise Refusal("not_a_number", "the channels must all be numbers, or all be arrays of one length")
        self._check_count(count)
        stamps = stamp if isinstance(stamp, list) else [stamp] * count
        rows = zip(stamps, zip(*(cell or [None] * count for cell in cells), strict=True), strict=True)
        return [
            Sample(
                stream, self.time(at, plan.time_unit, origin.time), route.columns, self._read(row, route), route.series
            )
            for at, row in rows
        ]

    def _from_numbers(self, item: Any, origin: Origin) -> list[Sample]:
        cells, route = item if isinstance(item, list) else [item], Route(tuple(range(len(self.channels))), ())
        if len(self.channels) == 1:
            rows = [self._read([cell], route) for cell in cells]
        elif len(cells) == len(self.channels):
            rows = [self._read(cells, route)]
        else:
            found = f"an array of {len(cells):,}" if isinstance(item, list) else f"the single value {quote(item)}"
            raise Refusal("no_channels", f"expected {listing(self.channels)}, but the record has {found}")
        return [Sample(self.stream({}, None, origin.stream), origin.time, route.columns, row) for row in rows]

    def _read(self, cells: Sequence[Any], route: Route) -> list[float]:
        """A stray word is a missing value, as in a file, unless it is all that an unnamed sample has."""
        if route.is_bad:
            return [BAD] * len(cells)
        numbers: list[Any]
        if self.status_columns:
            readers = (self.vocabulary.number if at in self.status_columns else self.number for at in route.columns)
            numbers = [read(cell) for read, cell in zip(readers, cells, strict=True)]
        else:
            numbers = [cell if type(cell) is float else self.number(cell) for cell in cells]
        if None in numbers:
            for column, cell in zip(route.columns, cells, strict=True):
                if column not in self.status_columns and looks_like_decimal(cell):
                    raise Refusal("not_a_number", f"{quote(self.channels[column])} is {quote(cell)}, {DECIMAL_ADVICE}")
            if route.series <= 0 and all(number is None or math.isnan(number) for number in numbers):
                at = numbers.index(None)
                name = self.channels[route.columns[at]]
                raise Refusal("not_a_number", f"{quote(name)} is {quote(cells[at])}, not a number")
        elif route.series <= 0:
            return numbers
        void = BAD if route.series > 0 else math.nan
        return [void if number is None or math.isnan(number) else number for number in numbers]

    def number(self, cell: Any, reason: Reason = "not_a_number") -> float | None:
        """A file's other rows can tell what 21,500 means. A record stands alone."""
        if self.settings.decimal is None and isinstance(cell, str) and needs_decimal_mark(cell):
            remedy = 'set input.decimal to "," or "."'
            raise Refusal(reason, f"{quote(cell)} could have three decimals or count thousands; {remedy}")
        return to_number(cell, self.settings.decimal or ".")

    def stream(self, fields: Fields, plan: Plan | None, inherited: str) -> str:
        if name := (plan and plan.stream and self.named_stream(fields, plan)) or inherited:
            return name
        if self.settings.stream:
            raise Refusal(
                "bad_stream", f"the record has neither {listing(self.settings.streams)} (input.stream) nor a key"
            )
        if plan and plan.is_telegraf and isinstance(fields["name",], str):
            tags = (f"{path[-1]}={fields[path]}" for path in tag_paths(fields))
            return checked_name(",".join([fields["name",], *tags]), self.settings.limits) or UNNAMED_STREAM
        if plan and plan.long and isinstance(instance := fields.get(INSTANCE), str):
            return checked_name(instance, self.settings.limits) or UNNAMED_STREAM
        return UNNAMED_STREAM

    def named_stream(self, fields: Fields, plan: Plan) -> str:
        parts = [fields[path] for path in plan.stream]
        if any(isinstance(part, list) for part in parts):
            raise Refusal(
                "bad_stream", f"{listing(list(map(dotted, plan.stream)))} (input.stream) is a list, not a name"
            )
        return "" if None in parts else checked_name(",".join(map(str, parts)), self.settings.limits)

    def stamp(self, fields: Fields, plan: Plan) -> Any:
        if plan.time is None:
            return None
        return changes.instant(fields, plan.time) if plan.may_split_time else fields[plan.time]

    def time_of(self, fields: Fields, plan: Plan, origin: Origin) -> float:
        return self.time(self.stamp(fields, plan), plan.time_unit, origin.time)

    def time(self, stamp: Any, unit: TimeUnit | None, fallback: float) -> float:
        if isinstance(stamp, str):
            if stamp == NO_TIME:
                return math.nan
            is_date = stamp[4:5] == "-" or (not unit and is_compact_date(stamp))
            number = None if is_date else self.number(stamp, "bad_timestamp")
            if number is None:
                return self._date(stamp)
        else:
            number = None if isinstance(stamp, bool) else to_number(stamp)
        if number is not None and math.isnan(number):
            return fallback
        if number is None or not abs(seconds := number_as_seconds(number, unit)) < MAX_SECONDS:
            raise Refusal("bad_timestamp", f"{quote(stamp)} is not a time; see input.time")
        return seconds

    def _date(self, text: str) -> float:
        try:
            return parse_date(text, self.settings.date_order)
        except AmbiguousDate as error:
            raise Refusal("bad_timestamp", f"{quote(text)} {error}; set input.date_order to dmy or mdy") from None
        except ValueError:
            raise Refusal("bad_timestamp", f"{quote(text)} is not a time; see input.time") from None

    def _check_count(self, count: int) -> None:
        if count > (limit := self.settings.limits.samples):
            raise Refusal("too_many_samples", f"more than {limit:,} samples in one record (input.limits.samples)")


def _gathered(samples: list[Sample], senders: list[int]) -> list[Sample]:
    """One sample for what a sender says of a stream at one time. A second value for a channel stays apart."""
    rows: dict[tuple[str, float, int], dict[int, float]] = {}
    apart = []
    for sample, sender in zip(samples, senders, strict=True):
        row = rows.setdefault((sample.stream, sample.time, sender), {})
        if row.keys().isdisjoint(sample.columns):
            row.update(zip(sample.columns, sample.values, strict=True))
        else:
            apart.append(sample)
    whole = (Sample(name, time, tuple(row), [*row.values()], sender) for (name, time, sender), row in rows.items())
    return [*whole, *apart]


def describe(fields: Fields, plan: Plan) -> str:
    """What a sample holds, for a warning. It is the same for each sample of a series."""
    name, labels = plan.long.source(fields) if plan.long else ("", ())
    return quote(channel_name(name, labels), 200) if name else listing([dotted(path) for path in fields])
