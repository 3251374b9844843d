"""Collects a backtest chunk by chunk, and writes its page."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.outcomes import Scored
from lkis_stream.errors import LkisError
from lkis_stream.report.auc import RunningAuc
from lkis_stream.report.page import render_page
from lkis_stream.report.stream import COLUMNS_PER_CHANNEL, LEADING_COLUMNS, StreamSummary

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

_PAGE_CELLS = 1_500_000  # bins times columns: a few megabytes of page
_MIN_BINS = 32
_INCIDENT_WEIGHT = 8  # a stream with an incident gets this many times the bins of a calm one


class Report:
    """Memory grows with the number of streams, but not with the number of rows."""

    def __init__(self, model: "Model", title: str) -> None:
        self._model = model
        self._title = title
        self._streams: dict[str, StreamSummary] = {}
        self._aucs: dict[str, RunningAuc] = defaultdict(RunningAuc)
        self._page_bins = _PAGE_CELLS // (len(LEADING_COLUMNS) + COLUMNS_PER_CHANNEL * len(model.channels))
        self._rows_since_shrinking = 0

    def add(
        self,
        stream: str | Mapping[int, str] | Sequence[str],
        times: Floats | None,
        values: Floats,
        scored: Scored,
        labels: Bools | None = None,
        *,
        slots: Ints | None = None,
    ) -> None:
        """Take one engine step. `stream` is one name, or the names by slot if `slots` says whose each row is."""
        count = len(values)
        if not count:
            return
        if labels is not None:
            labels = np.asarray(labels, bool)
            self._aucs["score"].add(scored.score, labels)
            self._aucs["phi"].add(scored.phi, labels)
        times = np.full(count, np.nan) if times is None else times
        labels = np.zeros(count, bool) if labels is None else labels
        slots = np.zeros(count, np.int64) if slots is None else slots
        transitions = defaultdict(list)
        for transition in scored.transitions:
            transitions[int(slots[transition.row])].append(transition)
        order = np.argsort(slots, kind="stable")
        for picked in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
            slot = int(slots[picked[0]])
            name = stream if isinstance(stream, str) else stream[slot]
            if name not in self._streams:
                self._streams[name] = StreamSummary(name, len(self._model.channels))
            self._streams[name].add(picked, times, values, scored, labels, transitions[slot])
        self._rows_since_shrinking += count
        if self._rows_since_shrinking > self._page_bins:
            self._shrink()

    def write(self, path: str | os.PathLike[str]) -> None:
        self._shrink()
        aucs = {signal: auc.value() for signal, auc in self._aucs.items()}
        page = render_page(self._title, self._model, list(self._streams.values()), aucs)
        path = Path(path)
        draft = path.parent / f".{path.name}.{os.getpid()}.tmp"
        try:
            try:
                draft.write_text(page, encoding="utf-8", errors="backslashreplace")
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise LkisError(f"cannot write the report {path}: {error.strerror or error}") from None

    def _shrink(self) -> None:
        self._rows_since_shrinking = 0
        streams = self._streams.values()
        if sum(stream.trace.size for stream in streams) <= self._page_bins:
            return
        weights = [_INCIDENT_WEIGHT if stream.incident_count else 1 for stream in streams]
        share = self._page_bins / sum(weights)
        for stream, weight in zip(streams, weights, strict=True):
            stream.shrink(max(_MIN_BINS, int(share * weight)))
