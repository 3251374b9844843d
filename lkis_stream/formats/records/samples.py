"""The general way from a parsed payload to samples. It defines what a record means; the fast path only imitates it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.refusal import Reason, Refusal
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.records.fields import FieldFinder, Fields, Plan, dotted, tag_paths
from lkis_stream.formats.records.keys import checked_name
from lkis_stream.names import listing, quote
from lkis_stream.numerals import needs_decimal_mark, to_number
from lkis_stream.times import (
    MAX_SECONDS,
    AmbiguousDate,
    TimeUnit,
    is_compact_date,
    number_as_seconds,
    parse_date,
)

UNNAMED_STREAM = "default"
NO_TIME = "NaT"  # as a record's time: the sample has none, and simply follows the one before


class Sample(NamedTuple):
    stream: str
    time: float
    values: list[float]


class Origin(NamedTuple):
    """What a sample inherits from the record, or from the object around its array."""

    stream: str
    time: float


class SampleReader:
    def __init__(self, channels: Sequence[str], settings: InputSettings) -> None:
        self.channels = tuple(channels)
        self.settings = settings
        self.finder = FieldFinder(channels, settings)

    def read(self, document: Any, origin: Origin) -> list[Sample]:
        """All of a record's samples, or a Refusal. Those of an array that have none of the channels are passed over."""
        samples: list[Sample] = []
        seen: Fields = {}
        for item, plan, inherited in self.items(document, origin):
            if plan is None:
                samples += self._from_numbers(item, inherited)
            elif plan.has_channels:
                samples += self._from_fields(item, plan, inherited)
            else:
                seen = item
            self._check_count(len(samples))
        if not samples:
            found = f"the record has {listing([dotted(path) for path in seen])}" if seen else "the record has no fields"
            raise Refusal("no_channels", f"expected {listing(self.channels)}, but {found}; see input.channels")
        return samples

    def items(self, document: Any, origin: Origin, outermost: bool = True) -> Iterator[tuple[Any, Plan | None, Origin]]:
        """Each object as its fields with their plan, and bare numbers or arrays of them as they are."""
        document = unwrap(document)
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
        array = self._inner_array(fields, plan) if outermost else None
        if array is None:
            yield fields, plan, origin
        else:
            stream = self._named_stream(fields, plan) or origin.stream
            time = self.time(fields[plan.time], plan.time_unit, origin.time) if plan.time else origin.time
            yield from self.items(array, Origin(stream, time), outermost=False)

    def _inner_array(self, fields: Fields, plan: Plan) -> list[Any] | None:
        if plan.samples:
            return fields[plan.samples] if isinstance(fields[plan.samples], list) else None
        arrays = [value for value in fields.values() if isinstance(value, list) and value and type(value[0]) is dict]
        if len(arrays) != 1 or any(fields[path] is not arrays[0] for path in plan.channels if path):
            return None
        return arrays[0]

    def _from_fields(self, fields: Fields, plan: Plan, origin: Origin) -> list[Sample]:
        stream = self.stream(fields, plan, origin.stream)
        cells = [fields[path] if path else None for path in plan.channels]
        stamp = fields[plan.time] if plan.time else None
        lengths = {len(cell) for cell in (*cells, stamp) if isinstance(cell, list)}
        if not lengths:
            return [Sample(stream, self.time(stamp, plan.time_unit, origin.time), self._numbers(cells))]
        count = lengths.pop()
        if lengths or not all(isinstance(cell, list | None) for cell in cells):
            raise Refusal("not_a_number", "the channels must all be numbers, or all be arrays of one length")
        self._check_count(count)
        stamps = stamp if isinstance(stamp, list) else [stamp] * count
        rows = zip(*(cell or [None] * count for cell in cells), strict=True)
        return [
            Sample(stream, self.time(stamp, plan.time_unit, origin.time), self._numbers(row))
            for stamp, row in zip(stamps, rows, strict=True)
        ]

    def _from_numbers(self, item: Any, origin: Origin) -> list[Sample]:
        cells = item if isinstance(item, list) else [item]
        if len(self.channels) == 1:
            rows = [self._numbers([cell]) for cell in cells]
        elif len(cells) == len(self.channels):
            rows = [self._numbers(cells)]
        else:
            found = f"an array of {len(cells):,}" if isinstance(item, list) else f"the single value {quote(item)}"
            raise Refusal("no_channels", f"expected {listing(self.channels)}, but the record has {found}")
        return [Sample(self.stream({}, None, origin.stream), origin.time, row) for row in rows]

    def _numbers(self, cells: Sequence[Any]) -> list[float]:
        """A stray word is a missing value, as in a file, unless the sample has nothing else."""
        numbers: list[Any] = [cell if type(cell) is float else self._number(cell) for cell in cells]
        if None not in numbers:
            return numbers
        if all(number is None or math.isnan(number) for number in numbers):
            index = numbers.index(None)
            raise Refusal("not_a_number", f"{quote(self.channels[index])} is {quote(cells[index])}, not a number")
        return [math.nan if number is None else number for number in numbers]

    def _number(self, cell: Any, reason: Reason = "not_a_number") -> float | None:
        """A file's other rows can tell what 21,500 means. A record stands alone."""
        if self.settings.decimal is None and isinstance(cell, str) and needs_decimal_mark(cell):
            remedy = 'set input.decimal to "," or "."'
            raise Refusal(reason, f"{quote(cell)} could have three decimals or count thousands; {remedy}")
        return to_number(cell, self.settings.decimal or ".")

    def stream(self, fields: Fields, plan: Plan | None, inherited: str) -> str:
        if name := (plan and self._named_stream(fields, plan)) or inherited:
            return name
        if self.settings.stream:
            raise Refusal(
                "bad_stream", f"the record has neither {quote(self.settings.stream)} (input.stream) nor a key"
            )
        if plan and plan.is_telegraf and isinstance(fields["name",], str):
            tags = (f"{path[-1]}={fields[path]}" for path in tag_paths(fields))
            return checked_name(",".join([fields["name",], *tags]), self.settings.limits) or UNNAMED_STREAM
        return UNNAMED_STREAM

    def _named_stream(self, fields: Fields, plan: Plan) -> str:
        name = fields[plan.stream] if plan.stream else None
        if isinstance(name, list):
            raise Refusal("bad_stream", f"{quote(self.settings.stream)} (input.stream) is a list, not a name")
        return "" if name is None else checked_name(str(name), self.settings.limits)

    def time(self, stamp: Any, unit: TimeUnit | None, fallback: float) -> float:
        if isinstance(stamp, str):
            if stamp == NO_TIME:
                return math.nan
            is_date = stamp[4:5] == "-" or (not unit and is_compact_date(stamp))
            number = None if is_date else self._number(stamp, "bad_timestamp")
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
