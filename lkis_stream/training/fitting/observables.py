"""Learns the default preset's observables, and the readouts that forecast from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.koopman.dmd import RANK_TOLERANCE, dmd
from lkis_stream.koopman.dynamics import Dynamics, with_linear_path
from lkis_stream.koopman.network import Layer, Network
from lkis_stream.training.fitting.descent import descend
from lkis_stream.training.fitting.objective import MAX_LOG_SPREAD, Objective
from lkis_stream.training.fitting.perceptron import Perceptron
from lkis_stream.training.fitting.ridge import own_past, predict, ridge
from lkis_stream.training.options import TrainOptions

EMBEDDING = 32
HIDDEN = 64
OBSERVABLES = 31
ALPHA = 100.0
BATCH_SIZE = 256
LEARNING_RATE = 1e-2
EPOCHS = 100
MIN_STEPS, MAX_STEPS = 240, 2500
PATIENCE = 6
MAX_HELD_OUT = 2_000
TRAINED_LEADS = np.array([1, 2, 4, 8, 16, 32])
SMALLEST_ERROR = 1e-3
CAUTION = 0.03  # other channels and learned observables enter a forecast only where they clearly help


@dataclass(frozen=True)
class Examples:
    """Pooled windows in time order, each with the window one step on and the rows that follow it."""

    bins: Ints
    now: Floats  # (N, p)
    next: Floats  # (N, p)
    future: Floats  # (N, steps, r)

    def __getitem__(self, rows: Ints) -> "Examples":
        return Examples(self.bins, self.now[rows], self.next[rows], self.future[rows])

    @cached_property
    def own(self) -> Floats:
        return own_past(self.now, self.future)


@dataclass(frozen=True)
class Learned:
    network: Network  # pooled window to learned observables
    spread: Floats  # (learned + 1, r): to the log of the next error's size


def _embedder(pooled: Floats, size: int) -> tuple[Layer, Floats]:
    """Principal components, clipped to the range of the history, and the gains that half whiten them.

    Outside that range the network holds still and the linear path extrapolates.
    """
    energy, axes = np.linalg.eigh(np.atleast_2d(np.cov(pooled.T)))
    energy, axes = np.maximum(energy[::-1][:size], 0), axes[:, ::-1][:, :size]
    components = pooled @ axes
    low, high = components.min(axis=0), components.max(axis=0)
    half_range = (high - low) / 2 + 1e-4
    gains = half_range / (energy + 1e-4 * energy[0] + 1e-12) ** 0.25
    layer = Layer(axes / half_range, -(high + low) / 2 / half_range, np.ones(len(energy)), limit=1.0)
    # A history that never moves has nothing to magnify.
    return layer, (energy[0] > 1e-12) * gains / (np.sqrt(np.mean((layer(pooled) * gains) ** 2)) + 1e-9)


def _linear_errors(examples: Examples, fit: Ints, own: Floats) -> Floats:
    """What the linear path leaves unexplained at the trained leads, in units of its usual size."""
    leads = TRAINED_LEADS[examples.future.shape[1] >= TRAINED_LEADS] - 1
    errors = (examples.future[:, leads] - predict(examples.now, own[:, leads])).reshape(len(examples.now), -1)
    errors -= predict(examples.now, ridge(examples.now[fit], errors[fit]))
    return errors / np.maximum(errors[fit].std(axis=0), SMALLEST_ERROR)


def learn(
    examples: Examples,
    fit: Ints,
    held_out: Ints,
    own: Floats,
    options: TrainOptions,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> Learned:
    """Train observables that evolve linearly and that explain what the linear path cannot.

    `own` forecasts each channel from its own past, and was fitted to the rows `fit`.
    """

    def single(values: Floats) -> Singles:
        return np.ascontiguousarray(values, np.float32)

    embedder, gains = _embedder(examples.now[fit], options.embedding or EMBEDDING)
    targets = single(_linear_errors(examples, fit, own))
    channels, outputs = examples.future.shape[2], targets.shape[1]
    network = Perceptron(len(gains), options.hidden or HIDDEN, options.observables or OBSERVABLES, 2 * outputs, random)
    objective = Objective(
        network,
        now=single(embedder(examples.now) * gains),
        following=single(embedder(examples.next) * gains),
        targets=targets,
        weights=single(np.where(np.arange(outputs) < channels, 1.0, 0.4)[:, None]),
        held_out=np.sort(random.permutation(held_out)[:MAX_HELD_OUT]),
        alpha=options.alpha or ALPHA,
        l1=options.l1,
    )
    batch_size = options.batch_size or BATCH_SIZE
    steps = (options.epochs or EPOCHS) * max(1, len(fit) // batch_size)
    descend(
        objective,
        fit,
        steps=steps if options.epochs else int(np.clip(steps, MIN_STEPS, MAX_STEPS)),
        patience=PATIENCE,
        batch_size=batch_size,
        learning_rate=options.learning_rate or LEARNING_RATE,
        random=random,
        progress=progress,
    )
    first, second, last = network.frozen()
    first = Layer(first.weight * gains[:, None], first.bias, first.slope)
    spread = np.vstack([last.weight, last.bias])[:, outputs : outputs + channels]
    return Learned(Network((embedder, first, second)), spread)


def fit_readouts(learned: Learned, examples: Examples) -> Floats:
    """(steps, n, r): a least-squares readout of the observables for each lead.

    A readout per lead estimates the Koopman operator's power directly, so errors do not compound.
    """
    observables = with_linear_path(examples.now, learned.network)
    count, steps, channels = examples.future.shape
    linear = examples.now.shape[1]
    log_spread = observables[:, linear:] @ learned.spread
    log_spread -= np.median(log_spread, axis=0)

    own = examples.own
    errors = predict(examples.now, own)
    errors = np.subtract(examples.future, errors, out=errors).reshape(count, -1)
    inputs = observables[:, :-1]
    solution = ridge(inputs, errors, caution=CAUTION)
    # The next row is fitted again with calm rows counting for more: that is where small faults show.
    weights = np.exp(-np.clip(log_spread, -MAX_LOG_SPREAD, MAX_LOG_SPREAD).mean(axis=1))
    solution[:, :channels] = ridge(inputs, errors[:, :channels], weights, caution=CAUTION)
    leads = solution.reshape(-1, steps, channels)
    leads[:linear] += own[:-1]
    leads[-1] += own[-1]
    return np.ascontiguousarray(leads.transpose(1, 0, 2))


def _condensed(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """At most as many pairs as there are observables, with the same least-squares map: far less to decompose."""
    energy, axes = np.linalg.eigh(before.T @ before)
    kept = energy > RANK_TOLERANCE**2 * energy[-1]
    singular, axes = np.sqrt(energy[kept])[:, None], axes[:, kept].T
    return singular * axes, axes @ (before.T @ after) / singular


def assemble(learned: Learned, readouts: Floats, examples: Examples) -> Dynamics:
    return Dynamics(
        delay=int(examples.bins[-1, 1]),
        network=learned.network,
        spectrum=dmd(*_condensed(*(with_linear_path(side, learned.network) for side in (examples.now, examples.next)))),
        leads=readouts,
        reconstruct=Network(()),
        bins=examples.bins,
    )
