"""Raw scores of lkis-stream or a baseline, fitted on the same rows."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import lkis_stream
from bench.baselines import DETECTORS
from bench.runner import PRODUCT, Cache
from lkis_stream.detection.engine.adaptive import evidence
from lkis_stream.detection.engine.adaptive.signals import SIGNALS
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.model import Model
from lkis_stream.koopman.network import Network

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
        for name, part in ablated(model, run, np.full(len(run), np.nan)) if ablate else ():
            result = part.detect(run, horizon=0)
            outputs[-1] |= {f"{WITHOUT}{name}": result.score, f"alarm {WITHOUT}{name}": result.alarm}
    return outputs


def inputs_of(*families: str) -> list[int]:
    """The judge's inputs that come from the signals of these families."""
    signals = [s for s, signal in enumerate(SIGNALS) if signal.family in families]
    return [index for index, source in enumerate(evidence.SOURCES) if source in signals]


def _usual_evidence(model: Model, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    engine, rows = Engine(model, 0, with_evidence=True), np.arange(len(values))
    engine.step(np.full(len(rows), engine.add()), times, values.reshape(len(rows), -1), rows)
    asked = engine.evidence[~np.isnan(engine.evidence[:, 0])]
    return np.median(asked, axis=0) if len(asked) else np.zeros(evidence.INPUTS)


def ablated(model: Model, values: np.ndarray, times: np.ndarray) -> Iterator[tuple[str, Model]]:
    """The model with each family's evidence held at its median in turn, with no new fit, and without new normals."""
    adaptation = model.adaptation
    if adaptation is None:
        return
    (first, *later), usual = adaptation.judge.layers, _usual_evidence(model, values, times)
    for family in dict.fromkeys(signal.family for signal in SIGNALS):
        inputs, weight = inputs_of(family), first.weight.copy()
        weight[inputs] = 0
        layer = replace(first, weight=weight, bias=first.bias + usual[inputs] @ first.weight[inputs])
        yield family, replace(model, adaptation=replace(adaptation, judge=Network((layer, *later))))
    policy = adaptation.policy._replace(accept_rows=np.inf)
    yield "new normals", replace(model, adaptation=replace(adaptation, policy=policy))


def _baseline(
    name: str, options: dict[str, Any], training: np.ndarray, runs: list[np.ndarray]
) -> list[dict[str, np.ndarray]]:
    score = DETECTORS[name].fit(training, **options)
    return [{"score": score(run)} for run in runs]
