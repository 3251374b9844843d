"""Runs the real engine over a labelled series, and keeps the evidence that it gave the judge as examples.

An example is a stretch of rows, judged by its strongest: a fault needs only one row over the threshold, and a normal
stretch may have none.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bench.incidents import Alarms, runs
from bench.judge.corpus import Labelled
from lkis_stream.detection.engine.adaptive.alarms import CALM_ROWS
from lkis_stream.detection.engine.adaptive.evidence import INPUTS
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.koopman.network import Network

OPENS, HOLDS = range(2)
KEPT_ROWS = 4  # of an example: those that the judge of the round before found strongest
NORMAL_ROWS = 40  # of a normal example


class Examples(NamedTuple):
    evidence: np.ndarray  # (n, KEPT_ROWS, INPUTS)
    output: np.ndarray  # (n,) OPENS or HOLDS
    is_fault: np.ndarray
    weight: np.ndarray


def observe(series: Labelled, judge: Network, seed: int) -> tuple[Alarms, Examples]:
    model, rows = series.model, np.arange(len(series.times))
    engine = Engine(replace(model, adaptation=replace(model.adaptation, judge=judge)), 0, with_evidence=True)
    alarms = Alarms.of(engine.step(np.full(len(rows), engine.add()), series.times, series.values, rows))
    asked = np.flatnonzero(~np.isnan(engine.evidence[:, 0]))
    logits = np.full((len(rows), 2), -np.inf)
    logits[asked] = judge(engine.evidence[asked])

    was_open, opened = np.r_[False, alarms.alarm[:-1]], np.maximum.accumulate(np.where(alarms.opens, rows, 0))
    # A false incident is one mistake, however long it lasts.
    could_open = ~was_open | (series.must_not_open[opened] & (rows - opened < CALM_ROWS))
    # Later rows of a fault are stronger than they would have been with the gate open, so they do not count.
    fault = np.zeros(len(rows), np.int64)
    for first, last in runs(series.must_open):
        fault[first : last + 1] = first
    rng, found = np.random.default_rng(seed), []
    for output, is_fault, mask, keys in (
        (OPENS, True, series.must_open & (~was_open | (rows - opened < 2 * CALM_ROWS)), fault),
        (OPENS, False, series.must_not_open & could_open, rows // NORMAL_ROWS),
        (HOLDS, True, series.must_hold & was_open, rows // int(CALM_ROWS)),
        (HOLDS, False, series.must_not_open & was_open, rows // int(CALM_ROWS)),
    ):
        chosen = _strongest(asked[mask[asked]], keys, logits[:, output])
        top, weight = logits[chosen[:, 0], output], np.ones(len(chosen))
        if output == HOLDS:  # a long incident counts for more than a short one, but not in proportion
            _, which, counts = np.unique(opened[chosen[:, 0]], return_inverse=True, return_counts=True)
            weight = counts[which] ** -0.5
        elif not is_fault:  # few of the many easy ones stand for all
            chance = np.exp(top.clip(max=0) + 4).clip(0.1, 1)
            weight = (rng.random(len(chosen)) < chance) / chance
        evidence = engine.evidence[chosen[weight > 0]].astype(np.float16).reshape(-1, KEPT_ROWS, INPUTS)
        found.append((evidence, np.full(len(evidence), output), np.full(len(evidence), is_fault), weight[weight > 0]))
    return alarms, Examples(*map(np.concatenate, zip(*found, strict=True)))


def _strongest(rows: np.ndarray, keys: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """(groups, KEPT_ROWS) of the rows with one key, strongest first. A small group repeats its last."""
    rows = rows[np.lexsort((-logits[rows], keys[rows]))]
    _, starts, counts = np.unique(keys[rows], return_index=True, return_counts=True)
    return rows[starts[:, None] + np.minimum(np.arange(KEPT_ROWS), counts[:, None] - 1)]
