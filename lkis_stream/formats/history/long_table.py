"""Reads a table in which one column names the channel and another holds the value, stacked or interleaved."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.clock import TimeColumns, steps_by_key
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.readings import NO_WORD, Readings, check_size, word_place
from lkis_stream.formats.history.roles import RoleFinder
from lkis_stream.formats.history.table import Cells, Oddities, Table, as_text
from lkis_stream.formats.history.values import Codes, DecimalMarks, codes, joined_cells, to_floats, to_labels
from lkis_stream.formats.long_layouts import Words, likeliest
from lkis_stream.formats.series import NO_SPAN, Series, clashes, is_bad, names_a_source
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.names import LABELS, fold, listing, quote, squeezed
from lkis_stream.preparation.rules import BAD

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
    source: list[int]  # these three have one column or none
    quality: list[int]
    marks: list[int]  # of known incidents


def long_readings(finder: RoleFinder, wanted: Sequence[str] | None) -> Readings | None:
    """None if the table is not long, or is to be read as a wide one."""
    table, options, known = finder.table, finder.options, finder.table.known
    if (columns := _find_columns(table, options, finder)) is None:
        return None
    readings, name = _read(table, columns, finder.marks), quote(table.label(columns.names[0]))
    if options.name_column or options.value_column:
        return readings
    # Names that follow one another are those of batches, and not of series side by side.
    spans = zip((stream for stream, _ in readings.series), readings.spans(), strict=True)
    are_several = clashes(each for each in spans if each[1] != NO_SPAN) > 0
    if not wanted or any(known.lookup(channel, [*columns.names, columns.value]) is None for channel in wanted):
        return readings if are_several or table.layout.source else None
    if len(wanted) == 1 and are_several and len({series.metric for _, series in readings.series}) > 1:
        raise DataError(
            f"the model's one channel is {quote(wanted[0])}, but {name} names several series; "
            f"pass --key-column {name} to score each by itself, or train on this file"
        )
    return None


def _find_columns(table: Table, options: ReadOptions, finder: RoleFinder) -> _Columns | None:
    known, layout, is_told = table.known, table.layout, bool(options.name_column or options.value_column)
    keys, names = known.select(options.key_column, "--key-column"), known.select(options.name_column, "--name-column")
    # The other names after --ignore are those of series.
    taken = {*keys, *names, *(known.find(name) for name in known.split(options.ignore))}
    free = [c for c, name in enumerate(known.names) if c not in taken and squeezed(name) not in layout.bookkeeping]

    def take(words: Words, given: str | None = None, flag: str = "") -> list[int]:
        paths = {(known.names[column].removeprefix("after."),): column for column in reversed(free)}
        best = likeliest(paths, words)
        found = [known.require(given, flag)] if given else [c for path, c in paths.items() if path == best]
        free[:] = [column for column in free if column not in found]
        return found

    marks = take((), options.label_column, "--label-column")
    value = take(layout.values, options.value_column, "--value-column")
    names = names or take(layout.names)
    if not is_told and not (value and names and fold(options.time_column or "") != NO_TIME_COLUMN):
        return None
    if not names:
        raise DataError(f"--value-column needs --name-column, to say which channel each value is; {known.available()}")
    is_long = is_told or bool(layout.source)
    count = max(len(table.distinct(column, 0 if is_long else 1)) for column in names)
    if not is_long and count and (count == 1 or _is_wide_after_all(table, names[0], options)):
        return None

    quality, source = take(layout.qualities), take(layout.source)
    if quality and len(set(as_text(table.head.columns[quality[0]]))) > _MAX_QUALITIES:
        free.append(quality.pop())  # a measurement, such as a flow called Q
    finder.clock.keys = codes(table.head, [*keys, *names])
    time = finder.clock.find(free, has_values=True)
    if time is None and is_told:
        raise DataError("values are joined into rows by their time, and none was found; see --time-column")
    if time and not count and (is_told or _share_times(time.read(table.head)[0], codes(table.head, keys))):
        raise DataError(
            f"{quote(table.label(names[0]))} is empty in every row, so nothing says which series a value belongs to; "
            "export the names too, or pass --name-column with another column"
        )
    if time is None or not count:
        return None
    marks = marks or take(tuple(sorted(LABELS - {"label", "labels"})))
    free = [column for column in free if column not in time.columns and not finder.clock.is_time(column)]
    untagged = [] if layout.source else [c for c in free if _label(known.names[c]) == known.names[c]]
    numeric = sorted(set(untagged).difference(finder.no_measurements(untagged, has_others=True, has_keys=True)))
    if not value and len(numeric) != 1:
        raise DataError(f"name the column that holds the values with --value-column; {known.available()}")
    if numeric and not is_told:
        return None
    labels = {column: _label(known.names[column]) for column in free if column not in numeric}
    hosts = [column for word in _HOSTS for column, label in labels.items() if fold(label) == word]
    keys = keys or hosts[:1] or [column for column, label in labels.items() if names_a_source(label)]
    return _Columns(names, (value or numeric)[0], time, keys, list(labels), source, quality, marks)


def _is_wide_after_all(table: Table, name: int, options: ReadOptions) -> bool:
    """If the user chose among its columns, or its names are numbers that identify nothing."""
    known, cells = table.known, table.head.columns[name]
    if any(known.find(each) is not None and not each.isdecimal() for each in known.split(options.columns)):
        return True
    return 2 * len(to_floats(cells, ".")[1]) < len(cells) and not squeezed(table.names[name]).endswith("id")


def _share_times(seconds: Floats, keys: Ints) -> bool:
    order = np.argsort(seconds)
    return bool(4 * np.sum(steps_by_key(seconds[order], keys[order]) == 0) > len(seconds))


def _label(column: str) -> str:
    return column.removeprefix("labels.").removeprefix("tags.")


def _read(table: Table, columns: _Columns, marks: DecimalMarks) -> Readings:
    decimal, oddities, vocabulary = marks.certain(columns.value), Oddities(), Vocabulary()
    # A label goes by its column's number.
    roles: dict[str | int, list[int]] = {"stream": columns.keys, "source": columns.source, "name": columns.names}
    roles |= {"quality": columns.quality} | {column: [column] for column in columns.labels}
    texts, parts, count = {role: Codes() for role in roles}, defaultdict[str | int, list[np.ndarray]](list), 0
    for block, times in columns.time.read_on(table.read(oddities), table, oddities):
        check_size(count := count + len(times), len(texts["name"].texts) + len(texts["stream"].texts))
        marked = to_labels(block.columns[columns.marks[0]]) if columns.marks else np.zeros(len(times), bool)
        values, places = _values(block.columns[columns.value], decimal, vocabulary)
        for part, array in {"times": times, "values": values, "places": places, "marked": marked}.items():
            parts[part].append(array)
        for role in list(texts):
            parts[role].append(texts[role](joined_cells(block, roles[role], "." if role == "name" else ",")))
            if role in columns.labels and len(texts[role].texts) > _MAX_LABEL_VALUES:
                del texts[role], parts[role]
    rows = {part: np.concatenate(parts.pop(part)) for part in list(parts)}

    for column in columns.quality:
        name, qualities = table.names[column], texts["quality"].texts
        if (bad := _are_bad(qualities, rows["quality"], name)).any():
            rows["values"][bad], rows["places"][bad] = BAD, NO_WORD
            example = f"row {bad.argmax() + 1} of the data, {quote(qualities[rows['quality'][bad.argmax()]])}"
            oddities.add(f"values taken as missing because of their {quote(name)}", example, int(bad.sum()))
    series, which = _series(table, texts, rows)
    is_event = np.array([not name or name.startswith(_WINCC_EVENT) for name in texts["name"].texts])
    if (events := is_event[rows["name"]]).any():
        example = f"row {events.argmax() + 1} of the data"
        oddities.add("rows that name no series, which were skipped", example, int(events.sum()))
        kept, which = np.unique(which[~events], return_inverse=True)
        series, rows = [series[at] for at in kept], {part: array[~events] for part, array in rows.items()}

    value, names, keys = (listing([*map(table.label, own)]) for own in ([columns.value], columns.names, columns.keys))
    notes = [f"time: {columns.time.describe(table)}", f"values: {value}, named by {names}"]
    notes += [f"streams: by {keys}"] * bool(keys) + table.notes
    arrays = which.astype(np.int32), rows["times"], rows["values"], rows["places"], rows["marked"]
    readings = Readings(f"{table.kind}, one value a row", series, *arrays, vocabulary.words, notes, oddities)
    readings.label_column = next(map(table.label, columns.marks), None)
    readings.reading = marks.reading([columns.value]) | columns.time.reading(table)
    return readings


def _values(cells: Cells, decimal: str, vocabulary: Vocabulary) -> tuple[Floats, np.ndarray]:
    values, places = to_floats(cells, decimal)[0], np.full(len(cells), NO_WORD, np.int32)
    if not isinstance(cells, np.ndarray):
        doubtful = np.flatnonzero(np.isnan(values) | (values == 0) | (values == 1)).tolist()
        known = {cell: word_place(cell, vocabulary) for cell in dict.fromkeys(cells[row] for row in doubtful)}
        places[doubtful] = [known[cells[row]] for row in doubtful]
    return np.where(np.isnan(values), BAD, values), places


def _are_bad(qualities: list[str], which: np.ndarray, column: str) -> Bools:
    is_zero_good = qualities[np.bincount(which).argmax()] == "0" and "192" not in qualities  # as in some historians
    return np.array(
        [text == "1" if is_zero_good and text in ("0", "1") else is_bad(text, column) for text in qualities]
    )[which]


def _series(
    table: Table, texts: dict[str | int, Codes], rows: dict[str | int, np.ndarray]
) -> tuple[list[tuple[str, Series]], Ints]:
    named: tuple[str | int, ...] = ("stream", "source", "name")
    groups = _combined([rows[role] for role in named])
    order = np.lexsort((rows["times"], groups))
    labels = [role for role in texts if isinstance(role, int) and _describes_series(rows[role][order], groups[order])]
    _, firsts, which = np.unique(_combined([groups, *(rows[label] for label in labels)]), True, True)
    check_size(0, len(firsts))
    firsts, which = np.sort(firsts), np.argsort(np.argsort(firsts))[which]  # in the order of the file
    spelt = ([texts[role].texts[code] for code in rows[role][firsts].tolist()] for role in named + tuple(labels))
    series, names = [], [_label(table.label(column)) for column in labels]
    for stream, source, name, *values in zip(*spelt, strict=True):
        pairs = tuple(sorted(pair for pair in zip(names, values, strict=True) if pair[1] and pair[0] != "__name__"))
        series.append((stream, Series(f"{source}.{name}", pairs, name) if source else Series(name, pairs)))
    return series, which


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
