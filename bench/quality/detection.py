"""The labelled suites: TSB-AD, SKAB, Tennessee Eastman and the laser."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench import datasets, metrics
from bench.baselines.smoothing import like_ours, multi_scale
from bench.datasets import DataError, Labelled
from bench.quality.settings import Settings, Table
from bench.runner import Cache, run
from bench.scoring import OURS, WITHOUT, Method
from bench.tables import spread

Record = dict[str, Any]
RANKING = ["VUS-PR", "ROC AUC", "Average precision"]
COUNTS = ["hits", "false", "missed", "quiet"]
TEP_THRESHOLD_RANK = 10


def tsb_ad(settings: Settings) -> Iterator[Table]:
    lists = datasets.tsb_ad_lists(settings.tsb_ad or datasets.folder(settings.data, "tsb-ad-u"))
    for name in settings.lists or lists:
        if name not in lists:
            raise DataError(f"there is no list {name!r}; this copy has {', '.join(lists)}.")
        if absent := [path for path in lists[name] if not path.exists()]:
            raise DataError(f"{len(absent)} files of the list {name} are absent, such as {absent[0]}.")
        records = _over_files(settings, name, datasets.tsb_ad, lists[name], whole=True)
        rows = [[method, *_means(own, RANKING)] for method, own in _by_method(records).items()]
        yield Table(f"TSB-AD, {name}: mean of {len(lists[name])} series", ["Method", *RANKING], rows, records)


def skab(settings: Settings) -> Iterator[Table]:
    paths = datasets.skab_runs(settings.data)
    records = _over_files(settings, "SKAB", datasets.skab, paths, whole=False)
    rows = []
    for method, own in _by_method(records).items():
        hits, false, missed, quiet = _means(own, COUNTS)
        rates = [f"{false / (false + quiet):.1%}", f"{missed / (hits + missed):.1%}"]
        rows.append([method, *_means(own, RANKING), 2 * hits / (2 * hits + false + missed), *rates])
    title = f"SKAB: mean of {len(paths)} runs, and pooled counts (a baseline alarms above its highest training score)"
    yield Table(title, ["Method", *RANKING, "F1", "False alarm rate", "Missed alarm rate"], rows, records)


def tennessee_eastman(settings: Settings) -> Iterator[Table]:
    runs = datasets.tennessee_eastman(settings.data)
    jobs = [partial(_plant_records, settings.cache, method, *runs) for method in settings.methods]
    records = _flat(run("Tennessee Eastman", jobs, settings.workers))
    columns = ["Missed rate", *RANKING]
    rows = [[method, *_means(own, columns)] for method, own in _by_method(records).items()]
    yield Table("Tennessee Eastman: mean of 21 faults", ["Method", *columns], rows, records)


def laser(settings: Settings) -> Iterator[Table]:
    series = datasets.laser()
    variants = [variant for method in settings.methods for variant in method.seeded(settings.seeds)]
    jobs = [partial(_records, settings.cache, variant, series, whole=False) for variant in variants]
    records = _flat(run("Laser", jobs, settings.workers))
    rows = [
        [method, *(spread([record[column] for record in own]) for column in RANKING)]
        for method, own in _by_method(records).items()
    ]
    yield Table(f"Santa Fe laser: median (range) of {settings.seeds} seeds", ["Method", *RANKING], rows, records)


def _over_files(
    settings: Settings, title: str, load: Callable[[Path], Labelled], paths: list[Path], whole: bool
) -> list[Record]:
    jobs = [partial(_file_records, settings, load, path, whole) for path in paths]
    return _flat(run(title, jobs, settings.workers))


def _file_records(settings: Settings, load: Callable[[Path], Labelled], path: Path, whole: bool) -> list[Record]:
    series = load(path)
    records = _flat([_records(settings.cache, method, series, whole) for method in settings.methods])
    return [{"series": f"{path.parent.name}/{path.stem}", **record} for record in records]


def _records(cache: Cache, method: Method, series: Labelled, whole: bool) -> list[Record]:
    """`whole` counts the training rows too, as TSB-AD does."""
    (output,) = method.outputs(cache, series.training, [series.values])
    known, judged = slice(series.training_rows), slice(0 if whole else series.training_rows, None)
    labels = series.labels[judged]
    records = []
    for title, scores in _variants(method, output, {name: rows[known] for name, rows in output.items()}).items():
        own_alarm = "alarm" + title.removeprefix(method.title)
        alarm = output.get(own_alarm, scores > np.fmax.reduce(scores[known]))[judged]
        counts = [int(np.sum(rows)) for rows in (alarm & labels, alarm & ~labels, ~alarm & labels, ~alarm & ~labels)]
        ranking = _ranking(labels, scores[judged], series.window)
        records.append({"method": title, **method.options, **ranking, **dict(zip(COUNTS, counts, strict=True))})
    return records


def _plant_records(
    cache: Cache, method: Method, training: np.ndarray, normal: np.ndarray, faulty: list[np.ndarray]
) -> list[Record]:
    outputs = method.outputs(cache, training, [training, normal, *faulty])
    calm, *faults = (_variants(method, output, outputs[0]) for output in outputs[1:])
    records = []
    for title, calm_scores in calm.items():
        threshold = np.sort(np.nan_to_num(calm_scores, nan=-np.inf))[-TEP_THRESHOLD_RANK]
        for fault, variants, values in zip(datasets.TEP_FAULTS, faults, faulty, strict=True):
            labels = np.arange(len(values)) >= datasets.TEP_FAULT_START
            missed = float(1 - np.mean(variants[title][labels] > threshold))
            ranking = _ranking(labels, variants[title], datasets.buffer_length(values[:, 0]))
            records.append({"method": title, "fault": fault, "Missed rate": missed, **ranking})
    return records


def _variants(method: Method, output: dict[str, np.ndarray], known: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Our score as it is and |φ| alone, or a baseline with each smoothing and none. `known` is the training output."""
    if method.name == OURS:
        ablated = {f"{method.title} {name}": rows for name, rows in output.items() if name.startswith(WITHOUT)}
        phi = like_ours(output["phi"], known["phi"])
        return {method.title: output["score"], **ablated, "|φ| alone, our smoothing": phi}
    return {
        f"{method.title}, our smoothing": like_ours(output["score"], known["score"]),
        f"{method.title}, multi-scale maximum": multi_scale(output["score"], known["score"]),
        method.title: output["score"],
    }


def _ranking(labels: np.ndarray, scores: np.ndarray, window: int) -> dict[str, float]:
    figures = metrics.vus_pr(labels, scores, window), metrics.roc_auc(labels, scores)
    return dict(zip(RANKING, (*figures, metrics.average_precision(labels, scores)), strict=True))


def _flat(groups: list[list[Record]]) -> list[Record]:
    return [record for group in groups for record in group]


def _by_method(records: list[Record]) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record["method"], []).append(record)
    return groups


def _means(records: list[Record], columns: list[str]) -> list[float]:
    return [float(np.mean([record[column] for record in records])) for column in columns]
