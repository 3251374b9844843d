"""The fast path for topics that mix many series. The first record of each is read the general way, and remembered.

A layout splits a record into what identifies its series, its time and its cells. Like the plain layouts, it takes a
record only if it is sure to give the general result.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import chain, compress
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.formats.codecs import parse_payload
from lkis_stream.formats.codecs.envelope import is_envelope, unwrap
from lkis_stream.formats.codecs.refusal import Refusal, SkipReason
from lkis_stream.formats.records.decoded import Decoded, RawBatch, Skipped, spread
from lkis_stream.formats.records.fields import Plan
from lkis_stream.formats.records.layouts import MISFIT, decode_all, read_times, typed_decoder
from lkis_stream.formats.records.long_form import LABEL_SETS
from lkis_stream.formats.records.paths import Fields, Path
from lkis_stream.formats.records.samples import Origin, SampleReader, describe
from lkis_stream.preparation.rules import BAD

MEMORY_BYTES = 128 << 20  # of remembered series, after which all are forgotten
_BYTES_PER_SERIES = 600  # and a few times the record's own
_LINE_NUMBER = re.compile(rb"=(-?\d++\.?+\d*+(?:[eE][+-]?\d++)?+)[iu]?(?:,|\Z)")

Split = tuple[Hashable, Any, Sequence[Any]]  # the series' identity, the time, the cells


class _Known(NamedTuple):
    """What every record of one series gives."""

    columns: tuple[int, ...]  # none if it is skipped or must go the general way
    pick: Callable[[Sequence[Any]], Sequence[Any]] = tuple  # their cells
    series: int = 0
    stream: str = ""  # if the payload names it
    keyless: str | None = None  # the stream of a record without a key
    skip: tuple[SkipReason, str] | None = None


class SeriesLayout:
    def __init__(
        self,
        split: Callable[[bytes], Split],
        cell_paths: Callable[[bytes], list[Path]],
        plan: Plan,
        has_text_time: bool,
        reader: SampleReader,
    ) -> None:
        self._split, self._cell_paths, self._plan, self._reader = split, cell_paths, plan, reader
        self._has_text_time = has_text_time
        self._known: dict[Hashable, _Known] = {}
        self._bytes = 0

    def fits(self, raw: bytes) -> bool:
        try:
            self._split(raw)
        except MISFIT:
            return False
        return True

    def read(self, batch: RawBatch, pending: list[int]) -> tuple[Decoded | None, list[int]]:
        """What fits the layout, and the other records."""
        splits, records, misfits = decode_all(self._split, batch, pending)
        if not splits:
            return None, pending
        known: list[Any] = list(map(self._known.get, map(itemgetter(0), splits)))
        if None in known:
            for at, index in enumerate(records.tolist()):
                known[at] = (
                    known[at] or self._known.get(splits[at][0]) or self._meet(splits[at][0], batch.values[index])
                )
        streams: list[Any] = [
            None if key is None else each.stream or key or each.keyless
            for each, key in zip(known, batch.key_names_of(records), strict=True)
        ]
        used = [bool(stream and each.columns) for each, stream in zip(known, streams, strict=True)]
        skipped = []
        if not all(used):
            for index, each, stream, is_used in zip(records.tolist(), known, streams, used, strict=True):
                if stream and each.skip:
                    skipped.append(Skipped(index, each.skip[0], stream, each.skip[1]))
                elif not is_used:
                    misfits.append(index)
            splits, known, streams = (list(compress(column, used)) for column in (splits, known, streams))
            records = records[used]
        times, values, series, sound = self._numbers(splits, known, batch.stamps[records])
        if not sound.all():
            misfits += records[~sound].tolist()
            records, times, values, series = records[sound], times[sound], values[sound], series[sound]
            streams = list(compress(streams, sound))
        return Decoded(records, streams, times, values, series, skipped=skipped), sorted(misfits)

    def _numbers(self, splits: list[Split], known: list[_Known], stamps: Floats) -> tuple[Floats, Floats, Ints, Any]:
        """Times, values, series, and which of the records they are right for."""
        plan, columns = self._plan, list(map(itemgetter(0), known))
        if plan.time:
            stamps = read_times(map(itemgetter(1), splits), self._has_text_time, plan.time_unit, stamps, self._reader)
        cells = list(chain.from_iterable(each.pick(split[2]) for each, split in zip(known, splits, strict=True)))
        is_plain = set(map(type, cells)) <= {float, bytes}
        numbers = np.fromiter(map(float if is_plain else self._number, cells), np.float64, len(cells))
        sound = ~np.isinf(stamps)
        if (unread := np.isnan(numbers)).any():
            sound[np.repeat(np.arange(len(known)), list(map(len, columns)))[unread]] = False
        series = np.fromiter(map(itemgetter(2), known), np.int64, len(known))
        return stamps, spread(columns, numbers, len(self._reader.channels)), series, sound

    def _number(self, cell: Any) -> float:
        try:
            number = float(cell) if type(cell) is bytes else self._reader.number(cell)
        except Refusal:
            return np.nan
        return np.nan if number is None else number

    def _meet(self, identity: Hashable, raw: bytes) -> _Known:
        if self._bytes > MEMORY_BYTES:
            self._known.clear()
            self._bytes = 0
        self._bytes += _BYTES_PER_SERIES + 4 * len(raw)
        try:
            self._known[identity] = self._read_generally(raw)
        except (Refusal, ValueError):
            self._known[identity] = _Known(())
        return self._known[identity]

    def _read_generally(self, raw: bytes) -> _Known:
        reader = self._reader
        fields, plan = _only_sample(parse_payload(raw, reader.settings), reader)
        cell_paths = self._cell_paths(raw)
        deciding = {*plan.stream, *(path for path, _ in plan.where), *(plan.long.identity if plan.long else ())}
        if (plan.time, plan.time_unit) != (self._plan.time, self._plan.time_unit) or deciding.intersection(cell_paths):
            raise ValueError("another layout")
        stream = reader.named_stream(fields, plan)
        keyless = None if reader.settings.stream else reader.stream(fields, plan, "")
        if not reader.is_wanted(fields, plan, Origin("", np.nan)):
            return _Known((), stream=stream, keyless=keyless, skip=("filtered", describe(fields, plan)))
        route = reader.route(fields, plan)
        if not route.columns:
            return _Known((), stream=stream, keyless=keyless, skip=("other_channels", describe(fields, plan)))
        if reader.status_columns.intersection(route.columns) or len(set(cell_paths)) < len(cell_paths):
            raise ValueError("not plain numbers")
        place_of = {path: place for place, path in enumerate(cell_paths)}
        if not place_of.keys() >= set(route.paths):
            raise ValueError("a channel is no cell")
        places = [place_of[path] for path in route.paths]
        pick: Any = itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))
        all_bad = (BAD,) * len(places)
        return _Known(route.columns, (lambda _: all_bad) if route.is_bad else pick, route.series, stream, keyless)


def _only_sample(document: Any, reader: SampleReader) -> tuple[Fields, Plan]:
    """Raises ValueError unless the document is one object, with no arrays in it that a path leads into."""
    sample = document[0] if isinstance(document, list) and len(document) == 1 else unwrap(document)
    if not isinstance(sample, dict) or is_envelope(sample) or "resourceMetrics" in sample:
        raise ValueError("not an object")
    fields = reader.finder.flatten(sample)
    plan = reader.finder.plan(tuple(fields))
    has_samples = any(isinstance(value, list) and value and isinstance(value[0], dict) for value in fields.values())
    if plan.samples or has_samples or not fields or any(isinstance(step, int) for path in fields for step in path):
        raise ValueError("not a plain sample")
    return fields, plan


def learn_series_layout(raw: bytes, document: Any, reader: SampleReader) -> SeriesLayout | None:
    try:
        fields, plan = _only_sample(document, reader)
        if not (plan.long or plan.where):
            return None
        if isinstance(document, dict):
            layout = _json_layout(raw, document, fields, plan, reader)
        elif plan.time == ("timestamp",):
            layout = SeriesLayout(_split_line, _line_paths, plan, False, reader)
        else:
            return None
    except (*MISFIT, Refusal):
        return None
    return layout if layout.fits(raw) else None


def _json_layout(
    raw: bytes, document: dict[str, Any], fields: Fields, plan: Plan, reader: SampleReader
) -> SeriesLayout:
    """Labels and Telegraf's fields are taken whole, since each series has its own."""
    sample, long = unwrap(document), plan.long
    has_fields = long is not None and long.is_telegraf
    sets: list[Path] = [(name,) for name in LABEL_SETS if isinstance(sample.get(name), dict)]
    whole = {*sets, *([("fields",)] if has_fields else [])}
    deciding = [*plan.stream, *(path for path, _ in plan.where), *((*long.identity, long.quality) if long else ())]
    naming = [path for path in dict.fromkeys(deciding) if path and path[:1] not in whole]
    valued = dict.fromkeys([*(long.values if long else ()), *plan.channels])
    cells = [path for path in valued if path and path[:1] not in whole and path not in naming]
    if plan.time and (plan.time[:1] in whole or plan.time in (*naming, *cells)):
        raise ValueError("the time has no place of its own")
    has_text_time = plan.time is not None and isinstance(fields[plan.time], str)
    # Text in an envelope may be a decimal, which only its schema can tell.
    cell: Any = float | bool | None if is_envelope(document) else float | bool | str | None
    kinds: dict[Path | None, Any] = dict.fromkeys(cells, cell) | {plan.time: str if has_text_time else float}
    kinds |= dict.fromkeys(naming, str | int | bool | None)
    kinds |= dict.fromkeys(sets, msgspec.Raw)
    if has_fields:
        kinds["fields",] = dict[str, cell]
    if not naming or len(sets) > 1 or not (cells or has_fields):
        raise ValueError("no simple identity")
    decode, places = typed_decoder(raw, document, kinds)

    def getter(paths: Sequence[Path]) -> Callable[[Any], Any]:
        return attrgetter(*(places[path] for path in paths))

    # Given twice, so that one cell is a tuple too.
    names, values = getter(naming), getter([("fields",)] if has_fields else [*cells, cells[0]])
    time, labels = getter([plan.time or naming[0]]), getter(sets) if sets else None

    def split(raw: bytes) -> Split:
        struct = decode(raw)
        identity = (names(struct), bytes(labels(struct))) if labels else names(struct)
        if has_fields:
            own = values(struct)
            return (identity, *own), time(struct), list(own.values())
        return identity, time(struct), values(struct)

    def cell_paths(raw: bytes) -> list[Path]:
        return [("fields", name) for name in values(decode(raw))] if has_fields else cells

    return SeriesLayout(split, cell_paths, plan, has_text_time, reader)


def _split_line(raw: bytes) -> Split:
    head, body, stamp = raw.removesuffix(b"\n").split(b" ")
    if not (stamp.isdigit() and len(stamp) < 20 and head[:1].isalpha()) or body.endswith(b","):
        raise ValueError("not a plain line")
    pieces = _LINE_NUMBER.split(body)
    return (head, *pieces[::2]), float(stamp), pieces[1::2]


def _line_paths(raw: bytes) -> list[Path]:
    if re.search(rb'["\\]', raw):
        raise ValueError("quotes or escapes")
    *names, rest = _LINE_NUMBER.split(raw.split(b" ")[1])[::2]
    if rest or any(b"=" in name for name in names):
        raise ValueError("a field is no number")
    return [("fields", name.decode()) for name in names]
