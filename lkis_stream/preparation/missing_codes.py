"""Finds the numbers that a logger writes in place of a value, such as -9999."""

import numpy as np

from lkis_stream.arrays import Floats

_NINES = [float("9" * digits + tail) for digits in range(3, 8) for tail in ("", ".9", ".99")]
CODES = np.array(
    [
        *_NINES,
        *(-code for code in _NINES),
        -99,
        -99.9,
        -99.99,
        -200,
        -999.25,
        -7999,
        -6999,
        -32767,
        -32768,
        32767,
        65535,
    ]
)
_SHORT_CODES = (99.0, 99.9, 99.99)  # a percentage may well reach these, so they need more evidence
_FEWEST_CELLS, _FEWEST_RUNS, _FEWEST_LEVELS = 3, 2, 10
_FAR = 5.0  # times the range of the channel's other values


def find_codes(values: Floats) -> Floats:
    """(codes, r): each code in the channels where it is plainly no measurement, and NaN in the others.

    It must recur, and lie far from all the rest. Found in one channel, it counts in all that stay far from it.
    """
    is_code, has_code, found = np.isin(values, CODES), np.zeros(len(values), bool), []
    for code in [*np.unique(values[is_code]), *(code for code in _SHORT_CODES if code in values)]:
        where = values == code
        others = [column[~codes] for column, codes in zip(values.T, (is_code | where).T, strict=True)]
        cells, runs = where.sum(axis=0), np.sum(np.diff(where.astype(np.int8), axis=0, prepend=0) > 0, axis=0)
        dwarfs = np.array([_dwarfs(code, own) for own in others])
        # A sensor that reports less often than the others fills the rows between its readings.
        fills = dwarfs & (2 * cells > len(values)) & (2 * runs > len(values) - cells)
        apart = np.array([_is_apart(code, own) for own in others]) | fills
        is_plain = apart & (cells >= _FEWEST_CELLS) & (runs >= _FEWEST_RUNS)
        if code in _SHORT_CODES:
            apart &= dwarfs
            is_plain &= fills | (dwarfs & (where[has_code].sum(axis=0) > 0.9 * cells))
        if is_plain.any():
            found.append(np.where(apart, code, np.nan))
            has_code |= (where & apart).any(axis=1)
    return np.array(found).reshape(-1, values.shape[1])


def _dwarfs(code: float, others: Floats) -> bool:
    others = others[np.isfinite(others)]
    return len(np.unique(others[:10_000])) >= _FEWEST_LEVELS and bool(abs(code) > 2 * np.abs(others).max())


def _is_apart(code: float, others: Floats) -> bool:
    others = others[np.isfinite(others)]
    if len(np.unique(others[:10_000])) < _FEWEST_LEVELS:
        return code < -1000 and bool(np.all(np.abs(others) < 100))  # a switch between two levels has no range to go by
    low, high = others.min(), others.max()
    return bool(code < 0 <= low or max(low - code, code - high) > _FAR * (high - low))
