"""What the report remembers of one stream."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.outcomes import LEFT_OUT, Blame, Resolution, Scored, Transition
from lkis_stream.report.trace import Trace

# A trace's columns: these, then the channels' observed values, their bands' lower ends, and their upper ends.
LEADING_COLUMNS = ("score", "phi", "alarm", "label", "ending")
COLUMNS_PER_CHANNEL = 3
# The endings that the charts mark. Where rows are merged, the higher number shows.
_MARKS = {"superseded": 1, "new_normal": 2}
MAX_INCIDENTS = 500
_ROWS_BEFORE, _ROWS_AFTER = 100, 200  # kept unmerged around the start of an incident
_DRAWABLE = 1e30


@dataclass
class Incident:
    stream: str
    first_row: int
    started_at: float
    channels: tuple[Blame, ...]
    peak_score: float
    last_row: int
    ended_at: float
    summary: str
    is_open: bool = True
    resolution: Resolution | None = None
    later_summary: str = ""  # from its end, if the fault had by then proved to be of another kind
    labelled: bool = False


def worst(incidents: Iterable[Incident], count: int = MAX_INCIDENTS) -> list[Incident]:
    return sorted(incidents, key=lambda incident: -incident.peak_score)[:count]


class StreamSummary:
    def __init__(self, name: str, channels: int) -> None:
        self.name = name
        self.trace = Trace()
        # Values are stored as float32 distances from a typical one, so a large meter reading keeps its digits.
        self.origin = np.full(channels, np.nan)
        self.rows = self.scored_rows = self.warm_rows = self.alarm_rows = 0
        self.peak_score = 0.0
        self.incidents: list[Incident] = []  # the worst, if there are too many
        self.incident_count = self.labelled_incidents = 0
        self.events = self.caught_events = 0  # runs of labelled rows that have a score
        self._open: Incident | None = None
        self._in_event = False
        self._last_caught_event = 0

    def add(
        self, picked: Ints, times: Floats, values: Floats, scored: Scored, labels: Bools, transitions: list[Transition]
    ) -> None:
        """Take this stream's rows, `picked`, from a batch, with this stream's transitions."""
        score, alarm, times, labels = scored.score[picked], scored.alarm[picked], times[picked], labels[picked]
        self._follow_incidents(picked, transitions, times, score, labels)
        has_score = ~np.isnan(score)
        self._count_events(labels[has_score], alarm[has_score])
        signals = self._from_origin(values[picked], *(end[picked] for end in scored.normal_range))
        endings = np.zeros(len(picked))
        for transition in transitions:
            if transition.resolution in _MARKS:
                endings[np.searchsorted(picked, transition.row)] = _MARKS[transition.resolution]
        columns = np.column_stack([score, scored.phi[picked], alarm, labels, endings, *signals])
        drawn = np.flatnonzero(scored.flags[picked] & int(LEFT_OUT) == 0)
        self.trace.extend(self.rows + drawn, times[drawn], columns[drawn].clip(-_DRAWABLE, _DRAWABLE).astype("f4"))
        self.rows += len(picked)
        self.scored_rows += int(np.count_nonzero(has_score))
        self.warm_rows += int(np.count_nonzero(~np.isnan(scored.phi[picked])))
        self.alarm_rows += int(np.count_nonzero(alarm))
        self.peak_score = float(np.fmax.reduce(score, initial=self.peak_score))

    def shrink(self, limit: int) -> None:
        """Spend up to half of `limit` bins on the rows around the worst incidents, and the rest evenly."""
        detailed = worst(self.incidents, limit // 2 // (_ROWS_BEFORE + _ROWS_AFTER))
        keep = [(incident.first_row - _ROWS_BEFORE, incident.first_row + _ROWS_AFTER) for incident in detailed]
        spare = limit - len(keep) * (_ROWS_BEFORE + _ROWS_AFTER)
        # The newest rows may yet turn out to lead up to an incident.
        keep.append((self.rows - min(_ROWS_BEFORE, limit // 4), self.rows))
        if self.trace.size > limit:
            self.trace.shrink(spare, keep)

    def _from_origin(self, observed: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        observed = np.where(np.isfinite(observed), observed, np.nan).clip(-_DRAWABLE, _DRAWABLE)
        for channel in np.flatnonzero(np.isnan(self.origin)):
            known = observed[~np.isnan(observed[:, channel]), channel]
            if len(known):
                self.origin[channel] = np.quantile(known, 0.5, method="lower")
        return observed - self.origin, lower - self.origin, upper - self.origin

    def _follow_incidents(
        self, picked: Ints, transitions: list[Transition], times: Floats, score: Floats, labels: Bools
    ) -> None:
        since = 0
        for transition in transitions:
            at = int(np.searchsorted(picked, transition.row))
            if transition.status == "firing":
                row, started_at, since = self.rows + at, transition.started_at, at
                self._open = Incident(
                    self.name, row, started_at, transition.channels, 0.0, row, started_at, transition.summary
                )
                self.incidents.append(self._open)
                self.incident_count += 1
            elif self._open:
                self._resolve(self._open, transition, slice(since, at + 1), times, score, labels)
                self._open = None
        if self._open:
            self._prolong(self._open, slice(since, len(score)), times, score, labels)
        if len(self.incidents) > 2 * MAX_INCIDENTS:
            closed = worst(incident for incident in self.incidents if not incident.is_open)
            self.incidents = [*closed, self._open] if self._open else closed

    def _resolve(
        self, incident: Incident, transition: Transition, rows: slice, times: Floats, score: Floats, labels: Bools
    ) -> None:
        # The score and the label of a superseding row belong to the incident that it opens.
        own = slice(rows.start, rows.stop - (transition.resolution == "superseded"))
        self._prolong(incident, own, times, score, labels)
        incident.last_row, incident.ended_at = self.rows + rows.stop - 1, float(times[rows.stop - 1])
        incident.is_open, incident.resolution = False, transition.resolution
        if [blame.kind for blame in transition.channels[:1]] != [blame.kind for blame in incident.channels[:1]]:
            incident.later_summary = transition.summary

    def _prolong(self, incident: Incident, rows: slice, times: Floats, score: Floats, labels: Bools) -> None:
        incident.last_row, incident.ended_at = self.rows + rows.stop - 1, float(times[rows.stop - 1])
        incident.peak_score = float(np.fmax.reduce(score[rows], initial=incident.peak_score))
        if not incident.labelled and labels[rows].any():
            incident.labelled = True
            self.labelled_incidents += 1

    def _count_events(self, labels: Bools, alarm: Bools) -> None:
        if labels.any():
            event = self.events + np.cumsum(labels & ~np.append(self._in_event, labels[:-1]))
            caught = np.unique(event[labels & alarm])
            self.caught_events += int(np.count_nonzero(caught > self._last_caught_event))
            self._last_caught_event = int(caught.max(initial=self._last_caught_event))
            self.events = int(event[-1])
        if len(labels):
            self._in_event = bool(labels[-1])
