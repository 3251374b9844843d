"""Scores a history file block by block, with one model or a folder of them, as the daemon would."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from lkis_stream.cli.support.findings import Findings
from lkis_stream.detection.model import Model
from lkis_stream.detection.outcomes import Flag, Scored
from lkis_stream.errors import DataError
from lkis_stream.formats.csv_output import CsvWriter, escape
from lkis_stream.formats.history import History, Rows
from lkis_stream.formats.model_folder import FALLBACK, file_name
from lkis_stream.names import listing, loose

if TYPE_CHECKING:
    from lkis_stream.report import Report

_FLAG_NAMES = pl.Series([" ".join(str(f.name).lower() for f in Flag if bits & f) or None for bits in range(256)])
_FORECAST_CELLS = 1 << 20
_NO_MODEL = -1


@dataclass
class _Lane:
    """One model with the streams that it scores."""

    file: str
    model: Model
    columns: list[int]
    horizon: int
    report: "Report | None"

    def __post_init__(self) -> None:
        self.engine = self.model.engine(self.horizon)
        self.streams: dict[int, str] = {}  # by slot


class Backtest:
    def __init__(
        self, models: dict[str, Model], history: History, key: str | None, horizon: int, with_report: bool
    ) -> None:
        """`models` are by file name, as in a folder. `key` names the stream of a file that has no key column."""
        self.findings = Findings()
        self._models, self._history, self._key = models, history, key
        self._horizon, self._with_report = horizon, with_report
        self._lanes: list[_Lane] = []
        self._lane_numbers: dict[str, int] = {}
        self._routes = np.empty((0, 2), np.int64)  # lane and slot of each stream
        self._shown_names = pl.Series([], dtype=pl.String)

    def run(self, output: CsvWriter) -> None:
        size = max(_FORECAST_CELLS // (max(self._horizon, 1) * len(self._history.channels)), 1)
        for block in self._history:
            self._route_new_streams()
            for start in range(0, len(block), size):
                output.write(self._score(block[start : start + size], output))

    def write_reports(self, path: Path) -> Iterator[Path]:
        """A page describes one model, so a folder gives one for each model that was used."""
        for lane in self._lanes:
            own = path if len(self._lanes) == 1 else path.with_stem(f"{path.stem}-{Path(lane.file).stem}")
            if lane.report:
                lane.report.write(own)
                yield own

    def _route_new_streams(self) -> None:
        names = self._history.streams[len(self._routes) :]
        if not names:
            return
        names = [self._key] if self._key and not self._history.has_keys else names
        routes = []
        for name in names:
            file = next((file for file in (file_name(name), FALLBACK) if file in self._models), None)
            if file is None:
                routes.append((_NO_MODEL, 0))
                self.findings.without_model.append(name)
                continue
            if file not in self._lane_numbers:
                self._lane_numbers[file] = len(self._lanes)
                self._lanes.append(self._new_lane(file))
            lane = self._lanes[self._lane_numbers[file]]
            lane.streams[slot := lane.engine.add()] = name
            routes.append((self._lane_numbers[file], slot))
        self._routes = np.concatenate([self._routes, routes])
        self._shown_names = pl.concat([self._shown_names, pl.Series(map(escape, names))], rechunk=True)
        self.findings.add_streams(names)

    def _new_lane(self, file: str) -> _Lane:
        model, history = self._models[file], self._history
        found = {loose(name): column for column, name in enumerate(history.channels)}
        columns = [
            history.channels.index(n) if n in history.channels else found.get(loose(n), -1) for n in model.channels
        ]
        if absent := [name for name, column in zip(model.channels, columns, strict=True) if column < 0]:
            raise DataError(
                f"{history.name}: {file} needs {listing(absent)}, but there are {listing(history.channels)}"
            )
        report = None
        if self._with_report:
            from lkis_stream.report import Report

            report = Report(model, title=Path(history.name).name)
        return _Lane(file, model, columns, self._horizon, report)

    def _score(self, rows: Rows, output: CsvWriter) -> dict[str, object]:
        count, channels = len(rows), self._history.channels
        score, phi = np.full((2, count), np.nan)
        alarm, flags = np.zeros((2, count), np.uint8)
        blamed: list[str | None] = [None] * count
        forecast = np.full((count, self._horizon, len(channels)), np.nan)
        lanes = self._routes[rows.streams, 0]
        for number in np.unique(lanes[lanes != _NO_MODEL]):
            lane, picked = self._lanes[number], np.flatnonzero(lanes == number)
            scored = self._step(lane, rows[picked])
            score[picked], phi[picked], alarm[picked], flags[picked] = (
                scored.score,
                scored.phi,
                scored.alarm,
                scored.flags,
            )
            forecast[np.ix_(picked, np.arange(self._horizon), np.array(lane.columns))] = scored.forecast
            for opened in scored.transitions:
                if opened.status == "firing" and opened.channels:
                    blamed[picked[opened.row]] = escape(", ".join(blame.name for blame in opened.channels))

        columns: dict[str, object] = {"row": rows.numbers}
        if self._history.has_times:
            columns["timestamp"] = output.times(rows.times)
        if self._history.has_keys:
            columns["stream"] = self._shown_names.gather(rows.streams)
        columns |= {"score": score, "phi": phi, "alarm": alarm, "flags": _FLAG_NAMES.gather(flags)}
        columns["channels"] = pl.Series(blamed, dtype=pl.String)
        for column, name in enumerate(channels):
            columns |= {f"forecast_{step + 1}_{name}": forecast[:, step, column] for step in range(self._horizon)}
        return columns

    def _step(self, lane: _Lane, rows: Rows) -> Scored:
        slots, values = self._routes[rows.streams, 1], np.ascontiguousarray(rows.values[:, lane.columns])
        scored = lane.engine.step(slots, rows.times, values, rows.numbers)
        self.findings.add(lane.model, rows, scored)
        if lane.report:
            labels = rows.labels if self._history.label_column else None
            lane.report.add(lane.streams, rows.times, values, scored, labels, slots=slots)
        return scored
