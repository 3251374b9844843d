"""Finding the collapses of the Santa Fe laser with the eigenfunction of the smallest eigenvalue."""

from functools import partial
from typing import Any

import numpy as np
from scipy.stats import kurtosis

from bench import datasets, metrics
from bench.baselines import rulsif
from bench.baselines.smoothing import like_ours
from bench.datasets import Labelled
from bench.paper.study import OTHER_COLOUR, OURS_COLOUR, Finding, Study, panels
from bench.runner import run
from bench.scoring import OURS, Method
from bench.tables import markdown, spread

DELAY = 10
SEEDS = 10
CANDIDATES = 6
SETTINGS = {"delay": DELAY, "observables": 10, "batch_size": 100, "learning_rate": 1e-2, "epochs": 20}
RULSIF_SAMPLES = (50, 10)  # Liu et al.'s number, and the paper's window length
CHOSEN = f"Paper preset, |φ|, chosen from {CANDIDATES} fits"
DEFAULT = "Default preset, score"
MEASURES = {"ROC AUC": metrics.roc_auc, "Average precision": metrics.average_precision}


def experiment(study: Study) -> Finding:
    series = datasets.laser()
    scores = _scores(study, series)
    figures = {name: _figures(series, own, smooth=name != DEFAULT) for name, own in scores.items()}
    columns = list(figures["OC-SVM"])
    rows = [
        [name, *(spread(own[column]) if column in own else "" for column in columns)] for name, own in figures.items()
    ]
    return Finding(markdown(["Method", *columns], rows), figures, _plot(series, scores, figures))


def _scores(study: Study, series: Labelled) -> dict[str, list[np.ndarray]]:
    def outputs(methods: list[Method], field: str = "score") -> list[np.ndarray]:
        jobs = [partial(method.outputs, study.cache, series.training, [series.values]) for method in methods]
        return [output[field] for (output,) in run(f"Laser, {methods[0].title}", jobs, study.workers)]

    seeds = len(study.seeds(SEEDS))
    scores = {}
    if "paper" in study.presets:
        fits = outputs([Method(OURS, study.paper(seed, **SETTINGS)) for seed in range(seeds * CANDIDATES)], "phi")
        scores["Paper preset, |φ|, one fit"] = fits
        scores[CHOSEN] = [_burstiest(fits[seed::seeds], series.training_rows) for seed in range(seeds)]
    if "default" in study.presets:
        scores[DEFAULT] = outputs(Method(OURS).seeded(seeds))
    for method in (Method(name, {"delay": DELAY}) for name in ("ocsvm", "ar", "hst")):
        scores[method.title] = outputs(method.seeded(seeds))
    retune = {} if study.quick else {"retune": 5}
    divergences = outputs([Method("rulsif", {"delay": DELAY, "samples": count, **retune}) for count in RULSIF_SAMPLES])
    for count, causal in zip(RULSIF_SAMPLES, divergences, strict=True):
        scores[f"RuLSIF, {count} samples, causal"] = [causal]
        scores[_centred_name(count)] = [rulsif.centred(causal, DELAY, count)]
    return scores


def _burstiest(fits: list[np.ndarray], training_rows: int) -> np.ndarray:
    """A detector of rare events is quiet most of the time. This needs no labels and no test rows."""
    return max(fits, key=lambda phi: kurtosis(phi[:training_rows], nan_policy="omit"))


def _centred_name(samples: int) -> str:
    return f"RuLSIF, {samples} samples, {rulsif.look_ahead(DELAY, samples)} rows of look-ahead"


def _figures(series: Labelled, runs: list[np.ndarray], smooth: bool) -> dict[str, list[float]]:
    """The default preset's score has smoothing built in, and gets no more."""
    split = series.training_rows
    smoothed = [like_ours(scores, scores[:split]) for scores in runs] if smooth else runs
    variants = {"": runs, ", smoothed": smoothed} if smooth else {", smoothed": smoothed}
    return {
        name + suffix: [measure(series.labels[split:], scores[split:]) for scores in own]
        for suffix, own in variants.items()
        for name, measure in MEASURES.items()
    }


def _plot(series: Labelled, scores: dict[str, list[np.ndarray]], figures: dict[str, Any]) -> Any:
    shown = [name for name in (CHOSEN, DEFAULT, "OC-SVM", _centred_name(RULSIF_SAMPLES[0])) if name in scores]
    figure, grid = panels(1 + len(shown), 1, 7, sharex=True)
    rows = np.arange(series.training_rows, series.training_rows + 2500)
    grid[0].plot(rows, series.values[rows, 0], color="k", linewidth=0.5)
    grid[0].set_title("Laser intensity; rule-labelled collapses are shaded", loc="left", fontsize="medium")
    for axes, name in zip(grid[1:], shown, strict=True):
        typical = np.argsort(figures[name]["ROC AUC, smoothed"])[(len(scores[name]) - 1) // 2]
        axes.plot(
            rows, scores[name][typical][rows], color=OURS_COLOUR if "preset" in name else OTHER_COLOUR, linewidth=0.7
        )
        axes.set_title(name + (" (median seed)" if len(scores[name]) > 1 else ""), loc="left", fontsize="medium")
    for axes in grid:
        axes.fill_between(rows, 0, 1, series.labels[rows], transform=axes.get_xaxis_transform(), color="#f5d76e")
    grid[-1].set(xlabel="row", xlim=(rows[0], rows[-1]))
    return figure
