"""Raw scores of lkis-stream or a baseline, fitted on the same rows."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import lkis_stream
from bench.baselines import DETECTORS
from bench.runner import PRODUCT, Cache
from lkis_stream.detection.engine.adaptive.layout import THRESHOLD
from lkis_stream.detection.model import Model
from lkis_stream.detection.signals.signal import WEIGHT

OURS = "lkis"
WITHOUT = "without "


@dataclass(frozen=True)
class Method:
    name: str  # OURS or a key of DETECTORS
    options: dict[str, Any] = field(default_factory=dict)  # for `lkis_stream.train`, or the baseline's `fit`
    ablate: bool = False  # also score without each signal

    @property
    def title(self) -> str:
        return "lkis-stream" if self.name == OURS else DETECTORS[self.name].TITLE

    def seeded(self, count: int) -> list["Method"]:
        """One variant for each seed, or only itself if it draws no random numbers."""
        if self.name not in (OURS, "hst"):
            return [self]
        return [replace(self, options={**self.options, "seed": seed}) for seed in range(count)]

    def outputs(self, cache: Cache, training: np.ndarray, runs: list[np.ndarray]) -> list[dict[str, np.ndarray]]:
        """For each run, its "score" by row; ours adds "phi" and "alarm". Every run starts from a fresh state."""
        if self.name == OURS:
            return cache.call(PRODUCT, _ours, self.options, training, runs, self.ablate)
        sources = ("bench/baselines/windows.py", DETECTORS[self.name].__name__.replace(".", "/") + ".py")
        return cache.call(sources, _baseline, self.name, self.options, training, runs)


def _ours(
    options: dict[str, Any], training: np.ndarray, runs: list[np.ndarray], ablate: bool
) -> list[dict[str, np.ndarray]]:
    try:
        model = lkis_stream.train(training, **options)
    except lkis_stream.DataError as error:
        # Leaving the series out would flatter the mean.
        print(f"Training refused a {training.shape} history, so it counts as unscored: {error}", file=sys.stderr)
        blanks = (np.full(len(run), np.nan) for run in runs)
        return [{"score": blank, "phi": blank, "alarm": blank > 0} for blank in blanks]
    outputs = []
    for run in runs:
        result = model.detect(run, horizon=0)
        outputs.append({"score": result.score, "phi": result.phi, "alarm": result.alarm})
        for name, part in ablated(model) if ablate else ():
            result = part.detect(run, horizon=0)
            outputs[-1] |= {f"{WITHOUT}{name}": result.score, f"alarm {WITHOUT}{name}": result.alarm}
    return outputs


def ablated(model: Model) -> Iterator[tuple[str, Model]]:
    """The model without each signal in turn, and without each way of following its streams."""
    adaptation = model.adaptation
    if adaptation is None:
        return
    for index, signal in enumerate(adaptation.signals):
        tracks = signal.tracks.copy()
        tracks[WEIGHT] = 0
        signals = (*adaptation.signals[:index], replace(signal, tracks=tracks), *adaptation.signals[index + 1 :])
        thresholds = adaptation.experience.thresholds.copy()
        first = sum(earlier.tracks.shape[1] for earlier in adaptation.signals[:index])
        thresholds[THRESHOLD, first : first + tracks.shape[1]] = np.inf
        experience = replace(adaptation.experience, thresholds=thresholds)
        yield signal.name, replace(model, adaptation=replace(adaptation, signals=signals, experience=experience))
    policies = {
        "habits": {"habit": 0.0},
        "adapting thresholds": {"pace": 0.0, "damping": 0.0},
        "new normals": {"accept_rows": np.inf},
        "superseding": {"supersede": np.inf},
    }
    for name, changes in policies.items():
        yield name, replace(model, adaptation=replace(adaptation, policy=adaptation.policy._replace(**changes)))


def _baseline(
    name: str, options: dict[str, Any], training: np.ndarray, runs: list[np.ndarray]
) -> list[dict[str, np.ndarray]]:
    score = DETECTORS[name].fit(training, **options)
    return [{"score": score(run)} for run in runs]
