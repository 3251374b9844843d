"""A history that gives one value at a time. Its series become channels, and its values are joined into rows."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.history import History, with_reasons
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.readings import NO_WORD, Readings, check_size
from lkis_stream.formats.history.rows import Rows
from lkis_stream.formats.history.table import check_width
from lkis_stream.formats.records.otlp import DeltaSums
from lkis_stream.formats.records.samples import UNNAMED_STREAM
from lkis_stream.formats.series import Selectors, channel_name, name_channels, split_names
from lkis_stream.formats.status_words import Vocabulary, make_a_status
from lkis_stream.names import default_names, listing, matches, quote, suggestion
from lkis_stream.preparation.join import new_parts
from lkis_stream.preparation.rules import BAD, rules_for
from lkis_stream.preparation.tables import channel_steps, join_all, scan_period
from lkis_stream.times import format_time

_BLOCK_CELLS = 1 << 20
_VALUES_JUDGED = 1_000_000
_SAME_TIME = 1e-6  # seconds; all that is joined where there is no beat, as buckets will do the rest
_MOST_CONFLICTS = 0.2
_UNUSED = -1


class LongHistory(History):
    has_header = has_times = is_long = True

    def __init__(
        self,
        name: str,
        readings: Readings,
        options: ReadOptions,
        wanted: Sequence[str] | None,
        statuses: Collection[str],
    ) -> None:
        self.name, self._readings, self.label_column = name, readings, readings.label_column
        self.reading = readings.reading
        timed = np.isfinite(readings.times)
        if not timed.any():
            raise DataError("no value has a time, so none can be joined into rows; see --time-column")
        if not timed.all():
            readings.oddities.add(
                "values without a time, which were left out", f"value {timed.argmin() + 1}", int(np.sum(~timed))
            )
        self._spans = readings.spans()
        self._worded, self._left_out = self._judge_words()
        self.channels, self._columns = self._assign(options, wanted)
        check_width(len(self.channels))
        self._refuse_shared_channels()
        own = {self.channels[self._columns[at]] for at in self._worded if self._columns[at] != _UNUSED}
        self.statuses = frozenset(statuses if wanted else own)
        names = [stream or UNNAMED_STREAM for stream, _ in readings.series]
        names += self._add_idle_sums(names)
        self._require(self.channels, self._columns.tolist(), "the model needs")

        used = np.flatnonzero(np.isfinite(readings.times) & (self._columns[readings.which] != _UNUSED))
        if not len(used):
            raise DataError(f"no value of {listing(self.channels)} has a time, so none can be joined into rows")
        self._order = used[np.argsort(readings.times[used], kind="stable")]
        self.streams = list(dict.fromkeys(names[at] for at in np.flatnonzero(self._columns != _UNUSED)))
        numbers = {stream: number for number, stream in enumerate(self.streams)}
        self._stream_numbers = np.array([numbers.get(stream, _UNUSED) for stream in names], np.int64)
        self.has_keys = self.streams != [UNNAMED_STREAM]
        self._refuse_mixed_streams()
        if options.codes:
            readings.values = np.where(np.isin(readings.values, options.codes), BAD, readings.values)
        self._put_words_in_place()

    def _judge_words(self) -> tuple[set[int], dict[int, str]]:
        """The series that are statuses, and those that are no measurement with the reason."""
        readings, count = self._readings, len(self._readings.series)
        has_word = readings.word_places != NO_WORD
        numbers = np.bincount(readings.which[~has_word & np.isfinite(readings.values)], minlength=count)
        switches = np.bincount(readings.which[has_word & np.isfinite(readings.values)], minlength=count)
        words = defaultdict(list)
        pairs = np.unique(readings.which[has_word].astype(np.int64) << 32 | readings.word_places[has_word])
        for pair in pairs.tolist():
            words[readings.series[pair >> 32][1].metric].append(readings.words[pair & 0xFFFFFFFF])
        numeric = {readings.series[at][1].metric for at in np.flatnonzero(numbers)}
        statuses = {metric for metric, own in words.items() if metric not in numeric and make_a_status(own)}
        worded, left_out = set(), {}
        for at, (_, series) in enumerate(readings.series):
            if series.metric in statuses and self._spans[at].first <= self._spans[at].last:
                worded.add(at)
            elif not (numbers[at] or switches[at]) or self._spans[at].first > self._spans[at].last:
                left_out[at] = "text" if series.metric in words else "empty"
        return worded, left_out

    def _assign(self, options: ReadOptions, wanted: Sequence[str] | None) -> tuple[tuple[str, ...], Ints]:
        """The channels, and each series' place among them."""
        series = self._readings.series
        asked = [name for text in options.columns for name in self._split(text)]
        ignored = self._feeding([name for text in options.ignore for name in self._split(text)], range(len(series)))
        self._left_out |= dict.fromkeys(ignored, "ignored")
        usable = [at for at in range(len(series)) if at not in self._left_out]
        if asked:
            usable = list(chosen := self._feeding(asked, usable))
            self._require(asked, chosen.values(), "--columns names")
        elif not wanted:
            # Among Telegraf's fields, text is mostly a remark such as an uptime in words.
            self._left_out |= {at: "text" for at in self._worded if series[at][1].plain}
            usable = [at for at in usable if at not in self._left_out]
        names = name_channels({series[at]: self._spans[at] for at in usable})
        offered = {name: column for column, name in enumerate(dict.fromkeys(names.values()))}
        if not offered:
            raise DataError(
                "no series holds measurements" + (f"; left out: {shown}" if (shown := self._shown_left_out()) else "")
            )
        feeding = {at: offered[names[series[at]]] for at in usable}
        if wanted and not (tuple(wanted) == default_names(1) and len(offered) == 1):
            feeding = self._feeding(wanted, [at for at in range(len(series)) if at not in ignored])
        columns = np.full(len(series), _UNUSED)
        columns[list(feeding)] = list(feeding.values())
        return tuple(wanted or offered), columns

    def _split(self, text: str) -> list[str]:
        is_one = "," in text and any(series.metric == text for _, series in self._readings.series)
        return [text] if is_one else split_names(text)

    def _feeding(self, channels: Sequence[str], among: Sequence[int]) -> dict[int, int]:
        """For each of these series that feeds one of the channels, that channel."""
        selectors, found = Selectors(channels), {}
        for at in among if channels else ():
            metric, labels, plain, _ = self._readings.series[at][1]
            if columns := selectors.columns(metric, labels) or selectors.columns(plain, labels):
                found[at] = columns[0]
        return found

    def _require(self, channels: Sequence[str], columns: Iterable[int], who: str) -> None:
        fed = set(columns)
        if absent := [name for column, name in enumerate(channels) if column not in fed]:
            there = list(dict.fromkeys(series.metric for _, series in self._readings.series))
            hint = "" if matches(absent[0], there) else suggestion(absent[0], there[:2000])
            raise DataError(f"{who} {listing(absent)}, but the file has the series {listing(there, 20)}{hint}")

    def _add_idle_sums(self, streams: list[str]) -> list[str]:
        """Adds the zeros that the records would give on a topic, each as a series of its own. Returns their streams."""
        readings, deltas, zeros = self._readings, DeltaSums(Selectors(self.channels)), []
        for own, heard in readings.reports if deltas.labels else ():
            given = {(streams[at], self._columns[at]) for at in readings.which[own].tolist()}
            zeros += [(stream, time, at) for stream, time, columns in deltas.idle(heard, given) for at in columns]
            check_size(len(readings.which) + len(zeros))
        if not zeros:
            return []
        names, times, columns = zip(*zeros, strict=True)
        readings.add_zeros(np.arange(len(zeros)) + len(streams), times)
        self._columns = np.r_[self._columns, columns]
        return list(names)

    def _refuse_shared_channels(self) -> None:
        members = defaultdict(list)
        for at in np.flatnonzero(self._columns != _UNUSED).tolist():
            members[self._readings.series[at][0], self._columns[at]].append((self._spans[at], at))
        for (_, column), own in members.items():
            for (earlier, one), (later, other) in pairwise(sorted(own)):
                if later.first < earlier.last:
                    both = [channel_name(*self._readings.series[at][1][:2]) for at in (one, other)]
                    raise DataError(
                        f"{quote(both[0], 200)} and {quote(both[1], 200)} would both feed the channel "
                        f"{quote(self.channels[column])}; pass --key-column, --ignore one, or train on this file"
                    )

    def _refuse_mixed_streams(self) -> None:
        readings, head = self._readings, self._order[:_VALUES_JUDGED]
        head = head[np.argsort(readings.which[head], kind="stable")]
        same = np.diff(readings.which[head]) == 0
        clash = same & (np.diff(readings.times[head]) == 0) & (readings.values[head[1:]] != readings.values[head[:-1]])
        if clash.sum() > max(_MOST_CONFLICTS * same.sum(), 3):
            first = head[clash.argmax()]
            raise DataError(
                f"{quote(readings.series[readings.which[first]][1].metric)} has several values for one time, as at "
                f"{format_time(readings.times[first])}; name the column that tells them apart with --key-column"
            )

    def _put_words_in_place(self) -> None:
        """A status channel's values become places in `words`. A number in it is a word too."""
        readings, vocabulary = self._readings, Vocabulary()
        is_status = np.array([*(name in self.statuses for name in self.channels), False])[self._columns]
        if len(rows := np.flatnonzero(is_status[readings.which])):
            readings.values = values = readings.values.copy()
            for row, place, value in zip(rows, readings.word_places[rows].tolist(), values[rows].tolist(), strict=True):
                if place != NO_WORD or value != BAD:
                    values[row] = vocabulary.number(value if place == NO_WORD else readings.words[place])
        self.words = vocabulary.words

    def samples(self) -> Iterator[Rows]:
        readings, size = self._readings, max(_BLOCK_CELLS // len(self.channels), 1)
        for start in range(0, len(self._order), size):
            picked = self._order[start : start + size]
            which, values = readings.which[picked], np.full((len(picked), len(self.channels)), np.nan)
            values[np.arange(len(picked)), self._columns[which]] = readings.values[picked]
            yield Rows(picked, self._stream_numbers[which], readings.times[picked], values, readings.marked[picked])

    def __iter__(self) -> Iterator[Rows]:
        which, times = self._readings.which[head := self._order[:_VALUES_JUDGED]], self._readings.times[head]
        period = scan_period(channel_steps(self._stream_numbers[which], self._columns[which], times))
        parts = (
            new_parts(rows.streams, rows.times, rows.values, rows.numbers, np.ones(len(rows), np.int64))
            for rows in self.samples()
        )
        for rows in join_all(rules_for(len(self.channels), period or _SAME_TIME), parts):
            yield Rows(rows.origins, rows.slots, rows.times, rows.values, self._readings.marked[rows.origins])

    def _shown_left_out(self) -> str:
        reasons = {self._readings.series[at][1].metric: why for at, why in self._left_out.items()}
        return with_reasons(list(reasons.items()))

    def description(self) -> list[str]:
        lines = [f"format: {self._readings.kind}", *self._readings.notes, f"channels: {listing(self.channels, 40)}"]
        return lines + self._status_lines() + [f"series left out: {self._shown_left_out()}"] * bool(self._left_out)

    def oddities(self) -> list[str]:
        return self._readings.oddities.sentences()
