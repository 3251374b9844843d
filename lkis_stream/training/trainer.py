"""From history to a calibrated model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lkis_stream.detection import timeline
from lkis_stream.detection.inputs import as_measurements
from lkis_stream.detection.model import Model
from lkis_stream.koopman.dmd import dmd
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.network import Network, linear
from lkis_stream.training import paper
from lkis_stream.training.options import parse_options
from lkis_stream.training.split import Split, thin


def train(
    y: Any,
    *,
    times: Any = None,
    channels: Sequence[str] | None = None,
    exclude: Any = None,
    progress: Callable[[str, float], None] | None = None,
    **options: Any,
) -> Model:
    chosen = parse_options(options)
    if not (isinstance(y, list) and np.ndim(y[0]) > 0):
        y, times, exclude = [y], [times], [exclude]
    parts = [as_measurements(e, t) for e, t in zip(y, times or [None] * len(y), strict=True)]
    episodes = []
    for part, known in zip(parts, exclude or [None] * len(y), strict=True):
        good = np.isfinite(part.values).all(axis=1) & (True if known is None else ~np.asarray(known, bool))
        cuts = np.flatnonzero(np.diff(good)) + 1
        episodes += [p for p, g in zip(np.split(part.values, cuts), np.split(good, cuts), strict=True) if g[0]]
    rows = np.concatenate(episodes)
    r = rows.shape[1]
    is_paper = chosen.preset == "paper"
    centre = np.zeros(r) if is_paper else rows.mean(axis=0)
    scale = (np.abs(rows).max(axis=0) if is_paper else rows.std(axis=0)) + 1e-12
    split = Split((rows - centre) / scale, [len(e) for e in episodes], chosen.holdout or paper.HOLDOUT)
    delay = chosen.delay or paper.DELAY
    fit, held = (thin(ends, 20_000) for ends in split.pairs(delay))
    torch.manual_seed(chosen.seed)
    torch.set_num_threads(1)
    if is_paper:
        dynamics = paper.fit(split, delay, chosen, lambda done: progress("fitting", done) if progress else None)
    else:
        n = delay * r
        observe = Network((linear(np.eye(n, n + 1), np.eye(n + 1)[-1]),))
        spectrum = dmd(observe(split.windows(fit, delay)), observe(split.windows(fit + 1, delay)))
        dynamics = Dynamics(delay, observe, spectrum, spectrum.propagator(1)[None, :, n - r : n], Network(()))
    predicted = dynamics.forecast(dynamics.observe(split.windows(held, delay)), dynamics.forecast_matrix(1))[:, 0]
    noise = (split.rows[held + 1] - predicted).std(axis=0) + 1e-6
    names = tuple(channels or parts[0].names or [f"y{c}" for c in range(r)])
    period = chosen.period or timeline.estimate_period([part.times for part in parts])
    signal = chosen.signal or ("phi" if is_paper else "fused")
    model = Model(names, period, chosen.preset, centre, scale, dynamics, noise, signal, 1e6)
    peak = max(np.nanmax(model.detect(e, 0).score, initial=1e-12) for e in episodes)
    return replace(model, threshold=float(1.2e6 * peak))
