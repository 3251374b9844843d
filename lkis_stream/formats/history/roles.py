"""Decides what each column is for: time, key, label, channel, or left out and why."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from lkis_stream.errors import DataError
from lkis_stream.formats.history.clock import TimeColumns, TimeFinder, steps_by_key
from lkis_stream.formats.history.columns import ColumnNames, codes, joined_cells
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.table import CellBlock, Oddities, Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, to_floats
from lkis_stream.formats.status_words import is_word, make_a_status
from lkis_stream.names import (
    LABELS,
    OTHER_LABELS,
    default_names,
    fold,
    listing,
    quote,
    squeezed,
    suggestion,
    words,
)
from lkis_stream.numerals import is_missing, parse_either_mark
from lkis_stream.preparation.rules import MAX_WORDS
from lkis_stream.times import time_name_rank

_ROW_NUMBERS = frozenset(
    {"", "unnamed0", "index", "indexlevel0", "idx", "id", "row", "rownumber", "no", "nr", "record"}
)
_RARE = 0.02  # of the rows
_RECORDED = ["timestamp", "stream"]
_KEY_WORDS = frozenset({"id", "key", "stream", "machine", "device", "unit", "asset", "sensor", "host", "station"})


@dataclass
class Roles:
    channels: list[int] = field(default_factory=list)
    names: tuple[str, ...] = ()
    decimals: list[str] = field(default_factory=list)  # of each channel
    time: TimeColumns | None = None
    keys: list[int] = field(default_factory=list)
    statuses: list[int] = field(default_factory=list)  # the channels that hold words
    label: int | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    by_position: bool = False


class RoleFinder:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._known = ColumnNames(table)
        self._names = self._known.names
        self._folded = [fold(name) for name in self._names]
        self._marks = DecimalMarks(table, options.decimal)
        self.keys = np.zeros(len(table.head.lines), np.int64)  # of the rows of the head

    def assign(self, wanted: Sequence[str] | None) -> Roles:
        """`wanted` are the channels of a model. Without them, every column of measurements is a channel."""
        options, roles = self._options, Roles()
        roles.keys = self._known.select(options.key_column, "--key-column")
        if options.label_column:
            roles.label = self._known.require(options.label_column, "--label-column")
        roles.left_out = dict.fromkeys(self._known.select(options.ignore, "--ignore"), "ignored")
        chosen = [c for c in self._known.select(options.columns, "--columns") if c not in roles.left_out]
        open_columns = chosen or [c for c in range(len(self._names)) if c not in roles.left_out]
        matched = [self._known.lookup(name, open_columns) for name in wanted or ()]
        if (
            not roles.keys
            and (key := self._recorded_key({roles.label, *roles.left_out, *chosen, *matched})) is not None
        ):
            roles.keys = [key]
        if roles.keys:
            self.keys = codes(joined_cells(self._table.head, roles.keys))
        taken = {*roles.keys, roles.label, *roles.left_out, *chosen, *matched}
        free = [column for column in range(len(self._names)) if column not in taken]

        finder = TimeFinder(self._table, options, self._marks, self.keys)
        if options.time_column is None:
            roles.time = finder.find(free)
        elif fold(options.time_column) != NO_TIME_COLUMN:
            roles.time = finder.use(self._known.require(options.time_column, "--time-column"), free)
        free = [column for column in free if not roles.time or column not in roles.time.columns]
        if roles.label is None:
            roles.label = next((column for column in free if self._squeezed(column) in LABELS), None)

        if wanted and None not in matched:
            roles.channels = [column for column in matched if column is not None]
        else:
            roles.channels = chosen or self._measurements(free, roles)
            if wanted:
                self._check_by_position(wanted, matched, roles, is_chosen=bool(chosen))
        for column in free:
            if column not in roles.channels:
                is_label = self._squeezed(column) in LABELS | OTHER_LABELS
                reason = "label" if is_label else "not in the model" if wanted else "not chosen"
                roles.left_out.setdefault(column, reason)
        roles.names = tuple(wanted or self._channel_names(roles))
        roles.statuses = [] if wanted else [column for column in roles.channels if self._is_status(column)]
        roles.decimals = [self._marks.certain(column) for column in roles.channels]
        if roles.time and not roles.keys:
            self._refuse_mixed_streams(roles, roles.time)
        return roles

    def _recorded_key(self, taken: set[int | None]) -> int | None:
        """The column in which `record` saves the streams' names. Elsewhere a numeric `stream` may be a flow."""
        if "stream" not in self._folded or (column := self._folded.index("stream")) in taken:
            return None
        numbers, words = to_floats(self._table.head.columns[column], ".")
        as_recorded = self._names[:2] == _RECORDED and np.all(numbers == np.floor(numbers))
        return column if as_recorded or 2 * len(words) > len(numbers) else None

    def _squeezed(self, column: int) -> str:
        return squeezed(self._names[column])

    def measurements(self, columns: list[int]) -> list[int]:
        """Those of the columns that would be channels."""
        return self._measurements(columns, Roles(), always_judged=True)

    def _measurements(self, free: list[int], roles: Roles, always_judged: bool = False) -> list[int]:
        reasons, has_others = self._without_numbers(free), always_judged or len(free) > 1
        if self._names[:2] == _RECORDED:  # `record` saves words only for a status
            reasons = {column: why for column, why in reasons.items() if not self._is_status(column)}
        for column in free:
            if self._squeezed(column) in LABELS | OTHER_LABELS:
                reasons[column] = "label"
            elif self._names[column] == "table" and "result" in self._names:
                reasons[column] = "InfluxDB's table number"
            elif column not in reasons and has_others and self._is_row_number(column):
                reasons[column] = "row number"
            elif column not in reasons and self._is_second_time(column):
                reasons[column] = "time"
            elif column not in reasons and has_others and self._is_identifier(column):
                reasons[column] = "identifier"
            if not roles.keys and reasons.get(column) in ("text", "identifier") and self._could_be_key(column):
                reasons[column] += "; if it names streams, pass --key-column"
            if reasons.get(column, "").startswith("text") and self._could_be_key(column) and self._is_status(column):
                reasons[column] += "; to watch it as a status, list it in --columns"
        roles.left_out |= reasons
        return [column for column in free if column not in reasons]

    def _without_numbers(self, columns: list[int]) -> dict[int, str]:
        """A sensor may be offline at first, so a column is given up only after the whole file."""
        numbers: Counter[int] = Counter()
        strays: Counter[int] = Counter()
        levels: dict[int, set[float]] = {column: set() for column in columns}
        doubtful, count = columns, 0

        def is_stray(column: int) -> bool:
            """A number in a column of remarks: rare, and either always the same or among words."""
            is_rare = numbers[column] < _RARE * count
            return is_rare and (len(levels[column]) == 1 or 2 * strays[column] >= numbers[column])

        for block in self._blocks():
            count += len(block.lines)
            for column in doubtful:
                values, rows = to_floats(block.columns[column], self._marks.likely(column))
                known = values[np.isfinite(values)]
                numbers[column] += len(known)
                strays[column] += len(rows)
                levels[column].update([known.min(), known.max()] if len(known) else [])
            doubtful = [column for column in doubtful if 2 * numbers[column] <= strays[column] or is_stray(column)]
            if not doubtful:
                break
        return {c: "text" if strays[c] else "almost empty" if numbers[c] else "empty" for c in doubtful}

    def _is_status(self, column: int) -> bool:
        """Whether it holds a few words and no numbers. A word such as FAULT may first come far down the file."""
        found: set[str] = set()
        for block in self._blocks():
            if isinstance(cells := block.columns[column], np.ndarray):
                return False
            for text in set(cells) - found:
                if len(found) > 4 * MAX_WORDS or not (
                    is_word(text) or is_missing(text) or parse_either_mark(text, ".") is None
                ):
                    return False
                found.add(text)
        return make_a_status(filter(is_word, found))

    def _blocks(self) -> Iterator[CellBlock]:
        """The head mostly settles a question, and is at hand."""
        yield self._table.head
        yield from islice(self._table.read(Oddities()), 1, None)

    def _is_row_number(self, column: int) -> bool:
        values, _ = to_floats(self._table.head.columns[column], self._marks.likely(column))
        if not np.all(values == np.floor(values)):
            return False
        is_named_so = self._squeezed(column) in _ROW_NUMBERS and any(self._names)
        for steps in (steps_by_key(values, np.zeros_like(self.keys)), steps_by_key(values, self.keys)):
            counts = len(steps) >= 4 and max(np.mean(steps == 1), np.mean(steps == -1)) > 0.98
            if counts or (is_named_so and max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.9 * len(steps)):
                return True
        return False

    def _is_identifier(self, column: int) -> bool:
        """Such as machine_id. A bare Id may be a drain current, which is why it must be whole."""
        values, _ = to_floats(self._table.head.columns[column], self._marks.likely(column))
        return words(self._names[column])[-1:] == ["id"] and bool(np.all(values == np.floor(values)))

    def _could_be_key(self, column: int) -> bool:
        cells = as_text(self._table.head.columns[column])
        return all(cells) and 1 < len(set(cells)) <= len(cells) / 5

    def _is_second_time(self, column: int) -> bool:
        """Such as epoch seconds beside a date, or the time itself under `--time-column none`."""
        if time_name_rank(self._names[column]) is None:
            return False
        return TimeFinder(self._table, self._options, self._marks, self.keys).counts_time(column, named=True)

    def _channel_names(self, roles: Roles) -> Sequence[str]:
        if not roles.channels:
            why = ", ".join(f"{quote(self._table.label(c))} ({why})" for c, why in list(roles.left_out.items())[:12])
            raise DataError(f"no column of measurements{f'; left out: {why}' if why else ''}. See --columns")
        if not any(self._names[column] for column in roles.channels):
            return default_names(len(roles.channels))
        counts = Counter(self._names[column] for column in roles.channels)
        names = [(self._known.numbered if counts[self._names[c]] > 1 else self._names)[c] for c in roles.channels]
        return [name or f"column {column + 1}" for name, column in zip(names, roles.channels, strict=True)]

    def _check_by_position(
        self, wanted: Sequence[str], matched: list[int | None], roles: Roles, is_chosen: bool
    ) -> None:
        """Order stands in for names only where one side has none, or where the user listed the columns."""
        unnamed = tuple(wanted) == default_names(len(wanted)) or not any(self._names)
        roles.by_position = True
        if len(roles.channels) == len(wanted) and (is_chosen or (unnamed and set(matched) == {None})):
            return
        if unnamed or is_chosen:
            found = listing([self._table.label(column) for column in roles.channels]) or "none"
            raise DataError(
                f"the model takes {len(wanted)} channel(s), {listing(wanted)}, but the file offers "
                f"{len(roles.channels)}: {found}. List the right ones with --columns, in the model's order"
            )
        absent = [name for name, column in zip(wanted, matched, strict=True) if column is None]
        spare = [self._names[column] for column in roles.channels]
        raise DataError(
            f"the model needs {listing(absent)}, but {self._known.available()}{suggestion(absent[0], spare) or '.'} "
            "If they go by other names, list them with --columns, in the model's order"
        )

    def _refuse_mixed_streams(self, roles: Roles, time: TimeColumns) -> None:
        """Read as one stream, the interleaved rows of several machines would train a model of nothing."""
        seconds = time.read(self._table.head)[0]
        steps = steps_by_key(seconds, self.keys)
        if len(steps) < 8:
            return
        for column, cells in enumerate(self._table.head.columns):
            is_identifier = not _KEY_WORDS.isdisjoint(words(self._names[column])[-1:])
            if roles.left_out.get(column) == "ignored" or column == roles.label or column in time.columns:
                continue
            if not is_identifier and (column in roles.channels or not to_floats(cells[:1], ".")[1]):
                continue
            keys = codes(as_text(cells))
            own = steps_by_key(seconds, keys)
            if len(own) < 0.5 * len(steps):
                continue
            if np.mean(np.diff(keys) != 0) < 0.5:
                if len(roles.channels) == 1 and _are_stacked(seconds, keys):
                    raise self._mixed(column, f"{keys.max() + 1} series cover the same time one after another", roles)
                continue
            crowded = max(np.mean(steps > 0), np.mean(steps < 0)) < 0.75
            if (crowded or is_identifier) and max(np.mean(own > 0), np.mean(own < 0)) > 0.95 and _is_even(own):
                raise self._mixed(column, f"rows of {keys.max() + 1} streams seem to take turns", roles)

    def _mixed(self, column: int, finding: str, roles: Roles) -> DataError:
        name = quote(self._table.label(column))
        value = "" if len(roles.channels) == 1 else " with --value-column"
        return DataError(
            f"{finding}, told apart by {name}; pass --key-column {name}, or --name-column {name}{value} if it names "
            f"channels, or --ignore {name} if this is one stream"
        )


def _are_stacked(seconds: np.ndarray, keys: np.ndarray) -> bool:
    """Whether the dates go back wherever the key changes. Runs that each count from 0 are episodes."""
    steps, changes = np.diff(seconds), np.diff(keys) != 0
    against = steps * np.sign(np.nanmedian(steps)) < 0
    is_dated = np.nanmedian(np.abs(seconds)) > 1e8
    return bool(
        is_dated and 0 < changes.sum() == keys.max() and against[changes].all() and against[~changes].mean() < 0.05
    )


def _is_even(steps: np.ndarray) -> bool:
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.7)
