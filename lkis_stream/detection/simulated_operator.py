"""An operator for backtests, who knows from labels what was a fault, and says so only once it is over.

It dismisses each false incident, reports each fault that raised no alarm, and confirms a fault that comes again.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.feedback import MOST_ANSWERS, Feedback, Verdict, deviations_of
from lkis_stream.detection.outcomes import Answered, Rates, Scored, Transition
from lkis_stream.preparation.local_time import HOUR, local_seconds

ROUND = 32  # rows of a stream between two looks at it
MARGIN = 10  # rows by which an incident may come before or after a fault's labels, and still be its own
MOST_CONFIRMED = 2  # incidents of a stream, each of another channel or direction


@dataclass
class _Incident:
    first: int  # among the stream's rows
    opened: Transition
    last: float = math.inf
    ended: Transition | None = None

    def answer(self, verdict: Verdict) -> Feedback:
        """From its two records, as the commands make it."""
        assert self.ended
        seconds, deviations = self.ended.timestamp - self.ended.started_at, self.ended.channels + self.opened.channels
        seconds = seconds if seconds > 0 else self.last - self.first
        return Feedback(verdict, deviations_of(deviations), float(seconds), _known(self.opened.started_at))


@dataclass
class _Fault:
    first: int
    last: int
    peak: float  # its highest score
    at: float  # and the time of that
    is_told: bool = False  # an incident was open during it


@dataclass
class _Stream:
    rows: int = 0
    incidents: list[_Incident] = field(default_factory=list)  # that have had no verdict yet
    faults: list[_Fault] = field(default_factory=list)  # that have had none, or that those incidents may need
    real: Counter[tuple[str, bool]] = field(default_factory=Counter)  # incidents, by leading channel and direction
    confirmed: int = 0
    answers: list[Feedback] = field(default_factory=list)

    def note_label(self, row: int, score: float, time: float) -> None:
        if not self.faults or row - self.faults[-1].last > 2 * MARGIN:
            self.faults.append(_Fault(row, row, -math.inf, time))
        fault = self.faults[-1]
        fault.last = row
        if score > fault.peak:
            fault.peak, fault.at = score, time

    def note_change(self, row: int, change: Transition) -> None:
        if change.status == "firing":
            self.incidents.append(_Incident(row, change))
        else:
            self.incidents[-1].last, self.incidents[-1].ended = row, change

    def verdicts(self, is_history: Callable[[float], bool]) -> list[Feedback]:
        """On what is over, so that no label to come could change them."""
        answers, waiting = [], []
        for incident in self.incidents:
            own = [f for f in self.faults if f.first - MARGIN <= incident.last and incident.first <= f.last + MARGIN]
            for fault in own:
                fault.is_told = True
            if incident.last + MARGIN >= self.rows or any(f.last + MARGIN >= self.rows for f in own):
                waiting.append(incident)
            elif is_history(incident.opened.started_at):
                continue
            elif not own:
                answers.append(incident.answer("dismiss"))
            elif own[0].first - MARGIN <= incident.first and self._recurs(answer := incident.answer("confirm")):
                answers.append(answer)
                self.confirmed += 1
        needed_from = min([self.rows - MARGIN, *(incident.first for incident in waiting)]) - MARGIN
        over = [fault for fault in self.faults if fault.last < needed_from]
        self.incidents, self.faults = waiting, self.faults[len(over) :]
        return answers + [Feedback("missed", at=_known(f.at)) for f in over if not (f.is_told or is_history(f.at))]

    def _recurs(self, real: Feedback) -> bool:
        """Whether it is the second of its sort, and so the first sign that it could become a habit."""
        sorts = [(each.channel, each.size > 0) for each in real.deviations[:1]]
        self.real.update(sorts)
        return self.confirmed < MOST_CONFIRMED and any(self.real[sort] == 2 for sort in sorts)


class SimulatedOperator:
    """Takes the place of an engine's `step`. What it does is the same however the input is cut into batches."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._streams = engine, defaultdict[int, _Stream](_Stream)
        self._is_history = partial(_is_history, engine.model.adaptation)

    def step(self, slots: Ints, times: Floats, values: Floats, positions: Ints, labels: Bools) -> Scored:
        places = self._places(slots)
        rounds = places // ROUND - self._rows_before(slots) // ROUND
        order = np.argsort(rounds, kind="stable")
        parts = []
        for rows in np.split(order, np.flatnonzero(np.diff(rounds[order])) + 1):
            scored = self._engine.step(slots[rows], times[rows], values[rows], positions[rows])
            for row in np.flatnonzero(labels[rows]).tolist():
                at = rows[row]
                self._streams[slots.item(at)].note_label(places.item(at), scored.score.item(row), times.item(at))
            for change in scored.transitions:
                self._streams[change.slot].note_change(places.item(rows[change.row]), change)
            changes = [replace(change, row=rows.item(change.row)) for change in scored.transitions]
            ends = rows[places[rows] % ROUND == ROUND - 1].tolist()
            answers = [Answered(at, answer) for at in ends for answer in self._look(slots.item(at), places.item(at))]
            parts.append(replace(scored, transitions=changes, answers=answers))
        for slot, place in dict(zip(slots.tolist(), places.tolist(), strict=True)).items():
            self._streams[slot].rows = place + 1
        return _joined(parts, np.argsort(order))

    def _rows_before(self, slots: Ints) -> Ints:
        present, which = np.unique(slots, return_inverse=True)
        return np.array([self._streams[slot].rows for slot in present.tolist()], np.int64)[which]

    def _places(self, slots: Ints) -> Ints:
        """Of each sample among all of its stream's."""
        order, ranks = np.argsort(slots, kind="stable"), np.empty(len(slots), np.int64)
        ranks[order] = np.arange(len(slots)) - np.searchsorted(slots[order], slots[order])
        return self._rows_before(slots) + ranks

    def _look(self, slot: int, place: int) -> list[Feedback]:
        stream = self._streams[slot]
        stream.rows = place + 1
        answers = [self._engine.receive(slot, each)[0] for each in stream.verdicts(self._is_history)]
        if answers:
            stream.answers = [*stream.answers, *answers][-MOST_ANSWERS:]
            self._engine.answer(slot, stream.answers)
        return answers


def _is_history(adaptation: Adaptation | None, time: float) -> bool:
    """Nobody was on call in the time that the model was trained on, and its faults are seldom all labelled."""
    if not adaptation:
        return False
    hour = local_seconds(np.array([time]), adaptation.timezone or "UTC")[0] // HOUR
    return bool(adaptation.policy.first_hour <= hour < adaptation.policy.last_hour)


def _known(time: float) -> float | None:
    return time if math.isfinite(time) else None


def _joined(parts: list[Scored], order: Ints) -> Scored:
    def arrays(wholes: list[Any], names: Any) -> dict[str, Any]:
        present = [name for name in names if isinstance(getattr(wholes[0], name), np.ndarray)]
        return {name: np.concatenate([getattr(whole, name) for whole in wholes])[order] for name in present}

    return replace(
        parts[0],
        band=replace(parts[0].band, **arrays([part.band for part in parts], ("factors", "judged"))),
        rates=parts[0].rates and Rates(**arrays([part.rates for part in parts], Rates._fields)),
        transitions=sorted((change for part in parts for change in part.transitions), key=lambda change: change.row),
        answers=sorted((answer for part in parts for answer in part.answers), key=lambda answer: answer.row),
        **arrays(parts, vars(parts[0])),
    )
