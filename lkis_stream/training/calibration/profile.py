"""Describes normal behaviour from the rows that a model was fitted to."""

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.distances import squeeze
from lkis_stream.detection.profile import FAST_SIZE, STATE_SIZE, NormalProfile
from lkis_stream.kernels.jit import kernel
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.training.data.split import Fold, Split, thin
from lkis_stream.training.fitting.lags import LONGEST

MAX_WINDOWS = 8_000
STEPS = 32
SMALLEST_NOISE = 1e-3
RARE = 4.0  # a channel's largest recurring errors are never squeezed below this
DRIFT_ALLOWANCE = 8.0
MOST_STATES, FEWEST_STATES = 4_096, 256  # with many channels no memory covers the space, and samples cost more


def least_noise(resolution: Floats) -> Floats:
    return np.maximum(0.3 * resolution, SMALLEST_NOISE)


def _precision(covariance: Floats, least_variance: float) -> Floats:
    """The inverse, with each channel given a little variance of its own so that copies of a channel do no harm."""
    variance = np.diag(covariance)
    return np.linalg.inv(covariance + np.diag(np.maximum(1e-3 * variance, least_variance - variance)))


def _extreme(sizes: Floats) -> Floats:
    """For each channel, the error that comes several times, and once in a thousand rows."""
    return np.sort(sizes, axis=0)[-min(len(sizes), max(4, len(sizes) // 1000))]


@kernel
def _squeeze_all(errors: Floats, limits: Floats) -> None:
    for row in range(len(errors)):
        for c in range(errors.shape[1]):
            errors[row, c] = np.sign(errors[row, c]) * squeeze(abs(errors[row, c]), limits[c, 0], limits[c, 1])


def _drift(rows: Floats) -> Floats:
    """Covariance to allow on top of what was seen: a history whose thirds differ has not shown its whole range.

    The allowance lies along the moves that were seen, and on what each channel moved apart from the others.
    """
    thirds = np.array([third.mean(axis=0) for third in np.array_split(rows - rows.mean(axis=0), 3)])
    precision = _precision(np.atleast_2d(np.cov(rows.T)), SMALLEST_NOISE**2)
    apart = thirds @ precision / np.diag(precision)
    return np.asarray(DRIFT_ALLOWANCE * (thirds.T @ thirds / 3 + np.diag(apart.var(axis=0))))


def _principal(observables: Floats, readout: Floats, size: int) -> tuple[Floats, Floats]:
    """The `size` principal axes of observables·readout, as a readout themselves, and their variances."""
    variance, axes = np.linalg.eigh(np.atleast_2d(np.cov((observables @ readout).T)))
    spare = (0, max(0, size - len(variance)))
    return np.pad(readout @ axes[:, ::-1][:, :size], ((0, 0), spare)), np.pad(variance[::-1][:size].clip(0), spare)


def _fast_modes(dynamics: Dynamics, observables: Floats) -> Floats:
    left = dynamics.spectrum.left[:, : FAST_SIZE // 2]
    readout = np.hstack([left.real, left.imag])
    readout, variance = _principal(
        observables, readout / np.maximum((observables @ readout).std(axis=0), 1e-3), FAST_SIZE
    )
    readout /= np.sqrt(variance + 1e-3 * max(variance[0], 1))
    if len(dynamics.bins):
        readout[-1] -= (observables @ readout).mean(axis=0)  # the last observable is the constant
    return readout


def _embedding(dynamics: Dynamics, observables: Floats, channel_weights: Floats) -> Floats:
    """The shape of the window, with its level taken out and the recent rows counting most."""
    readout = np.eye(observables.shape[1])
    if len(dynamics.bins):
        starts, stops = dynamics.bins.T
        widths = (stops - starts) * (dynamics.delay - starts <= LONGEST)
        shape = (np.eye(len(widths)) - (widths / widths.sum())[:, None]) * widths**0.15
        pooled = np.kron(shape, np.diag(channel_weights))
        readout = readout[:, : len(pooled)] @ pooled
    readout, variance = _principal(observables, readout, STATE_SIZE)
    return readout / np.sqrt(max(variance.sum(), 1e-2))


def _remember(states: Floats, most: int) -> Floats:
    """Half at random, for the common states. Then always the one farthest from those kept, for the rare ones."""
    if len(states) <= most:
        return states
    states = states[np.random.default_rng(0).permutation(len(states))]
    # Each column of `rest` gives its squared distance from a state in one product with that state's row of `probes`.
    lengths, ones = np.sum(states**2, axis=1), np.ones(len(states))
    probes = np.column_stack([-2 * states, lengths, ones]).astype(np.float32)
    first = most // 2
    rest = np.column_stack([states, ones, lengths])[first:].T.astype(np.float32, order="C")
    distance = np.min([(block @ rest).min(axis=0) for block in np.array_split(probes[:first], 32)], axis=0)
    kept = list(range(first))
    while len(kept) < most:
        kept.append(first + int(distance.argmax()))
        np.minimum(distance, probes[kept[-1]] @ rest, out=distance)
    return states[kept]


def _sensitivity(dynamics: Dynamics, windows: Floats, noise: Floats) -> Floats:
    """Found by nudging each channel's past, with an offset and with jitter."""
    random, channels = np.random.default_rng(0), len(noise)
    readout = dynamics.forecast_matrix(1)
    undisturbed, rows = dynamics.rows_from(dynamics.observe(windows) @ readout), []
    for channel, size in enumerate(noise):
        nudged = windows.copy()
        nudged[:, channel::channels] += size * (1 + random.standard_normal((len(windows), dynamics.delay)))
        moved = dynamics.rows_from(dynamics.observe(nudged) @ readout) - undisturbed
        rows.append(np.sqrt(np.mean(moved**2, axis=0))[0] / size)
    return np.array(rows)


def _forecast_errors(split: Split, dynamics: Dynamics, ends: Ints, observables: Floats) -> tuple[Floats, Floats]:
    """The one-step errors, and the root mean square error at each step."""
    next_errors = split.rows[ends + 1] - dynamics.rows_from(observables @ dynamics.forecast_matrix(1))[:, 0]
    some = thin(np.arange(len(ends)), MAX_WINDOWS // 8)
    errors = split.futures(ends[some], STEPS) - dynamics.rows_from(observables[some] @ dynamics.forecast_matrix(STEPS))
    sizes = np.sqrt(np.nansum(errors**2, axis=0) / np.maximum(np.isfinite(errors).sum(axis=0), 1))
    sizes[0] = np.sqrt(np.mean(next_errors**2, axis=0))
    return next_errors, np.maximum.accumulate(sizes)


def describe(split: Split, fold: Fold, slack: Floats, one_way: Bools, resolution: Floats) -> NormalProfile:
    dynamics, ends = fold.dynamics, thin(fold.fitted, MAX_WINDOWS)
    windows, rows = split.windows(ends, dynamics.delay), split.windows(ends, 1)
    observables = dynamics.observe(windows)
    errors, forecast_error = _forecast_errors(split, dynamics, ends, observables)
    forecast_error = np.maximum(forecast_error, least_noise(resolution))

    # Errors are squeezed only as far as it takes to put the channels on a par.
    noise = forecast_error[0]
    errors = errors / noise
    extreme = _extreme(np.abs(errors))
    error_squeeze = np.column_stack(
        [extreme, np.full_like(extreme, max(np.quantile(extreme, 0.5, method="lower"), RARE))]
    )
    _squeeze_all(errors, error_squeeze)

    # A distance over the whole window cannot forgive one channel, so those with slack or one way stay out.
    strict, drift, covariance = (slack <= noise) & ~one_way, _drift(rows), np.atleast_2d(np.cov(rows.T))
    steadiness = 1 / (1 + np.diag(drift) / np.maximum(np.diag(covariance), SMALLEST_NOISE**2))
    embedding = _embedding(dynamics, observables, strict * steadiness / steadiness.max())
    return NormalProfile(
        forecast_error=forecast_error,
        error_squeeze=error_squeeze,
        error_precision=_precision(errors.T @ errors / len(errors), 0.5),
        level=rows.mean(axis=0),
        level_precision=_precision(covariance + drift, SMALLEST_NOISE**2),
        fast_modes=_fast_modes(dynamics, observables) * strict.all(),
        embedding=embedding,
        states=_remember(observables @ embedding, max(MOST_STATES // len(noise) ** 2, FEWEST_STATES)),
        longest_still=np.zeros_like(slack),
        sensitivity=_sensitivity(dynamics, windows[:: len(windows) // 100 + 1], noise),
        slack=slack,
    )
