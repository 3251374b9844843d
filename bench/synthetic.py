"""Seeded synthetic streams: three kinds of normal behaviour, and coupled channels with one faulty sensor."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter


def noisy_periodic(rows: int, seed: int) -> np.ndarray:
    angle = 2 * np.pi * np.arange(rows) / 47.3
    return np.sin(angle) + 0.4 * np.sin(2 * angle + 1) + 0.1 * np.random.default_rng(seed).standard_normal(rows)


def autoregressive(rows: int, seed: int) -> np.ndarray:
    return lfilter([1], [1, -1.2, 0.3], np.random.default_rng(seed).standard_normal(rows))


def heavy_tailed(rows: int, seed: int) -> np.ndarray:
    """AR(1) driven by Student's t with three degrees of freedom."""
    return lfilter([1], [1, -0.7], np.random.default_rng(seed).standard_t(3, rows))


NORMALS: dict[str, Callable[[int, int], np.ndarray]] = {
    "noisy periodic": noisy_periodic,
    "autoregressive": autoregressive,
    "heavy-tailed": heavy_tailed,
}
FAULTS = ("spike", "level shift", "drift", "stuck", "noise", "broken relation")
FAULT_ROWS = 100


def coupled_channels(rows: int, seed: int, channels: int = 8) -> np.ndarray:
    """Sensors in unlike units that all see one anharmonic cycle and one wandering load, plus 5% noise."""
    rng = np.random.default_rng(seed)
    phase = np.cumsum(2 * np.pi / 60 + 0.01 * rng.standard_normal(rows))
    load = lfilter([0.2], [1, -0.98], rng.standard_normal(rows))
    sources = np.column_stack([np.sin(phase), np.cos(phase), 0.5 * np.sin(2 * phase), 0.7 * load])
    mixed = sources @ rng.standard_normal((sources.shape[1], channels))
    mixed = mixed / mixed.std(axis=0) + 0.05 * rng.standard_normal((rows, channels))
    return (mixed + rng.uniform(-5, 5, channels)) * 10 ** rng.uniform(-1, 2, channels)


def with_fault(values: np.ndarray, fault: str, channel: int, start: int, seed: int) -> np.ndarray:
    """A copy in which one channel misbehaves from `start`: one row for a spike, otherwise FAULT_ROWS."""
    faulty = values.copy()
    span = faulty[start : start + FAULT_ROWS, channel]
    centre, spread = values[:, channel].mean(), values[:, channel].std()
    match fault:
        case "spike":
            span[0] += 4 * spread
        case "level shift":
            span += 1.5 * spread
        case "drift":
            span += np.linspace(0, 2 * spread, len(span))
        case "stuck":
            span[:] = span[0]
        case "noise":
            span += 0.5 * spread * np.random.default_rng(seed).standard_normal(len(span))
        case "broken relation":
            span[:] = 2 * centre - span
        case _:
            raise ValueError(f"unknown fault {fault!r}: choose from {', '.join(FAULTS)}")
    return faulty
