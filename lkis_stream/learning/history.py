"""The latest rows of one stream, and what happened in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.catalogue.entries import Family
from lkis_stream.detection.feedback import Feedback
from lkis_stream.detection.outcomes import Resolution
from lkis_stream.preparation.join import join, new_parts
from lkis_stream.preparation.open_row import HEAD, State, initial_cells
from lkis_stream.preparation.rules import rules_for

# The columns of a table of rows. The channels follow.
NUMBER = 0  # counts up through all that the learner has read
OFFSET, STAMP = 1, 2  # of the record; −1 and NaN in a seed
TIME = 3  # the sample's own, or else the record's
VALUES = 4

_MOST_BLOCKS, _MOST_LOOSE_ROWS, _JOINED_AT_ONCE = 256, 4096, 256
_RUN_UP = 3  # rows before an incident that are left out with it
_FEWEST_LEFT_OUT, _ROWS_FOR_EACH = 10, 2_000
_SAME_CHANGE_ROWS = 2_000


class Incident(NamedTuple):
    first: float  # NUMBER
    last: float
    peak_score: float


def count_rows(table: Floats) -> int:
    """Of the busiest channel, since a sample may hold only some."""
    return int(np.isfinite(table[:, VALUES:]).sum(axis=0).max())


def row_bytes(family: Family) -> int:
    return 8 * (VALUES + len(family.channels))


@dataclass
class History:
    family: Family
    most_rows: int
    incidents: list[Incident] = field(default_factory=list)  # past ones
    open_since: float = math.inf
    changed_at: float | None = None  # where the latest accepted change, or drift, began
    added: int = 0  # rows so far
    _blocks: list[Floats] = field(default_factory=list)
    _loose_rows: int = 0
    _joiner: "_Joiner | None" = None

    def __post_init__(self) -> None:
        self._table = np.empty((0, VALUES + len(self.family.channels)))

    @property
    def is_empty(self) -> bool:
        return not (len(self._table) or self._blocks)

    def add(self, block: Floats, in_parts: bool = False) -> None:
        if in_parts and self.family.period:
            self._joiner = self._joiner or _Joiner(self.family)
        block = self._joiner.rows(block) if self._joiner else block
        self._blocks.append(block)
        self.added += len(block)
        self._loose_rows += len(block)
        if len(self._blocks) > _MOST_BLOCKS or self._loose_rows > min(_MOST_LOOSE_ROWS, self.most_rows):
            self.table()

    def add_seed(self, block: Floats) -> None:
        """Seeds come before the topic's rows, in any order. Where two overlap, the first one given holds."""
        known = self.table()
        table = np.concatenate([known, block[~np.isin(block[:, TIME], known[:, TIME])]])
        if self.family.timed:
            table[:, OFFSET:] = table[np.argsort(table[:, TIME], kind="stable"), OFFSET:]
        self._table = table[-self.most_rows :]

    def set_family(self, family: Family) -> None:
        """With other channels. Those that are new have no values so far."""
        old, places = self.table(), {name: VALUES + c for c, name in enumerate(self.family.channels)}
        columns = [*range(VALUES), *(places.get(name, -1) for name in family.channels)]
        self.family, self._table = family, np.pad(old, ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
        self._joiner = self._joiner and _Joiner(family)

    def table(self) -> Floats:
        """All the rows."""
        if self._blocks or len(self._table) > self.most_rows:
            new = np.concatenate([self._table[:0], *self._blocks])
            self._blocks, self._loose_rows = [], 0
            if len(self._table) and self._table[-1, OFFSET] < 0 and self.family.timed:  # the topic may repeat a seed
                new = new[new[:, TIME] > self._table[-1, TIME]]
            new = new[-self.most_rows :]
            self._table = np.concatenate([self._table[max(len(self._table) + len(new) - self.most_rows, 0) :], new])
            first = self._table[0, NUMBER] if len(self._table) else 0
            self.incidents = [each for each in self.incidents if each.last >= first]
        return self._table

    def settled(self) -> Floats:
        """The rows before the open incident, which may yet prove a fault or a new normal."""
        table = self.table()
        if math.isinf(self.open_since):
            return table
        return table[: max(int(np.searchsorted(table[:, NUMBER], self.open_since)) - _RUN_UP, 0)]

    def in_incidents(self, table: Floats, answers: Sequence[Feedback] = ()) -> Bools:
        """Only the worst, where there are many: a model that never saw what a stream often does would keep alarming.

        One that an operator has confirmed always counts, and one that was dismissed never.
        """
        inside, most = np.zeros(len(table), bool), max(_FEWEST_LEFT_OUT, len(table) // _ROWS_FOR_EACH)
        for rank, (first, last, _) in enumerate(sorted(self.incidents, key=lambda each: -each.peak_score)):
            start, stop = np.searchsorted(table[:, NUMBER], [first, last + 0.5])
            times = table[(rows := slice(max(start - _RUN_UP, 0), stop)), TIME]
            said = {each.verdict for each in answers if len(times) and times[0] <= (each.at or math.nan) <= times[-1]}
            inside[rows] |= "confirm" in said or (rank < most and "dismiss" not in said)
        return inside

    def note(self, opened: float, now: float, resolution: Resolution | None, peak_score: float = 0.0) -> None:
        """An incident has opened, or has ended with a resolution."""
        self.open_since = min(self.open_since, opened) if resolution in (None, "superseded") else math.inf
        if resolution == "new_normal":
            # A model that no longer fits may report one change several times.
            if self.changed_at is None or np.sum(self.table()[:, NUMBER] > self.changed_at) > _SAME_CHANGE_ROWS:
                self.changed_at = opened
        elif resolution and resolution != "dismissed":
            self.incidents.append(Incident(opened, now, peak_score))


class _Joiner:
    """One value to a row would waste the memory, so parts are joined as they come."""

    def __init__(self, family: Family) -> None:
        self._rules = rules_for(len(family.channels), family.period)
        self._state = State(HEAD[None].copy(), initial_cells(self._rules)[None], np.zeros(1, np.int64))
        self._open = np.zeros((1, TIME))  # the number, offset and stamp of the open row's latest part

    def rows(self, parts: Floats) -> Floats:
        heads, count = np.concatenate([self._open, parts[:, :TIME]]), len(parts)
        given = new_parts(np.zeros(count, np.int64), parts[:, TIME], parts[:, VALUES:], np.arange(1, count + 1))
        joined = join(self._rules, self._state, given, _JOINED_AT_ONCE)
        rows = [np.column_stack([heads[each.origins], each.times, each.values]) for each in joined]
        self._open, self._state.origins[0] = heads[self._state.origins], 0
        return np.concatenate([parts[:0], *rows])
