"""What a backtest found, for the summary. Memory grows with the streams, not with the rows."""

import heapq
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lkis_stream.detection.engine.timeline import MAX_BRIDGE
from lkis_stream.detection.outcomes import Flag, Resolution, Transition
from lkis_stream.names import listing, plural, quote
from lkis_stream.pipeline.pipeline import FLAG_OF_FATE, Pipeline, Step
from lkis_stream.preparation.missing_codes import CODES
from lkis_stream.times import format_duration, format_time

INCIDENTS_SHOWN = 20
_STREAMS_SHOWN = 5
_ARRIVALS = {
    Flag.REPEATED: "repeated samples left out",
    Flag.LATE: "late samples left out",
    Flag.BRIDGED: "short gaps bridged",
    Flag.RESTARTED: "long gaps or clock jumps, each followed by a new warm-up",
    Flag.MISSING: "samples with missing values",
}
_ENDINGS = {
    "recovered": "It recovered.",
    "new_normal": "It was accepted as the new normal.",
    "superseded": "It was superseded by a new incident.",
}
_ROWS, _SCORED, _WARM, _RESTARTS, _LEFT_OUT, _OFF_RATE, _DRIFTING = range(7)


@dataclass
class _Incident:
    stream: str
    opened: Transition
    peak: float
    end: str = ""
    resolution: Resolution | None = None

    def describe(self, with_stream: bool) -> str:
        start = _moment(self.opened.timestamp, self.opened.opened_position)
        blames = [
            f"{blame.name} {blame.observed:.6g} (expected {blame.expected:.6g})" for blame in self.opened.channels[:3]
        ]
        span = f"{start} to {self.end}" if self.end else f"{start}, still open"
        text = f"{span}, peak score {self.peak:.3g}" + (f": {', '.join(blames)}" if blames else "")
        return f"{quote(self.stream)} {text}" if with_stream else text

    def explain(self) -> str:
        return f"{self.opened.summary} {_ENDINGS.get(self.resolution or '', '')}".strip()


def _moment(seconds: float, row: int) -> str:
    return format_time(seconds) if math.isfinite(seconds) else f"row {row}"


def _describe_answers(counts: Counter[str]) -> str:
    if not counts:
        return "The operator gave no answers. It gives none for the time that the model was trained on."
    each = f"{counts['dismiss']:,} dismissed, {counts['confirm']:,} confirmed and {counts['missed']:,} missed"
    return f"The operator gave {plural(counts.total(), 'answer')}: {each}."


def _first_few(streams: list[int], describe: Callable[[int], str]) -> list[str]:
    lines = [describe(stream) for stream in streams[:_STREAMS_SHOWN]]
    if len(streams) > _STREAMS_SHOWN:
        lines.append(f"the same goes for {plural(len(streams) - _STREAMS_SHOWN, 'more stream')}")
    return lines


