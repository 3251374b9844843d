"""Learns the default preset's observables, and the readouts that forecast from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lkis_stream.arrays import Floats, Ints
from lkis_stream.koopman.dmd import dmd
from lkis_stream.koopman.dynamics import Dynamics, with_linear_path
from lkis_stream.koopman.network import Layer, Network
from lkis_stream.training.fitting.descent import descend
from lkis_stream.training.fitting.losses import rss
from lkis_stream.training.fitting.networks import freeze, perceptron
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
MAX_HELD_OUT = 2_000
TRAINED_LEADS = np.array([1, 2, 4, 8, 16, 32])
SMALLEST_ERROR = 1e-3
TAIL = 4.0  # degrees of freedom of Student's t: a few wild rows cannot steer the fit
MAX_LOG_SPREAD = 4.0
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


def _linear_errors(examples: Examples, fit: Ints) -> Floats:
    """What the linear path leaves unexplained at the trained leads, in units of its usual size."""
    errors = examples.future[:, TRAINED_LEADS[examples.future.shape[1] >= TRAINED_LEADS] - 1]
    errors = errors - predict(examples.now, own_past(examples.now[fit], errors[fit]))
    errors = errors.reshape(len(errors), -1)
    errors = errors - predict(examples.now, ridge(examples.now[fit], errors[fit]))
    return errors / np.maximum(errors[fit].std(axis=0), SMALLEST_ERROR)


def learn(
    examples: Examples,
    fit: Ints,
    held_out: Ints,
    options: TrainOptions,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> Learned:
    """Train observables that evolve linearly and that explain what the linear path cannot."""

    def tensor(values: Floats) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=options.device)

    embedder, gains = _embedder(examples.now[fit], options.embedding or EMBEDDING)
    now, following = tensor(embedder(examples.now) * gains), tensor(embedder(examples.next) * gains)
    targets = tensor(_linear_errors(examples, fit))
    channels, outputs = examples.future.shape[2], targets.shape[1]
    lead_weights = tensor(np.where(np.arange(outputs) < channels, 1.0, 0.4))
    network = perceptron(len(gains), options.hidden or HIDDEN, options.observables or OBSERVABLES, 2 * outputs)
    network.to(options.device)
    g, head = torch.nn.Sequential(*list(network)[:-1]), network[-1]
    for parameter in head.parameters():
        torch.nn.init.zeros_(parameter)

    def forecast_loss(learned: Tensor, rows: Ints) -> Tensor:
        mean, log_spread = head(learned).chunk(2, dim=1)
        log_spread = log_spread.clamp(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)
        error = (targets[rows] - mean) * torch.exp(-log_spread)
        loss: Tensor = ((log_spread + (TAIL + 1) / 2 * torch.log1p(error.square() / TAIL)) * lead_weights).mean()
        return loss

    def loss(rows: Ints) -> Tensor:
        before, after = g(torch.cat([now[rows], following[rows]])).chunk(2)
        observables = torch.cat([now[rows], before, torch.ones_like(before[:, :1])], dim=1)
        invariance = rss(observables, after, ridge=1e-4) / (after.var(dim=0).sum() + 1e-9)
        total = invariance + (options.alpha or ALPHA) * forecast_loss(before, rows)
        return total + options.l1 * next(network.parameters()).abs().sum() if options.l1 else total

    batch_size = options.batch_size or BATCH_SIZE
    steps = (options.epochs or EPOCHS) * max(1, len(fit) // batch_size)
    held_out = np.sort(random.permutation(held_out)[:MAX_HELD_OUT])
    descend(
        network,
        loss,
        lambda: forecast_loss(g(now[held_out]), held_out),
        fit,
        steps=steps if options.epochs else int(np.clip(steps, MIN_STEPS, MAX_STEPS)),
        batch_size=batch_size,
        learning_rate=options.learning_rate or LEARNING_RATE,
        random=random,
        progress=progress,
    )
    first, *hidden, last = freeze(network).layers
    first = Layer(first.weight * gains[:, None], first.bias, first.slope)
    spread = np.vstack([last.weight, last.bias])[:, outputs : outputs + channels]
    return Learned(Network((embedder, first, *hidden)), spread)


def assemble(learned: Learned, examples: Examples) -> Dynamics:
    """DMD of the observables, and a least-squares readout for each lead.

    A readout per lead estimates the Koopman operator's power directly, so errors do not compound.
    """
    observables = with_linear_path(examples.now, learned.network)
    count, steps, channels = examples.future.shape
    linear = examples.now.shape[1]
    log_spread = observables[:, linear:] @ learned.spread
    log_spread -= np.median(log_spread, axis=0)

    own = own_past(examples.now, examples.future)
    errors = (examples.future - predict(examples.now, own)).reshape(count, -1)
    inputs = observables[:, :-1]
    solution = ridge(inputs, errors, caution=CAUTION)
    # The next row is fitted again with calm rows counting for more: that is where small faults show.
    weights = np.exp(-np.clip(log_spread, -MAX_LOG_SPREAD, MAX_LOG_SPREAD).mean(axis=1))
    solution[:, :channels] = ridge(inputs, errors[:, :channels], weights, caution=CAUTION)
    leads = solution.reshape(-1, steps, channels)
    leads[:linear] += own[:-1]
    leads[-1] += own[-1]
    return Dynamics(
        delay=int(examples.bins[-1, 1]),
        network=learned.network,
        spectrum=dmd(observables, with_linear_path(examples.next, learned.network)),
        leads=np.ascontiguousarray(leads.transpose(1, 0, 2)),
        reconstruct=Network(()),
        bins=examples.bins,
    )
