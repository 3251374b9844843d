"""Reads a table in which one column names the channel and another holds the value, stacked or interleaved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.history.clock import TimeColumns, TimeFinder
from lkis_stream.formats.history.columns import ColumnNames, codes, joined_cells
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.readings import NO_WORD, Readings, check_size, word_place
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, to_floats, to_labels
from lkis_stream.formats.series import (
    NAME_WORDS,
    NO_SPAN,
    QUALITY_WORDS,
    VALUE_WORDS,
    Series,
    clashes,
    is_bad,
    names_a_source,
)
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.names import LABELS, fold, listing, quote, squeezed, tidy
from lkis_stream.preparation.rules import BAD

_INFLUX_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
_HOSTS = ("stream", "host", "hostname", "instance")  # beside one of these, `device` is a part of the machine
_WINCC_EVENT = "$RT_"
_MAX_QUALITIES = 24
_MAX_LABEL_VALUES = 10_000  # a column with more holds remarks
_TAKING_TURNS = 0.3  # the share of a series' values at which a label that tells two series apart has changed


@dataclass
class _Columns:
    names: list[int]
    value: int
    time: TimeColumns
    keys: list[int]
    labels: list[int]  # may tell series apart
    measurement: int | None  # InfluxDB's
    quality: int | None
    marks: int | None  # of known incidents


def long_readings(table: Table, options: ReadOptions, wanted: Sequence[str] | None) -> Readings | None:
    """None if the table is not long, or is to be read as a wide one."""
    if (columns := _find_columns(table, options)) is None:
        return None
    readings, name = _Reader(table, columns, options).read(), table.label(columns.names[0])
    if options.name_column or options.value_column:
        return readings
    are_several = _side_by_side(readings)
    if wanted and all(ColumnNames(table).lookup(channel, [columns.value]) is not None for channel in wanted):
        if are_several and len({series.metric for _, series in readings.series}) > 1:
            raise DataError(
                f"the model's one channel is {quote(wanted[0])}, but {quote(name)} names several series; "
                f"pass --key-column {quote(name)} to score each by itself, or train on this file"
            )
        return None
    return readings if are_several or name == "_field" else None


def _find_columns(table: Table, options: ReadOptions) -> _Columns | None:
    known, is_told = ColumnNames(table), bool(options.name_column or options.value_column)

    def best(words: Sequence[str]) -> int | None:
        ranks = {
            c: words.index(word) for c in free if (word := squeezed(known.names[c].removeprefix("after."))) in words
        }
        chosen = min(ranks, key=ranks.__getitem__, default=None)
        if chosen is not None:
            free.remove(chosen)
        return chosen

    def given(name: str | None, flag: str) -> int | None:
        if name is None:
            return None
        if (column := known.require(name, flag)) in free:
            free.remove(column)
        return column

    keys, names = known.select(options.key_column, "--key-column"), known.select(options.name_column, "--name-column")
    # The other names after --ignore are those of series.
    taken = {*keys, *names, *(known.find(name) for name in known.split(options.ignore))}
    free = [column for column in range(len(known.names)) if column not in taken]
    value, marks = given(options.value_column, "--value-column"), given(options.label_column, "--label-column")
    value = best(VALUE_WORDS) if value is None else value
    if not names and (found := best(NAME_WORDS)) is not None:
        names = [found]
    if not is_told and (value is None or not names or fold(options.time_column or "") == NO_TIME_COLUMN):
        return None
    if not names:
        raise DataError(f"--value-column needs --name-column, to say which channel each value is; {known.available()}")
    is_influx = known.names[names[0]] == "_field"
    if not is_told and not is_influx and _is_wide_after_all(table, known, names, options):
        return None

    quality, measurement = best(QUALITY_WORDS), best(["measurement"]) if is_influx else None
    if quality is not None and len(set(as_text(table.head.columns[quality]))) > _MAX_QUALITIES:
        free.append(quality)  # a measurement, such as a flow called Q
        quality = None
    free = [column for column in free if not (is_influx and known.names[column] in _INFLUX_BOOKKEEPING)]
    series = codes(joined_cells(table.head, [*keys, *names]))
    finder = TimeFinder(table, options, DecimalMarks(table, options.decimal), series)
    told_time = given(options.time_column, "--time-column")
    time = finder.find(free) if told_time is None else finder.use(told_time, free)
    if time is None:
        if is_told:
            raise DataError("values are joined into rows by their time, and none was found; see --time-column")
        return None
    marks = best(sorted(LABELS - {"label", "labels"})) if marks is None else marks
    free = [column for column in free if column not in time.columns and not finder.is_time(column)]
    is_label = {column for column in free if is_influx or known.names[column].startswith(("labels.", "tags."))}
    numeric = RoleFinder(table, options).measurements([column for column in free if column not in is_label])
    if value is None and len(numeric) != 1:
        raise DataError(f"name the column that holds the values with --value-column; {known.available()}")
    if numeric and not is_told:
        return None
    labels = [column for column in free if column not in numeric]
    if not keys:
        hosts = [c for word in _HOSTS for c in labels if fold(_label(known.names[c])) == word]
        keys = hosts[:1] or [column for column in labels if names_a_source(_label(known.names[column]))]
    value = numeric[0] if value is None else value
    return _Columns(names, value, time, keys, labels, measurement, quality, marks)


def _side_by_side(readings: Readings) -> bool:
    """Whether two series of a stream cover the same time. Names that follow one another are those of batches."""
    streams = (stream for stream, _ in readings.series)
    return clashes(each for each in zip(streams, readings.spans(), strict=True) if each[1] != NO_SPAN) > 0


def _is_wide_after_all(table: Table, known: ColumnNames, names: list[int], options: ReadOptions) -> bool:
    """If the user chose among its columns, its names are measurements, or it has only one name."""
    if any(known.find(name) is not None and not name.isdecimal() for name in known.split(options.columns)):
        return True
    cells = table.head.columns[names[0]]
    return 2 * len(to_floats(cells, ".")[1]) < len(cells) or not _has_several(table, names)


def _has_several(table: Table, names: list[int]) -> bool:
    seen: set[str] = set()
    for block in table.read(Oddities()):
        seen |= {name for name in map(tidy, set(joined_cells(block, names))) if name}
        if len(seen) > 1:
            return True
    return False


def _label(column: str) -> str:
    return column.removeprefix("labels.").removeprefix("tags.")


class _Codes:
    """Numbers the texts of a column, block after block."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self._blocks: list[np.ndarray] = []

    def add(self, cells: Sequence[str]) -> None:
        own = {cell: self.numbers.setdefault(unescape(tidy(cell)), len(self.numbers)) for cell in dict.fromkeys(cells)}
        self._blocks.append(np.fromiter(map(own.__getitem__, cells), np.int32, len(cells)))

    def all(self) -> np.ndarray:
        self._blocks = [np.concatenate(self._blocks)] if len(self._blocks) > 1 else self._blocks
        return self._blocks[0]