class Findings:
    def __init__(self, pipeline: Pipeline, with_feedback: bool = False) -> None:
        self.without_model: list[str] = []
        self._pipeline, self._streams = pipeline, pipeline.names
        self._tally = np.zeros((0, _DRIFTING + 1), np.int64)
        self._drift_began: dict[int, str] = {}
        self._off_rate_steps: dict[int, float] = {}
        self._flags: Counter[Flag] = Counter()
        self._incidents = 0
        self._answers: Counter[str] | None = Counter() if with_feedback else None
        self._codes: set[float] = set()  # that opened an incident, and may mean "no value"
        self._open: dict[int, _Incident] = {}
        self._worst: list[tuple[float, int, _Incident]] = []

    def add(self, step: Step) -> None:
        rows, scored = step.samples, step.scored
        if new := len(self._streams) - len(self._tally):
            self._tally = np.pad(self._tally, ((0, new), (0, 0)))
        has = {flag: (scored.flags & int(flag)) != 0 for flag in Flag}
        self._flags.update({flag: int(mask.sum()) for flag, mask in has.items()})
        # A score needs no warm-up, so only φ shows that the model has had a full window.
        masks = (np.ones(len(rows.streams), bool), np.isfinite(scored.score), ~np.isnan(scored.phi))
        for column, mask in enumerate(
            (*masks, has[Flag.RESTARTED], ~scored.accepted, has[Flag.OFF_RATE], scored.drift)
        ):
            self._tally[:, column] += np.bincount(rows.streams[mask], minlength=len(self._tally))
        for stream in np.unique(rows.streams[has[Flag.OFF_RATE]])[:_STREAMS_SHOWN].tolist():
            steps = np.diff(rows.times[has[Flag.OFF_RATE] & (rows.streams == stream)])
            if len(steps := steps[steps > 0]):
                self._off_rate_steps.setdefault(stream, float(np.median(steps)))
        drifting = np.flatnonzero(scored.drift)
        for row in drifting[np.unique(rows.streams[drifting], return_index=True)[1]].tolist():
            if (stream := int(rows.streams[row])) not in self._drift_began:
                self._drift_began[stream] = _moment(rows.times[row], rows.positions[row])
        if self._answers is not None:
            self._answers.update(each.answer.verdict for each in scored.answers)
        for transition in scored.transitions:
            self._note(int(rows.streams[transition.row]), transition, int(rows.positions[transition.row]))
        for stream in np.unique(rows.streams[scored.alarm]).tolist():
            if incident := self._open.get(stream):
                own = np.flatnonzero(rows.streams == stream)
                since = own[np.argmax(rows.positions[own] == incident.opened.opened_position) :]
                incident.peak = float(np.fmax.reduce(scored.score[since], initial=incident.peak))

    def add_fates(self, fates: np.ndarray) -> None:
        """Of the samples that joining has left out, which no step shows."""
        self._flags.update({flag: int(np.sum(fates == fate)) for fate, flag in FLAG_OF_FATE.items()})

    def _note(self, stream: int, transition: Transition, row: int) -> None:
        if transition.status == "firing":
            self._incidents += 1
            self._codes.update(blame.observed for blame in transition.channels[:1] if blame.observed in CODES)
            self._open[stream] = _Incident(self._streams[stream], transition, transition.peak_score)
        elif incident := self._open.pop(stream, None):
            incident.peak, incident.end = transition.peak_score, _moment(transition.timestamp, row)
            incident.resolution = transition.resolution
            heapq.heappush(self._worst, (incident.peak, transition.opened_position, incident))
            if len(self._worst) > INCIDENTS_SHOWN:
                heapq.heappop(self._worst)

    def summary(self) -> list[str]:
        rows, scored = self._tally[:, _ROWS].sum(), self._tally[:, _SCORED].sum()
        lines = [f"Scored {scored:,} of {plural(rows, 'row')}: {plural(self._incidents, 'incident')}."]
        incidents = [incident for _, _, incident in self._worst] + list(self._open.values())
        shown = sorted(incidents, key=lambda incident: -incident.peak)[:INCIDENTS_SHOWN]
        if len(shown) < self._incidents:
            lines[0] += f" The {len(shown)} with the highest scores:"
        shown.sort(key=lambda incident: (np.nan_to_num(incident.opened.timestamp), incident.opened.opened_position))
        for incident in shown:
            lines.append(f"  {incident.describe(self._is_fleet)}")
            if explanation := incident.explain():
                lines.append(f"    {explanation}")
        lines += [] if self._answers is None else [_describe_answers(self._answers)]
        lines += _first_few(sorted(self._drift_began), self._describe_drift)
        return lines + [f"{text}: {self._flags[flag]:,}" for flag, text in _ARRIVALS.items() if self._flags[flag]]

    def warnings(self) -> list[str]:
        lines = []
        if self.without_model:
            lines.append(f"not scored, since the folder has no model and no fallback: {listing(self.without_model)}")
        for code in sorted(self._codes):
            lines.append(
                f"{code:g} opened an incident; if it stands for a missing value, train with --missing={code:g}"
            )
        off_rate = np.flatnonzero(self._tally[:, _OFF_RATE]).tolist()
        cold = np.flatnonzero((self._tally[:, _WARM] == 0) & (self._tally[:, _ROWS] > 0)).tolist()
        return lines + _first_few(off_rate, self._describe_rate) + _first_few(cold, self._describe_cold)

    @property
    def _is_fleet(self) -> bool:
        return len(self._streams) + len(self.without_model) > 1

    def _subject(self, stream: int) -> str:
        return f"stream {quote(self._streams[stream])}" if self._is_fleet else "the data"

    def _describe_drift(self, stream: int) -> str:
        ending = "Retrain it on recent data" if self._pipeline.drifting(stream) else "It fits again by the end"
        return (
            f"drift: the model does not fit {self._subject(stream)} for "
            f"{plural(self._tally[stream, _DRIFTING], 'sample')}, from {self._drift_began[stream]}. {ending}"
        )

    def _describe_rate(self, stream: int) -> str:
        step = self._off_rate_steps.get(stream)
        observed = f", one every {format_duration(step)}" if step else ""
        return (
            f"{self._subject(stream)} runs at another rate than the model for "
            f"{plural(self._tally[stream, _OFF_RATE], 'sample')}{observed}"
            f"; the model expects one every {format_duration(self._pipeline.model_of(stream).model.period or 0)}. "
            "Those scores mean little: check --time-unit, or train at this rate or with --resample"
        )

    def _describe_cold(self, stream: int) -> str:
        model, tally = self._pipeline.model_of(stream).model, self._tally[stream]
        loss = ", so it was scored without φ and forecasts" if tally[_SCORED] else ""
        needs = f"{self._subject(stream)} never warmed up{loss}: "
        needs += f"the model needs {plural(model.warmup, 'sample')} in a row"
        if tally[_RESTARTS] and model.period:
            longest = format_duration((MAX_BRIDGE + 1) * model.period)
            return f"{needs}, and {plural(tally[_RESTARTS], 'gap')} of more than {longest} started the count again"
        if (usable := tally[_ROWS] - tally[_LEFT_OUT]) <= model.warmup:
            return f"{needs}, and there are only {usable:,}"
        return f"{needs}, and too many of their values are missing"
