"""Decides what each column is for: time, key, label, channel, or left out and why."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import DataError
from lkis_stream.formats.history.clock import TimeColumns, TimeFinder, steps_by_key
from lkis_stream.formats.history.history import with_reasons
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.table import Table, as_text
from lkis_stream.formats.history.values import DecimalMarks, codes, to_floats
from lkis_stream.formats.status_words import is_word, make_a_status
from lkis_stream.names import LABELS, OTHER_LABELS, default_names, fold, listing, quote, squeezed, suggestion, words
from lkis_stream.numerals import is_missing, parse_either_mark
from lkis_stream.preparation.rules import MAX_WORDS

_ROW_NUMBERS = frozenset(
    {"", "unnamed0", "index", "indexlevel0", "idx", "id", "row", "rownumber", "no", "nr", "record"}
)
_RARE = 0.02  # of the rows
_MANY_LEVELS = 5
_PROCESSOR_SHARES = frozenset({"us", "usr", "sy", "sys", "ni", "wa", "wt"})  # beside these, `id` is idle time
_RECORDED = ["timestamp", "stream"]
_KEY_WORDS = frozenset({"id", "key", "stream", "machine", "device", "unit", "asset", "sensor", "host", "station"})


@dataclass
class Roles:
    channels: list[int] = field(default_factory=list)
    names: tuple[str, ...] = ()
    decimals: list[str] = field(default_factory=list)  # of each channel
    time: TimeColumns | None = None
    keys: list[int] = field(default_factory=list)
    label: int | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    by_position: bool = False


class RoleFinder:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self._known, self._names, self._layout = table.known, table.known.names, table.layout
        self._squeezed = [squeezed(name) for name in self._names]
        self.marks = DecimalMarks(table, options.decimal)
        self.clock = TimeFinder(table, options, self.marks)

    def assign(self, wanted: Sequence[str] | None) -> Roles:
        """`wanted` are the channels of a model. Without them, every column of measurements is a channel."""
        options, roles = self.options, Roles()
        roles.keys = self._known.select(options.key_column, "--key-column")
        if options.label_column:
            roles.label = self._known.require(options.label_column, "--label-column")
        roles.left_out = dict.fromkeys(self._known.select(options.ignore, "--ignore"), "ignored")
        chosen = [c for c in self._known.select(options.columns, "--columns") if c not in roles.left_out]
        open_columns = set(chosen) or set(range(len(self._names))) - roles.left_out.keys()
        matched = [self._known.lookup(name, open_columns) for name in wanted or ()]
        taken = {*roles.keys, roles.label, *roles.left_out, *chosen, *matched}
        roles.keys = roles.keys or [column for column in self._usual_keys() if column not in taken][:1]
        self.clock.keys = codes(self.table.head, roles.keys)
        free = [column for column in range(len(self._names)) if column not in taken and column not in roles.keys]

        roles.time = self.clock.find([c for c in free if not self._is_bookkeeping(c)], bool(chosen or wanted))
        free = [column for column in free if not roles.time or column not in roles.time.columns]
        if roles.label is None:
            roles.label = next((column for column in free if self._squeezed[column] in LABELS), None)

        if wanted and None not in matched:
            roles.channels = [column for column in matched if column is not None]
        elif chosen:
            roles.channels = chosen
        else:
            roles.left_out |= self.no_measurements(free, has_others=len(free) > 1, has_keys=bool(roles.keys))
            roles.channels = [column for column in free if column not in roles.left_out]
        if roles.time and not roles.keys:
            self._split_streams(roles, roles.time, set(roles.channels).difference(free))
        if wanted and None in matched:
            self._check_by_position(wanted, matched, roles, is_chosen=bool(chosen))
        for column in sorted(set(free).difference(roles.channels, roles.keys, roles.left_out)):
            is_label = self._squeezed[column] in LABELS | OTHER_LABELS
            roles.left_out[column] = "label" if is_label else "not in the model" if wanted else "not chosen"
        roles.names = tuple(wanted or self._channel_names(roles))
        roles.decimals = [self.marks.certain(column) for column in roles.channels]
        return roles

    def _usual_keys(self) -> list[int]:
        """The column in which `record` saves streams, and the layout's. Elsewhere a numeric `stream` may be a flow."""
        keys = [column for column, name in enumerate(self._squeezed) if name == self._layout.key]
        for column in (column for column, name in enumerate(self._names) if fold(name) == "stream"):
            numbers, words = to_floats(self.table.head.columns[column], ".")
            if 2 * len(words) > len(numbers) or (self._names[:2] == _RECORDED and self._whole(column) is not None):
                keys.insert(0, column)
        return keys

    def _is_bookkeeping(self, column: int) -> bool:
        return self._squeezed[column] in self._layout.bookkeeping

    def no_measurements(self, free: list[int], has_others: bool, has_keys: bool) -> dict[int, str]:
        """Those of the columns that are no channels, with the reason. A column with no others needs only numbers."""
        reasons = self._without_numbers(free)
        if self._names[:2] == _RECORDED:  # `record` saves words only for a status
            reasons = {column: why for column, why in reasons.items() if not self.is_status(column)}
        for column in free:
            if self._squeezed[column] in LABELS | OTHER_LABELS:
                reasons[column] = "label"
            elif self._is_bookkeeping(column):
                reasons[column] = f"{self._layout.tool}'s bookkeeping"
            elif column not in reasons and has_others and self._is_row_number(column):
                reasons[column] = "row number"
            elif column not in reasons and self.clock.is_counter_of_time(column):  # such as epoch seconds beside a date
                reasons[column] = "time"
            elif column not in reasons and has_others and self._is_identifier(column):
                reasons[column] = "identifier"
            if (why := reasons.get(column)) in ("text", "identifier") and self._could_be_key(column):
                reasons[column] += "" if has_keys else "; if it names streams, pass --key-column"
                if why == "text" and self.is_status(column):
                    reasons[column] += "; to watch it as a status, list it in --columns"
        return reasons

    def _without_numbers(self, columns: list[int]) -> dict[int, str]:
        """A sensor may be offline at first, so a column is given up only after the whole file."""
        numbers, strays = Counter[int](), Counter[int]()
        levels: dict[int, set[float]] = {column: set() for column in columns}
        texts: dict[int, set[str]] = {column: set() for column in columns}
        doubtful, count = columns, 0

        def is_measured(column: int) -> bool:
            if numbers[column] < _RARE * count:  # a number among remarks is always the same, or stands among words
                return len(levels[column]) > 1 and 2 * strays[column] < numbers[column]
            # One word among many different numbers, such as MM, is a logger's way to say that there is none.
            return 2 * numbers[column] > strays[column] or (
                len(texts[column]) == 1 and len(levels[column]) > _MANY_LEVELS
            )

        for block in self.table.blocks():
            count += len(block.lines)
            for column in doubtful:
                values, rows = to_floats(cells := block.columns[column], self.marks.likely(column))
                known = values[np.isfinite(values)]
                numbers[column] += len(known)
                strays[column] += len(rows)
                levels[column].update(np.unique(known)[: _MANY_LEVELS + 1])
                texts[column].update(list({cells[row] for row in rows})[:2])
            if not (doubtful := [column for column in doubtful if not is_measured(column)]):
                break
        return {c: "text" if strays[c] else "almost empty" if numbers[c] else "empty" for c in doubtful}

    def is_status(self, column: int) -> bool:
        """Whether it holds a few words and no numbers. A word such as FAULT may first come far down the file."""

        def are_words(texts: Iterable[str]) -> bool:
            return all(is_word(text) or is_missing(text) or parse_either_mark(text, ".") is None for text in texts)

        if isinstance(cells := self.table.head.columns[column], np.ndarray) or not are_words(cells):
            return False
        found = self.table.distinct(column, 4 * MAX_WORDS)
        return len(found) <= 4 * MAX_WORDS and are_words(found) and make_a_status(filter(is_word, found))

    def _whole(self, column: int) -> Floats | None:
        """The first numbers of a column that has only whole ones."""
        values = self.clock.numbers(column)
        return values if np.all(values == np.floor(values)) else None

    def _is_row_number(self, column: int) -> bool:
        if (values := self._whole(column)) is None:
            return False
        is_named_so = self._squeezed[column] in _ROW_NUMBERS and any(self._names)
        for steps in (steps_by_key(values, np.zeros_like(self.clock.keys)), steps_by_key(values, self.clock.keys)):
            counts = len(steps) >= 4 and max(np.mean(steps == 1), np.mean(steps == -1)) > 0.98
            if counts or (is_named_so and max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.9 * len(steps)):
                return True
        return False

    def _is_identifier(self, column: int) -> bool:
        """Such as machine_id. A bare Id may be a drain current, which is not whole, or a share of idle time."""
        if (
            words(self._names[column])[-1:] != ["id"]
            or self._is_idle_time(column)
            or (ids := self._whole(column)) is None
        ):
            return False
        steps = np.diff(ids)
        wavers = min(np.sum(steps > 0), np.sum(steps < 0)) > 0.2 * len(steps) and np.median(
            abs(steps)
        ) < 0.1 * np.median(ids)
        return not (self._squeezed[column] == "id" and column > 1 and wavers and ids.max() <= 100)

    def _is_idle_time(self, column: int) -> bool:
        return self._squeezed[column] == "id" and not _PROCESSOR_SHARES.isdisjoint(self._squeezed)

    def _could_be_key(self, column: int) -> bool:
        cells = as_text(self.table.head.columns[column])
        return all(cells) and 1 < len(set(cells)) <= len(cells) / 5

    def _channel_names(self, roles: Roles) -> Sequence[str]:
        if not roles.channels:
            why = with_reasons([(self.table.label(column), why) for column, why in roles.left_out.items()], 12)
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
            found = listing([self.table.label(column) for column in roles.channels]) or "none"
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

    def _split_streams(self, roles: Roles, time: TimeColumns, asked_for: set[int]) -> None:
        """Read as one stream, the rows of several machines would train a model of nothing."""
        seconds = time.read(self.table.head)[0]
        order = np.argsort(seconds, kind="stable") if self.table.is_unsorted else slice(None)
        if len(steps := steps_by_key(seconds := seconds[order], self.clock.keys)) < 8:
            return
        is_crowded, is_plain = _one_way(steps) < 0.75, _one_way(steps) == 1
        for column, cells in enumerate(self.table.head.columns):
            name = self._squeezed[column]
            is_key = not (_KEY_WORDS.isdisjoint(words(self._names[column])[-1:]) or self._is_idle_time(column))
            is_text = to_floats(cells[:1], ".")[1] and column not in roles.channels
            may_name = column not in asked_for and (name.endswith("id") or name in ("", *self._layout.names))
            is_taken = roles.left_out.get(column) == "ignored" or column == roles.label or column in time.columns
            if is_taken or not (is_key or (not is_plain and (is_text or may_name))):
                continue
            keys = codes(self.table.head, [column])[order]
            if len(own := steps_by_key(seconds, keys)) < 0.5 * len(steps):
                continue
            values = [other for other in roles.channels if other != column]
            if np.mean(np.diff(keys) != 0) >= 0.5:
                if (is_crowded or is_key) and _one_way(own) > 0.95 and _is_even(own):
                    raise self._mixed(column, f"rows of {keys.max() + 1} streams seem to take turns", values)
            elif column not in asked_for and _are_stacked(seconds, keys):
                if len(values) == 1:  # these may as well be channels
                    raise self._mixed(column, f"{keys.max() + 1} series cover the same time one after another", values)
                roles.keys, roles.channels, self.clock.keys = [column], values, keys
                roles.left_out.pop(column, None)
                return

    def _mixed(self, column: int, finding: str, values: list[int]) -> DataError:
        name = quote(self.table.label(column))
        value = "" if len(values) == 1 else " with --value-column"
        return DataError(
            f"{finding}, told apart by {name}; pass --key-column {name}, or --name-column {name}{value} if it names "
            f"channels, or --ignore {name} if this is one stream"
        )


def _are_stacked(seconds: Floats, keys: Ints) -> bool:
    """Whether the dates go back wherever the key changes. Runs that each count from 0 are episodes."""
    steps, changes = np.diff(seconds), np.diff(keys) != 0
    steps = steps * np.sign(np.nanmedian(steps))
    least = min(3600, (np.nanmax(seconds) - np.nanmin(seconds)) / 4)  # the end of summer time is no new machine
    if not (np.nanmedian(np.abs(seconds)) > 1e8 and 0 < changes.sum() == keys.max()):
        return False
    return bool(np.all(steps[changes] < -least) and np.mean(steps[~changes] < 0) < 0.05)


def _one_way(steps: Floats) -> float:
    return float(max(np.mean(steps > 0), np.mean(steps < 0)))


def _is_even(steps: Floats) -> bool:
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.7)
