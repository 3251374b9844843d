"""The on-call suite: incidents at each method's own threshold, on weeks of real operations data."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import lkis_stream
from bench import datasets, incidents, scoring
from bench.baselines import alarming, frozen, online_trees, seasonal_z
from bench.datasets import DataError, OnCallEntry, Timed
from bench.incidents import Alarms, Counts, total
from bench.quality.settings import Settings, Table
from bench.runner import PRODUCT, Cache, fingerprint, run

FROZEN = "frozen"
BASELINES = {"hst": online_trees, "seasonal-z": seasonal_z}
METHODS = (scoring.OURS, FROZEN, *BASELINES)
NAB_FOLDER = "nab"
# The thresholds that the labels choose from: a raw score, or a multiple of a quantile of the earlier scores.
RAW_THRESHOLDS = np.geomspace(0.5, 64, 71).tolist()
QUANTILES = (0.99, 0.999, alarming.BUDGET_QUANTILE)
MULTIPLES = (2 ** (np.arange(-8, 21) / 8)).tolist()

Outcomes = dict[OnCallEntry, Counts]


def chosen_entries(settings: Settings) -> list[OnCallEntry]:
    entries = [entry for entry in datasets.on_call_index(settings.data) if settings.wants(entry.name)]
    if not entries:
        raise DataError("no series in on-call/index.csv matches --series; write a pattern like 'nab/*'.")
    return entries


def on_call(settings: Settings) -> Iterator[Table]:
    entries = chosen_entries(settings)
    results: dict[str, Outcomes] = {}
    for name in METHODS:
        if name in settings.method_names:
            results |= _measure(name, entries, settings)
    if results:
        yield from tables(results)


def tables(results: dict[str, Outcomes]) -> tuple[Table, Table]:
    return _headline_table(results, len(next(iter(results.values())))), _folder_table(results)


def _measure(name: str, entries: list[OnCallEntry], settings: Settings) -> dict[str, Outcomes]:
    if name in BASELINES:
        job = partial(_baseline, settings.cache, name)
    else:
        job = partial(_frozen, settings.cache) if name == FROZEN else partial(_ours, settings.cache, settings.ours)
    records = run(f"On call: {name}", [partial(job, entry) for entry in entries], settings.workers)
    # A series whose model lacks an ablated part, or that has no model, keeps its first row.
    rows = {
        row: {entry: own.get(row, next(iter(own.values()))) for entry, own in zip(entries, records, strict=True)}
        for row in dict.fromkeys(row for own in records for row in own)
    }
    if name not in BASELINES:
        return rows
    title, best = BASELINES[name].TITLE, max(rows, key=lambda row: headline(rows[row])[0])
    return {
        title: rows[_threshold_name(1, alarming.BUDGET_QUANTILE)],
        f"{title}, tuned on the labels ({best})": rows[best],
    }


def counts_of(entry: OnCallEntry, series: Timed, alarms: Alarms) -> Counts:
    judged = series.labels[entry.history_rows :], alarms.after(entry.history_rows)
    counts = incidents.count(*judged)
    return total([counts, incidents.nab(*judged)]) if entry.folder == NAB_FOLDER else counts


def _detect(model: lkis_stream.Model | None, entry: OnCallEntry, series: Timed) -> Counts:
    if model is None:
        return counts_of(entry, series, Alarms.none(len(series.times)))
    return counts_of(entry, series, Alarms.of(model.detect(series.values, horizon=0, times=series.times)))


def _ours(cache: Cache, method: scoring.Method, entry: OnCallEntry) -> dict[str, Counts]:
    series = datasets.on_call(entry.path)
    model = trained(series, entry.history_rows, method.options, cache.folder)
    rows = {method.title: _detect(model, entry, series)}
    for name, part in scoring.ablated(model, series.values, series.times) if model and method.ablate else ():
        rows[f"{method.title} {scoring.WITHOUT}{name}"] = _detect(part, entry, series)
    return rows


def trained(series: Timed, rows: int, options: dict[str, Any], folder: Path) -> lkis_stream.Model | None:
    """None if training refuses the history, which an empty file records."""
    values, times = series.values[:rows], series.times[:rows]
    code = [fingerprint(pattern) for pattern in PRODUCT]
    path = folder / f"lkis-{joblib.hash((values.tobytes(), times.tobytes(), series.channels, options, code))}.lkis"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        try:
            lkis_stream.train(values, times=times, channels=series.channels, **options).save(unfinished)
        except lkis_stream.DataError:
            unfinished.touch()
        unfinished.replace(path)
    return lkis_stream.load(path) if path.stat().st_size else None


def _frozen(cache: Cache, entry: OnCallEntry) -> dict[str, Counts]:
    series, rows = datasets.on_call(entry.path), entry.history_rows
    return {frozen.TITLE: _detect(frozen.train(series.values[:rows], series.times[:rows], cache.folder), entry, series)}


def _baseline(cache: Cache, name: str, entry: OnCallEntry) -> dict[str, Counts]:
    """The counts at every threshold. The baselines learn as they go, so the history is their run-up."""
    series = datasets.on_call(entry.path)
    score = cache.call((), BASELINES[name].score, series.values, series.times)
    signals = [(None, score), *zip(QUANTILES, alarming.against_own_past(score, QUANTILES), strict=True)]
    return {
        _threshold_name(level, quantile): counts_of(entry, series, alarming.incidents(signal / level))
        for quantile, signal in signals
        for level in (MULTIPLES if quantile else RAW_THRESHOLDS)
    }


def _threshold_name(level: float, quantile: float | None) -> str:
    return f"{level:.2f} × its trailing {quantile:.2%} quantile" if quantile else f"raw score {level:.2f}"


def by_folder(outcomes: Outcomes) -> dict[str, Counts]:
    folders = sorted({entry.folder for entry in outcomes})
    return {name: total(own for entry, own in outcomes.items() if entry.folder == name) for name in folders}


def headline(outcomes: Outcomes) -> tuple[float, float]:
    """The F1 and the time in alarm, each a mean over the folders."""
    f1, in_alarm = np.mean([(own.f1, own.time_in_alarm) for own in by_folder(outcomes).values()], axis=0)
    return float(f1), float(in_alarm)


def _cells(f1: float, in_alarm: float, counts: Counts) -> list[Any]:
    return [f1, counts.caught, counts.faults, counts.false, f"{in_alarm:.1%}", f"{counts.stuck} of {counts.series}"]


_COLUMNS = ["Incident F1", "Caught", "Faults", "False", "Time in alarm", "Stuck"]


def _headline_table(results: dict[str, Outcomes], series: int) -> Table:
    rows = []
    for method, outcomes in results.items():
        whole = total(outcomes.values())
        row = [method, *_cells(*headline(outcomes), whole), f"{whole.nab_score:.1f}" if whole.nab_windows else "-"]
        for half in (0, 1):
            own = {entry: counts for entry, counts in outcomes.items() if entry.half == half}
            row.append("{:.3f}; {:.1%}".format(*headline(own)) if own else "-")
        rows.append(row)
    details = [
        {"method": method, "file": entry.name, "half": "AB"[entry.half], **counts._asdict()}
        for method, outcomes in results.items()
        for entry, counts in outcomes.items()
    ]
    header = ["Method", *_COLUMNS, "NAB score", "Half A: F1; in alarm", "Half B: F1; in alarm"]
    return Table(
        f"On call: {series} series, with F1 and time in alarm as means over the folders", header, rows, details
    )


def _folder_table(results: dict[str, Outcomes]) -> Table:
    rows = [
        [folder, method, *_cells(counts.f1, counts.time_in_alarm, counts)]
        for method, outcomes in results.items()
        for folder, counts in by_folder(outcomes).items()
    ]
    return Table("On call, by folder", ["Folder", "Method", *_COLUMNS], sorted(rows, key=lambda row: row[0]), [])
