"""A made-up host with any number of series, most of them dull."""

import numpy as np

from lkis_stream.arrays import Floats

START, PERIOD = 1_700_000_000.0, 15.0
KINDS = ("related", "noise", "walk", "counter", "rare", "flag", "constant", "constant", "zero", "zero")


def wide_host(series: int, rows: int, seed: int) -> tuple[list[str], Floats, Floats]:
    """Names, times and values. A name begins with its kind. Related series follow one cause in each eight."""
    rng, steps = np.random.default_rng(seed), np.arange(rows)
    columns, cause = [], np.zeros(rows)
    for number in range(series):
        level, noise = 10 ** rng.uniform(0, 6), rng.normal(size=rows)
        if number % (8 * len(KINDS)) == 0:
            cause = np.sin(steps / rng.uniform(4, 15) + rng.uniform(0, 6)) + 0.2 * rng.normal(size=rows)
        made = {
            "related": level * (1 + 0.2 * cause + 0.01 * noise),
            "noise": level * (1 + 0.02 * noise),
            "walk": level * (1 + 0.001 * noise.cumsum()),
            "counter": np.cumsum(level * (1 + 0.05 * noise)).round(),
            "rare": np.cumsum(noise > 2.9),
            "flag": 2.0 - (noise > 3),
            "constant": np.full(rows, round(level)),
            "zero": np.zeros(rows),
        }
        columns.append(made[KINDS[number % len(KINDS)]])
    names = [f"{KINDS[number % len(KINDS)]}_{number}" for number in range(series)]
    return names, START + PERIOD * steps, np.column_stack(columns).astype(float)