class _Reader:
    def __init__(self, table: Table, columns: _Columns, options: ReadOptions) -> None:
        self._table, self._columns = table, columns
        self._decimal = DecimalMarks(table, options.decimal).certain(columns.value)
        self._oddities, self._vocabulary = Oddities(), Vocabulary()
        self._streams, self._names, self._measurements, self._qualities = _Codes(), _Codes(), _Codes(), _Codes()
        self._labels = {column: _Codes() for column in columns.labels}

    def read(self) -> Readings:
        columns, blocks, count, clock = self._columns, [], 0, np.empty(0)
        for block in self._table.read(self._oddities):
            check_size(count := count + len(block.lines), len(self._names.numbers) + len(self._streams.numbers))
            names = joined_cells(block, columns.names, ".")
            self._add_codes(block, names)
            times, clock = columns.time.read_on(block, clock, self._table, self._oddities)
            marked = np.zeros(len(times), bool) if columns.marks is None else to_labels(block.columns[columns.marks])
            blocks.append((times, *self._values(block), marked))
        times, values, places, marked = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        del blocks
        self._rule_out_bad(values, places)
        is_event = np.array([not name or name.startswith(_WINCC_EVENT) for name in self._names.numbers])
        series, which = self._series(times)
        if (events := is_event[self._names.all()]).any():
            self._oddities.add(
                "rows that name no series, which were skipped",
                f"row {events.argmax() + 1} of the data",
                int(events.sum()),
            )
            kept, which = np.unique(which[~events], return_inverse=True)
            series = [series[at] for at in kept]
            times, values, places, marked = (array[~events] for array in (times, values, places, marked))
        label = None if columns.marks is None else self._table.label(columns.marks)
        kind, words = f"{self._table.kind}, one value a row", self._vocabulary.words
        return Readings(
            kind,
            series,
            which.astype(np.int32),
            times,
            values,
            places,
            words,
            self._notes(),
            self._oddities,
            marked,
            label,
        )

    def _add_codes(self, block: CellBlock, names: Sequence[str]) -> None:
        columns = self._columns
        self._names.add(names)
        self._streams.add(joined_cells(block, columns.keys))
        for own, column in ((self._measurements, columns.measurement), (self._qualities, columns.quality)):
            own.add(joined_cells(block, [] if column is None else [column]))
        for column, own in list(self._labels.items()):
            own.add(as_text(block.columns[column]))
            if len(own.numbers) > _MAX_LABEL_VALUES:
                del self._labels[column]

    def _values(self, block: CellBlock) -> tuple[Floats, np.ndarray]:
        cells = block.columns[self._columns.value]
        values, places = to_floats(cells, self._decimal)[0], np.full(len(cells), NO_WORD, np.int32)
        if not isinstance(cells, np.ndarray):
            doubtful = np.flatnonzero(np.isnan(values) | (values == 0) | (values == 1)).tolist()
            known = {cell: word_place(cell, self._vocabulary) for cell in dict.fromkeys(cells[row] for row in doubtful)}
            places[doubtful] = [known[cells[row]] for row in doubtful]
        return np.where(np.isnan(values), BAD, values), places

    def _rule_out_bad(self, values: Floats, places: np.ndarray) -> None:
        if (column := self._columns.quality) is None:
            return
        qualities, which, name = list(self._qualities.numbers), self._qualities.all(), self._table.names[column]
        bad = np.array([is_bad(quality, name) for quality in qualities])
        usual = int(np.bincount(which).argmax())
        if qualities[usual] == "0" and "192" not in qualities:  # some historians write 0 for good, and 1 for bad
            bad = np.array([quality == "1" or (is_bad(quality, name) and quality != "0") for quality in qualities])
        if (rows := bad[which]).any():
            values[rows], places[rows] = BAD, NO_WORD
            example = f"row {rows.argmax() + 1} of the data, {quote(qualities[which[rows.argmax()]])}"
            self._oddities.add(f"values taken as missing because of their {quote(name)}", example, int(rows.sum()))

    def _series(self, times: Floats) -> tuple[list[tuple[str, Series]], Ints]:
        named = [self._streams, self._measurements, self._names]
        groups = _combined([own.all() for own in named])
        order = np.lexsort((times, groups))
        labels = {
            _label(self._table.label(column)): own
            for column, own in self._labels.items()
            if _describes_series(own.all()[order], groups[order])
        }
        _, firsts, which = np.unique(_combined([groups, *(own.all() for own in labels.values())]), True, True)
        check_size(0, len(firsts))
        firsts, which = np.sort(firsts), np.argsort(np.argsort(firsts))[which]  # in the order of the file

        def texts(own: _Codes) -> list[str]:
            return np.array(list(own.numbers), object)[own.all()[firsts]].tolist()

        series = []
        for stream, measurement, name, *values in zip(*map(texts, [*named, *labels.values()]), strict=True):
            pairs = tuple(
                sorted(pair for pair in zip(labels, values, strict=True) if pair[1] and pair[0] != "__name__")
            )
            series.append(
                (stream, Series(f"{measurement}.{name}", pairs, name) if measurement else Series(name, pairs))
            )
        return series, which

    def _notes(self) -> list[str]:
        table, columns = self._table, self._columns

        def shown(several: list[int]) -> str:
            return listing([table.label(column) for column in several])

        notes = [
            f"time: {columns.time.describe(table)}",
            f"values: {shown([columns.value])}, named by {shown(columns.names)}",
        ]
        return notes + ([f"streams: by {shown(columns.keys)}"] if columns.keys else []) + table.notes


def _combined(parts: Sequence[np.ndarray]) -> Ints:
    """The same number for the rows that agree in all parts."""
    result = parts[0].astype(np.int64)
    for part in parts[1:]:
        if size := int(part.max()):
            result = np.unique(result * (size + 1) + part, return_inverse=True)[1]
    return result


def _describes_series(label: np.ndarray, groups: Ints) -> bool:
    """Whether it stays the same within each group, or takes turns in one. A remark changes now and then."""
    same = np.diff(groups) == 0
    changes = np.bincount(groups[1:][same & (np.diff(label) != 0)], minlength=groups.max() + 1)
    sizes = np.bincount(groups)
    recurs = 3 * (label.max() + 1) <= len(label)
    return not changes.any() or bool(recurs and np.any((changes > _TAKING_TURNS * sizes) & (sizes >= 8)))
