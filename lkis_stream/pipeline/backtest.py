"""Scores a history file block by block, through the pipeline that the daemon uses."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.outcomes import Flag
from lkis_stream.errors import DataError
from lkis_stream.formats.csv_output import CsvWriter
from lkis_stream.formats.escaping import escape
from lkis_stream.formats.history import History, Rows
from lkis_stream.pipeline.findings import Findings
from lkis_stream.pipeline.pipeline import Pipeline, Samples, Step, columns_of
from lkis_stream.pipeline.routing import LoadedModel, Router

if TYPE_CHECKING:
    from lkis_stream.report import Report

_FLAG_NAMES = pl.Series([" ".join(str(f.name).lower() for f in Flag if bits & f) or None for bits in range(256)])
_FORECAST_CELLS = 1 << 20
_NO_MODEL = -1


class Backtest:
    def __init__(
        self,
        router: Router,
        history: History,
        key: str | None = None,
        with_report: bool = False,
        with_feedback: bool = False,
    ) -> None:
        """`key` names the stream of a file that has no key column. Feedback comes from its labels."""
        self._history, self._key, self._with_report = history, key, with_report
        self._block_rows = max(_FORECAST_CELLS // (max(router.horizon, 1) * len(history.channels)), 1)
        # Findings and reports work stream by stream in each step, so long steps suit them.
        self.pipeline = Pipeline(router, step_rows=self._block_rows, labelled=self._labels if with_feedback else None)
        self.findings = Findings(self.pipeline, with_feedback)
        self._reports: dict[LoadedModel, Report] = {}
        self._indices = np.empty(0, np.int64)  # in the pipeline, of each of the file's streams
        self._last_labels = np.empty(0, bool)  # of each, for a row that is completed in a later block
        self._shown_names = pl.Series([], dtype=pl.String)
        self._rows: Rows  # the block at hand

    def score(self) -> Iterator[tuple[Rows, list[Step]]]:
        """Each block of the file with the steps that it completes. A stream without a model is in none."""
        history, rows = self._history, None
        for block in history.samples():
            self._route_new_streams()
            for start in range(0, len(block), self._block_rows):
                self._rows = rows = block[start : start + self._block_rows]
                series = np.ones(len(rows), np.int64) if history.is_long else None
                arrays = self._indices[rows.streams], rows.times, rows.values, rows.numbers
                samples = Samples(*arrays, history.channels, series, history.statuses, history.words)
                routed = np.flatnonzero(samples.streams != _NO_MODEL)
                fates = np.zeros(len(routed), np.uint8)
                yield rows, self._noted(self.pipeline.score(samples.take(routed), fates))
                self.findings.add_fates(fates)
                self._last_labels[rows.streams] = rows.labels
        if rows is not None:
            self._rows = rows[:0]
            yield self._rows, self._noted(self.pipeline.finish())

    def run(self, output: CsvWriter) -> None:
        for rows, steps in self.score():
            output.write(self._columns(rows, steps, output))

    def write_reports(self, path: Path) -> Iterator[Path]:
        """A page describes one model, so a folder gives one for each model that was used."""
        for loaded, report in self._reports.items():
            own = path if len(self._reports) == 1 else path.with_stem(f"{path.stem}-{Path(loaded.file).stem}")
            report.write(own)
            yield own

    def _route_new_streams(self) -> None:
        if names := self._history.streams[len(self._indices) :]:
            names = [self._key] if self._key and not self._history.has_keys else names
            self._indices = np.concatenate([self._indices, [self._admit(name) for name in names]])
            self._last_labels = np.pad(self._last_labels, (0, len(names)))
            self._shown_names = pl.concat([self._shown_names, pl.Series(map(escape, names))], rechunk=True)

    def _admit(self, name: str) -> int:
        loaded, history = self.pipeline.router.route(name), self._history
        if loaded is None:
            self.findings.without_model.append(name)
            return _NO_MODEL
        try:
            columns_of(loaded.model.channels, history.channels)
        except DataError as error:
            raise DataError(f"{history.name}: {loaded.file}: {error}") from None
        if self._with_report and loaded not in self._reports:
            from lkis_stream.report import Report

            self._reports[loaded] = Report(loaded.model, title=Path(history.name).name)
        return self.pipeline.add(name, loaded)

    def _noted(self, steps: Iterable[Step]) -> list[Step]:
        for step in (steps := list(steps)):
            self.findings.add(step)
            if report := self._reports.get(step.loaded):
                seen = step.samples
                labels = self._labels(seen.streams, step.origins) if self._history.label_column else None
                report.add(self.pipeline.names, seen.times, seen.values, step.scored, labels, slots=seen.streams)
        return steps

    def _labels(self, indices: Ints, origins: Ints) -> Bools:
        places, earlier = _places(self._rows, origins), self._last_labels[self._file_streams(indices)]
        return np.where(places < 0, earlier, np.append(self._rows.labels, False)[places])

    def _file_streams(self, indices: Ints) -> Ints:
        return np.flatnonzero(self._indices != _NO_MODEL)[indices]  # the pipeline numbers streams as they are added

    def _columns(self, rows: Rows, steps: list[Step], output: CsvWriter) -> dict[str, object]:
        """A line for each row that was scored, and for each of the file's that has no model, in the file's order."""
        channels, horizon = self._history.channels, self.pipeline.router.horizon
        homeless = rows[self._indices[rows.streams] == _NO_MODEL]
        numbers = np.concatenate([homeless.numbers, *(step.origins for step in steps)])
        times = np.concatenate([homeless.times, *(step.samples.times for step in steps)])
        streams = np.concatenate([homeless.streams, *(self._file_streams(step.samples.streams) for step in steps)])
        order = np.argsort(_places(rows, numbers), kind="stable")
        count, lines, done = len(order), np.argsort(order), len(homeless)
        score, phi = np.full((2, count), np.nan)
        alarm, flags = np.zeros((2, count), np.uint8)
        blamed: list[str | None] = [None] * count
        forecast = np.full((count, horizon, len(channels)), np.nan)
        for step in steps:
            picked, scored = lines[done : (done := done + len(step.origins))], step.scored
            score[picked], phi[picked] = scored.score, scored.phi
            alarm[picked], flags[picked] = scored.alarm, scored.flags
            forecast[np.ix_(picked, np.arange(horizon), columns_of(step.samples.channels, channels))] = scored.forecast
            for opened in scored.transitions:
                if opened.status == "firing" and opened.channels:
                    blamed[picked[opened.row]] = escape(", ".join(blame.name for blame in opened.channels))

        columns: dict[str, object] = {"row": numbers[order]}
        if self._history.has_times:
            columns["timestamp"] = output.times(times[order])
        if self._history.has_keys:
            columns["stream"] = self._shown_names.gather(streams[order])
        columns |= {"score": score, "phi": phi, "alarm": alarm, "flags": _FLAG_NAMES.gather(flags)}
        columns["channels"] = pl.Series(blamed, dtype=pl.String)
        for column, name in enumerate(channels):
            columns |= {f"forecast_{ahead + 1}_{name}": forecast[:, ahead, column] for ahead in range(horizon)}
        return columns


def _places(rows: Rows, numbers: Ints) -> Ints:
    """Where the rows with these numbers stand in the block, or -1 for those of an earlier one."""
    order = np.append(np.argsort(rows.numbers, kind="stable"), -1)
    places = order[np.searchsorted(rows.numbers[order[:-1]], numbers)]
    return np.where(np.append(rows.numbers, -1)[places] == numbers, places, -1)
