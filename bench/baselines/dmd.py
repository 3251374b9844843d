"""DMD with fixed observables: delays (Hankel DMD), a dictionary (extended DMD) or a kernel."""

from collections.abc import Callable

import numpy as np

from bench.baselines.windows import windows

Forecaster = Callable[[np.ndarray, int], np.ndarray]  # series (T,), horizon -> (T, horizon); [t, h-1] is row t + h
Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


def operator(episodes: list[np.ndarray], rank: int | None = None) -> np.ndarray:
    """The least-squares map from each row of observables to the next, through the leading `rank` POD modes."""
    before = np.concatenate([episode[:-1] for episode in episodes])
    after = np.concatenate([episode[1:] for episode in episodes])
    basis = np.linalg.svd(before, full_matrices=False).Vh[:rank].T
    return basis @ np.linalg.lstsq(before @ basis, after)[0]


def extended_eigenvalues(episodes: list[np.ndarray], dictionary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return np.linalg.eigvals(operator([dictionary(episode) for episode in episodes]))


def hankel_eigenvalues(episodes: list[np.ndarray], delay: int) -> np.ndarray:
    return extended_eigenvalues(episodes, lambda episode: windows(episode, delay))


def kernel_eigenvalues(series: np.ndarray, kernel: Kernel, count: int) -> np.ndarray:
    """DMD in a reproducing kernel Hilbert space (Kawahara, 2016), on at most `count` leading kernel POD modes."""
    before, after = series[:-1], series[1:]
    energies, modes = np.linalg.eigh(kernel(before, before))
    kept = np.flatnonzero(energies > 1e-13 * energies[-1])[-count:]
    whitened = modes[:, kept] / np.sqrt(energies[kept])
    return np.linalg.eigvals(whitened.T @ kernel(after, before) @ whitened)


def hankel_forecaster(training: np.ndarray, delay: int, rank: int | None = None) -> Forecaster:
    step = operator([windows(training[:, None], delay)], rank)

    def forecast(series: np.ndarray, horizon: int) -> np.ndarray:
        leads = np.column_stack([np.linalg.matrix_power(step, lead + 1)[:, -1] for lead in range(horizon)])
        return np.vstack([np.full((delay - 1, horizon), np.nan), windows(series[:, None], delay) @ leads])

    return forecast
