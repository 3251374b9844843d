"""LKIS-DMD as published (Takeishi, Kawahara and Yairi, 2017)."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.errors import ConfigError, DataError, LkisError

try:
    import torch
    from torch import Tensor, nn
except ImportError:
    raise LkisError(
        "the paper preset and other devices than cpu need PyTorch: install lkis-stream with its `train` extra"
    ) from None

from lkis_stream.koopman.dmd import dmd
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.windows import window_ends
from lkis_stream.training.data.split import Split, thin
from lkis_stream.training.fitting.descent import descend
from lkis_stream.training.fitting.losses import rss
from lkis_stream.training.fitting.networks import TorchTrainee, freeze, perceptron
from lkis_stream.training.options import TrainOptions

DELAY = 10
OBSERVABLES = 10
ALPHA = 0.01
BATCH_SIZE = 250
LEARNING_RATE = 3e-3
STEPS = 2_000
PATIENCE = 10
HOLDOUT = 0.2
MIN_PAIRS = 40
MIN_HELD_OUT_PAIRS, MAX_CHECKED_PAIRS = 100, 2_000
MAX_DMD_PAIRS = 50_000
KINK_SPREAD = 1.5  # in standard deviations of a hidden unit's input
OUTPUT_GAIN = 0.1


class Lkis(nn.Module):
    """The linear delay embedder, the observable g and the reconstructor h."""

    def __init__(self, channels: int, delay: int, options: TrainOptions) -> None:
        super().__init__()
        size = options.observables or OBSERVABLES
        embedding = options.embedding or delay * channels
        plain = delay == 1 and embedding == channels
        self.embedder = nn.Identity() if plain else nn.Linear(delay * channels, embedding, bias=False)
        self.g = perceptron(embedding, options.hidden or math.ceil((embedding + size) / 2), size)
        self.h = perceptron(size, options.hidden or math.ceil((size + channels) / 2), channels)
        self._start_linear()

    def _start_linear(self) -> None:
        """Begin as Hankel DMD with a constant, and let training bend g.

        The loss falls as g shrinks, so it does little to undo the arbitrary bends of a random start. Batch norm would
        put every kink at the mean, hence the spread; a small g keeps the RSS from crushing its rank in the first steps.
        """
        for network in (self.g, self.h):
            nn.init.uniform_(network.get_parameter("1.bias"), -KINK_SPREAD, KINK_SPREAD)  # batch norm
            nn.init.ones_(network.get_parameter("2.weight"))  # PReLU slope
        with torch.no_grad():
            for parameter in self.g[-1].parameters():
                parameter.mul_(OUTPUT_GAIN)

    def forward(self, windows: Tensor) -> Tensor:
        observables: Tensor = self.g(self.embedder(windows))
        return observables


@dataclass
class _Restart:
    """One fit from fresh weights."""

    split: Split
    delay: int
    options: TrainOptions
    random: np.random.Generator

    def __post_init__(self) -> None:
        self.network = Lkis(self.split.channels, self.delay, self.options).to(self.options.device)
        self.fit, held_out = self.split.pairs(self.delay)
        # A tail of a few pairs is explained by any g, so then the whole history must judge.
        checked = held_out if len(held_out) >= MIN_HELD_OUT_PAIRS else np.concatenate([self.fit, held_out])
        self.checked = thin(checked, MAX_CHECKED_PAIRS)

    def _tensor(self, values: Floats) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.options.device)

    def _observe(self, ends: Ints) -> Tensor:
        observables: Tensor = self.network(self._tensor(self.split.windows(ends, self.delay)))
        return observables

    def _reconstruction(self, observables: Tensor, ends: Ints) -> Tensor:
        error: Tensor = self.network.h(observables) - self._tensor(self.split.rows[ends])
        return error.square().sum() / len(ends)

    def _joint_loss(self, ends: Ints) -> Tensor:
        # One pass for both sides of the pairs, so that batch norm treats them alike.
        both = np.concatenate([ends, ends + 1])
        observables = self._observe(both)
        before, after = observables.chunk(2)
        loss = rss(before, after) + (self.options.alpha or ALPHA) * self._reconstruction(observables, both)
        if self.options.l1:
            loss = loss + self.options.l1 * sum(weight.abs().sum() for weight in self.network.embedder.parameters())
        return loss

    def _reconstructor_loss(self, ends: Ints) -> Tensor:
        with torch.no_grad():
            observables = self._observe(ends)
        return self._reconstruction(observables, ends)

    def _descend(self, part: nn.Module, loss: Callable[[Ints], Tensor], share: float, progress: Callable) -> None:
        batch_size = self.options.batch_size or BATCH_SIZE
        epochs = self.options.epochs
        steps = epochs * max(1, len(self.fit) // batch_size) if epochs else STEPS
        descend(
            TorchTrainee(part, loss, self.checked),
            self.fit,
            steps=math.ceil(steps * share),
            patience=PATIENCE,
            batch_size=batch_size,
            learning_rate=self.options.learning_rate or LEARNING_RATE,
            random=self.random,
            progress=progress,
        )

    def learn_observables(self, progress: Callable[[float], None]) -> None:
        self._descend(self.network, self._joint_loss, 1.0, progress)

    def refine_reconstructor(self, progress: Callable[[float], None]) -> None:
        self._descend(self.network.h, self._reconstructor_loss, 0.5, progress)

    def dynamics(self) -> Dynamics:
        observe = freeze([self.network.embedder, *self.network.g])
        ends = thin(self.fit, MAX_DMD_PAIRS)
        spectrum = dmd(*(observe(self.split.windows(side, self.delay)) for side in (ends, ends + 1)))
        return Dynamics(self.delay, observe, spectrum, spectrum.propagator(1)[None], freeze(self.network.h))

    def forecast_error(self) -> float:
        """One step ahead, in the measurements. Unlike the loss, it does not depend on the arbitrary scale of g."""
        predicted = self.dynamics().forecast(self.split.windows(self.checked, self.delay), 1)[:, 0]
        return float(np.mean((predicted - self.split.rows[self.checked + 1]) ** 2))


def check(lengths: list[int], options: TrainOptions) -> None:
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError(f"device {options.device!r} cannot be used: {str(error).splitlines()[0][:200]}") from None
    delay, needed = options.delay or DELAY, max(MIN_PAIRS, 2 * (options.observables or OBSERVABLES))
    if options.preset == "paper" and len(window_ends(lengths, delay)) < needed:
        raise DataError(
            f"too little history: {sum(lengths)} usable rows; training needs at least {needed} beyond the first "
            f"{delay} of each episode, so {needed + delay} in one piece"
        )


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seeded and on one thread, which is also the fastest for networks this small. The caller's settings return."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def fit(split: Split, delay: int, options: TrainOptions, progress: Callable[[float], None]) -> Dynamics:
    """Both stages. Of several restarts, the one that forecasts best goes on to the second."""
    random = np.random.default_rng(options.seed)
    count = options.restarts or 1

    def stage(index: int) -> Callable[[float], None]:
        return lambda done: progress((index + done) / (count + 1))

    with _repeatable(options.seed):
        restarts = [_Restart(split, delay, options, random) for _ in range(count)]
        for index, restart in enumerate(restarts):
            restart.learn_observables(stage(index))
        best = min(restarts, key=_Restart.forecast_error)
        best.refine_reconstructor(stage(count))
        return best.dynamics()
