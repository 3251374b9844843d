"""How the size of each channel's forecast errors depends on its level and on the hour."""

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import NOISE_POINTS
from lkis_stream.preparation.local_time import HOUR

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


def fit_noise(errors: Floats, forecasts: Floats, local: Floats, facts: np.ndarray) -> Floats:
    """Fill in the facts' noise from one-step errors (T, r), their forecasts and times. Returns each error's factor."""
    hours, factors = np.nan_to_num(local // HOUR % 24, nan=-1).astype(np.int64), np.ones_like(errors)
    count = int(np.clip(len(errors) // _FEWEST_IN_GROUP, 1, _LEVEL_GROUPS))
    for c, own in enumerate(facts):
        sizes, levels, least = np.abs(errors[:, c]), forecasts[:, c], max(0.5 * own["resolution"], 1e-6)
        edges = np.quantile(levels, np.arange(1, count) / count)
        present, groups = np.unique(np.searchsorted(edges, levels), return_inverse=True)
        middles = [np.median(levels[groups == group]) for group in range(len(present))]
        grid = np.linspace(own["lowest"], own["highest"] + 1e-12, NOISE_POINTS)
        own["noise_by_level"] = np.interp(grid, middles, _factors(sizes, groups, len(present), least))
        factors[:, c], own["noise_by_hour"] = np.interp(levels, grid, own["noise_by_level"]), 1
        if len(np.unique(hours)) >= 24:
            own["noise_by_hour"] = _factors(sizes / factors[:, c], hours, 24, least)
            factors[hours >= 0, c] *= own["noise_by_hour"][hours[hours >= 0]]
    return factors
