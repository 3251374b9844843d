"""What the default preset's network is trained for: observables that evolve linearly, and that forecast."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv

from lkis_stream.arrays import Ints, Singles
from lkis_stream.training.fitting.perceptron import Optimiser, Perceptron, sums

TAIL = 4.0  # degrees of freedom of Student's t: a few wild rows cannot steer the fit
MAX_LOG_SPREAD = 4.0
RIDGE = 1e-4  # relative to the mean squared observable


def invariance_gradient(linear_path: Singles, before: Singles, after: Singles) -> tuple[Singles, Singles]:
    """By `before` and by `after`: that of `losses.rss` from [linear_path, before, 1], over the variance of `after`."""
    count = after.shape[1]
    observables = np.concatenate([linear_path, before, np.ones_like(before[:1])])
    gram = (observables @ observables.T).astype(np.float64)
    gram.flat[:: len(gram) + 1] += RIDGE * gram.trace() / len(gram)
    operator = dposv(gram, observables @ after.T)[1].astype(after.dtype)
    residual, centred = after - operator.T @ observables, after - sums(after) / count
    variance = np.vdot(centred, centred) / (count - 1) + 1e-9
    loss = np.vdot(residual, residual) / (count * variance)
    residual *= 2 / (count * variance)
    return -operator[len(linear_path) : -1] @ residual, residual - centred * (2 * loss / ((count - 1) * variance))


def _standardised(prediction: Singles, targets: Singles) -> tuple[Singles, Singles, Singles]:
    """A prediction is the targets' means, then the logs of their spreads."""
    log_spread = prediction[len(targets) :].clip(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)
    precision = np.exp(-log_spread)
    return (targets - prediction[: len(targets)]) * precision, log_spread, precision


def forecast_loss(prediction: Singles, targets: Singles, weights: Singles) -> float:
    error, log_spread, _ = _standardised(prediction, targets)
    return float(np.mean((log_spread + (TAIL + 1) / 2 * np.log1p(error * error / TAIL)) * weights))


def forecast_gradient(prediction: Singles, targets: Singles, weights: Singles) -> Singles:
    error, log_spread, precision = _standardised(prediction, targets)
    weights = weights / np.float32(targets.size)
    pull = error * (-(TAIL + 1) * weights) / (TAIL + error * error)
    return np.concatenate([pull * precision, (weights + pull * error) * (log_spread == prediction[len(targets) :])])


@dataclass
class Objective:
    """A `descent.Trainee`. The examples are rows here, which are quicker to gather."""

    network: Perceptron
    now: Singles
    following: Singles
    targets: Singles
    weights: Singles  # (targets, 1)
    held_out: Ints
    alpha: float
    l1: float

    def __post_init__(self) -> None:
        self._optimiser = Optimiser(self.network.parameters)
        self._test = self.now[self.held_out].astype(np.float64), self.targets[self.held_out].T.copy()

    def step(self, rows: Ints, learning_rate: float) -> None:
        network, count = self.network, len(rows)
        # One pass for both sides of the pairs, so that batch norm treats them alike.
        inputs = np.concatenate([self.now.take(rows, axis=0), self.following.take(rows, axis=0)]).T
        observables = network.observe(inputs)
        before, after = observables[:, :count], observables[:, count:]
        targets = self.targets.take(rows, axis=0).T.copy()
        by_prediction = forecast_gradient(network.predict(before), targets, self.alpha * self.weights)
        by_before, by_after = invariance_gradient(inputs[:, :count], before, after)
        by_before += network.back_through_head(before, by_prediction)
        network.back_through_hidden(np.concatenate([by_before, by_after], axis=1), self.l1)
        self._optimiser.descend(network.gradient, learning_rate)

    def held_out_loss(self) -> float:
        (first, second, _), (now, targets) = self.network.frozen(), self._test
        return forecast_loss(self.network.predict(second(first(now)).T.astype(np.float32)), targets, self.weights)

    def save(self) -> list[Singles]:
        return [part.copy() for part in self.network.state()]

    def restore(self, saved: list[Singles]) -> None:
        for part, values in zip(self.network.state(), saved, strict=True):
            part[:] = values
