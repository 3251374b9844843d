"""How the size of each channel's forecast errors depends on its level and on the hour."""

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import HIGHEST, LOWEST, RESOLUTION, Noise
from lkis_stream.preparation.local_time import HOUR

POINTS = 64
_LEVEL_GROUPS, _FEWEST_IN_GROUP = 10, 40
_QUIETEST = 0.02


def _factors(sizes: Floats, groups: Ints, count: int, least: float) -> Floats:
    """Each group's large errors over everyone's, drawn to 1 by as much as chance would explain."""
    usual, factors = max(float(np.quantile(sizes, 0.85)), least), np.ones(count)
    for group in range(count):
        if len(own := sizes[groups == group]) >= _FEWEST_IN_GROUP // 4:
            apart, chance = np.log(max(np.quantile(own, 0.85), least, _QUIETEST * usual) / usual), 2 / np.sqrt(len(own))
            factors[group] = np.exp(apart * max(1 - (chance / max(abs(apart), 1e-9)) ** 2, 0))
    return factors


def fit_noise(errors: Floats, forecasts: Floats, local: Floats, facts: Floats) -> tuple[Noise, Floats]:
    """From one-step errors (T, r) with their forecasts and times. Also returns the factor that each of them gets."""
    channels, hours = errors.shape[1], np.nan_to_num(local // HOUR % 24, nan=-1).astype(np.int64)
    by_level, by_hour, factors = np.ones((POINTS, channels)), np.ones((24, channels)), np.ones_like(errors)
    count = int(np.clip(len(errors) // _FEWEST_IN_GROUP, 1, _LEVEL_GROUPS))
    for c in range(channels):
        sizes, levels, least = np.abs(errors[:, c]), forecasts[:, c], max(0.5 * facts[RESOLUTION, c], 1e-6)
        edges = np.quantile(levels, np.arange(1, count) / count)
        present, groups = np.unique(np.searchsorted(edges, levels), return_inverse=True)
        middles = [np.median(levels[groups == group]) for group in range(len(present))]
        grid = np.linspace(facts[LOWEST, c], facts[HIGHEST, c] + 1e-12, POINTS)
        by_level[:, c] = np.interp(grid, middles, _factors(sizes, groups, len(present), least))
        factors[:, c] = np.interp(levels, grid, by_level[:, c])
        if len(np.unique(hours)) >= 24:
            by_hour[:, c] = _factors(sizes / factors[:, c], hours, 24, least)
            factors[hours >= 0, c] *= by_hour[hours[hours >= 0], c]
    return Noise(by_level, by_hour), factors
