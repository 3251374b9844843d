"""Decides what each column is for: time, key, label, channel, or left out and why."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.csv_output import unescape
from lkis_stream.formats.history.clock import TimeColumns, TimeFinder, steps_by_key
from lkis_stream.formats.history.read_options import NO_TIME_COLUMN, ReadOptions
from lkis_stream.formats.history.table import Oddities, Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, to_floats
from lkis_stream.names import (
    LABELS,
    OTHER_LABELS,
    default_names,
    fold,
    listing,
    loose,
    matches,
    quote,
    squeezed,
    suggestion,
    words,
)
from lkis_stream.times import time_name_rank

_ROW_NUMBERS = frozenset(
    {"", "unnamed0", "index", "indexlevel0", "idx", "id", "row", "rownumber", "no", "nr", "record"}
)
_KEY_WORDS = frozenset({"id", "key", "stream", "machine", "device", "unit", "asset", "sensor", "host", "station"})


@dataclass
class Roles:
    channels: list[int] = field(default_factory=list)
    names: tuple[str, ...] = ()
    decimals: list[str] = field(default_factory=list)  # of each channel
    time: TimeColumns | None = None
    key: int | None = None
    label: int | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    by_position: bool = False


def codes(cells: Sequence[str]) -> Ints:
    """The same number for the same text."""
    known: dict[str, int] = {}
    return np.array([known.setdefault(cell.strip(), len(known)) for cell in cells], np.int64)


class RoleFinder:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._names = [unescape(name) for name in table.names]
        self._folded = [fold(name) for name in self._names]
        self._loose = [loose(name) for name in self._names]
        self._marks = DecimalMarks(table, options.decimal)
        self.keys = np.zeros(len(table.head.lines), np.int64)  # of the rows of the head

    def assign(self, wanted: Sequence[str] | None) -> Roles:
        """`wanted` are the channels of a model. Without them, every column of measurements is a channel."""
        options, roles = self._options, Roles()
        if options.key_column:
            roles.key = self._require(options.key_column, "--key-column")
        if options.label_column:
            roles.label = self._require(options.label_column, "--label-column")
        roles.left_out = dict.fromkeys(self._select(options.ignore, "--ignore"), "ignored")
        chosen = [c for c in self._select(options.columns, "--columns") if c not in roles.left_out]
        open_columns = chosen or [c for c in range(len(self._names)) if c not in roles.left_out]
        matched = [self._lookup(name, open_columns) for name in wanted or ()]
        if roles.key is None:
            roles.key = self._recorded_key({roles.label, *roles.left_out, *chosen, *matched})
        if roles.key is not None:
            self.keys = codes(as_text(self._table.head.columns[roles.key]))
        taken = {roles.key, roles.label, *roles.left_out, *chosen, *matched}
        free = [column for column in range(len(self._names)) if column not in taken]

        finder = TimeFinder(self._table, options, self._marks, self.keys)
        if options.time_column is None:
            roles.time = finder.find(free)
        elif fold(options.time_column) != NO_TIME_COLUMN:
            roles.time = finder.use(self._require(options.time_column, "--time-column"), free)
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
        roles.decimals = [self._marks.certain(column) for column in roles.channels]
        if roles.time and roles.key is None:
            self._refuse_mixed_streams(roles, roles.time)
        return roles

    def _recorded_key(self, taken: set[int | None]) -> int | None:
        """The column in which `record` saves the streams' names. Elsewhere a numeric `stream` may be a flow."""
        if "stream" not in self._folded or (column := self._folded.index("stream")) in taken:
            return None
        numbers, words = to_floats(self._table.head.columns[column], ".")
        as_recorded = self._names[:2] == ["timestamp", "stream"] and np.all(numbers == np.floor(numbers))
        return column if as_recorded or 2 * len(words) > len(numbers) else None

    def _squeezed(self, column: int) -> str:
        return squeezed(self._names[column])

    def _lookup(self, name: str, among: Sequence[int]) -> int | None:
        found = [among[place] for place in matches(name, [self._names[column] for column in among])]
        found = found or [column for column in among if self._loose[column].endswith(f".{loose(name)}")]
        if len(found) > 1:
            raise self._named_twice(name, found)
        return found[0] if found else None

    def _named_twice(self, name: str, columns: Sequence[int]) -> DataError:
        numbers = " and ".join(str(column + 1) for column in columns[:5])
        return DataError(f"columns {numbers} are all called {quote(name)}; rename one, or --ignore it by its number")

    def _require(self, name: str, flag: str) -> int:
        column = self._lookup(name, range(len(self._names)))
        number = name.strip().removeprefix("column ")
        if column is None and number.isdecimal() and len(number) < 9 and 1 <= int(number) <= len(self._names):
            return int(number) - 1
        if column is None:
            raise DataError(f"{flag}: {self._available()}, but not {quote(name)}{suggestion(name, self._names)}")
        return column

    def _select(self, names: Sequence[str], flag: str) -> list[int]:
        """Each entry is a name, or several with commas between them."""
        parts = [part for name in names for part in ([name] if loose(name) in self._loose else name.split(","))]
        return list(dict.fromkeys(self._require(part, flag) for part in parts if part.strip()))

    def _available(self) -> str:
        if any(self._names):
            return f"the file has the columns {listing([name for name in self._names if name], 20)}"
        return f"the file has no header, and columns with the numbers 1 to {len(self._names)}"

    def _measurements(self, free: list[int], roles: Roles) -> list[int]:
        reasons = self._without_numbers(free)
        for column in free:
            if self._squeezed(column) in LABELS | OTHER_LABELS:
                reasons[column] = "label"
            elif column not in reasons and len(free) > 1 and self._is_row_number(column):
                reasons[column] = "row number"
            elif column not in reasons and self._is_second_time(column):
                reasons[column] = "time"
            elif column not in reasons and len(free) > 1 and self._is_identifier(column):
                reasons[column] = "identifier"
            if roles.key is None and reasons.get(column) in ("text", "identifier") and self._could_be_key(column):
                reasons[column] += "; if it names streams, pass --key-column"
        roles.left_out |= reasons
        return [column for column in free if column not in reasons]

    def _without_numbers(self, columns: list[int]) -> dict[int, str]:
        """A sensor may be offline at first, so a column is given up only after the whole file."""
        numbers: Counter[int] = Counter()
        strays: Counter[int] = Counter()
        doubtful = columns
        for block in self._table.read(Oddities()):
            for column in doubtful:
                values, rows = to_floats(block.columns[column], self._marks.likely(column))
                numbers[column] += int(np.isfinite(values).sum())
                strays[column] += len(rows)
            doubtful = [column for column in doubtful if 2 * numbers[column] <= strays[column]]
            if not doubtful:
                break
        return {column: "text" if strays[column] else "empty" for column in doubtful}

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
        names = [self._names[column] or f"column {column + 1}" for column in roles.channels]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise self._named_twice(name, [column for column in roles.channels if self._names[column] == name])
        return names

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
            f"the model needs {listing(absent)}, but {self._available()}{suggestion(absent[0], spare) or '.'} "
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
            if np.mean(np.diff(keys) != 0) < 0.5 or len(own) < 0.5 * len(steps):
                continue
            crowded = max(np.mean(steps > 0), np.mean(steps < 0)) < 0.75
            if (crowded or is_identifier) and max(np.mean(own > 0), np.mean(own < 0)) > 0.95 and _is_even(own):
                name = quote(self._table.label(column))
                raise DataError(
                    f"rows of {keys.max() + 1} streams seem to take turns, told apart by {name}; "
                    f"pass --key-column {name}, or --ignore {name} if this is one stream"
                )


def _is_even(steps: np.ndarray) -> bool:
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.7)
