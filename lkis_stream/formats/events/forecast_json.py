"""Writes forecasts as JSON straight from their array.

A forecast is most of a score event. Making a Python float of each number, only to print it, takes longer than
scoring the sample. Numbers get 12 significant digits, about as many as survive a change of batching.
"""

from collections.abc import Sequence
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints
from lkis_stream.kernels.jit import kernel

Text = NDArray[np.uint8]

_DIGITS = 12
_MAX_NUMBER_BYTES = _DIGITS + 10
_LOWEST_POWER = -290  # smaller numbers are written as zero
_POWERS = np.array([float(f"1e{power}") for power in range(-308, 309)])
_QUADS = np.frombuffer("".join(f"{number:04}" for number in range(10_000)).encode(), np.uint8)
_NULL = np.frombuffer(b"null", np.uint8)
_ZERO, _POINT, _MINUS, _EXPONENT, _COMMA, _END_LIST, _END_OBJECT = b"0.-e,]}"


def forecast_objects(channels: Sequence[str], forecast: Floats) -> list[bytes]:
    """`{"channel": [...], ...}` for each row of (n, horizon, channels), or `null` for a row of NaN."""
    labels, label_ends = _labels(tuple(channels))
    count, horizon, width = forecast.shape
    text = np.empty(count * (len(labels) + width * (horizon * _MAX_NUMBER_BYTES + 1) + len(_NULL)), np.uint8)
    ends = np.zeros(count + 1, np.int64)
    _write_rows(np.ascontiguousarray(forecast, np.float64), labels, label_ends, text, ends)
    written = text[: ends[-1]].tobytes()
    bounds = ends.tolist()
    return list(map(written.__getitem__, map(slice, bounds, bounds[1:])))


@lru_cache(maxsize=256)
def _labels(channels: tuple[str, ...]) -> tuple[Text, Ints]:
    """What precedes each channel's numbers, and where each such piece begins and ends."""
    pieces = [(b"," if index else b"{") + msgspec.json.encode(name) + b":[" for index, name in enumerate(channels)]
    return np.frombuffer(b"".join(pieces), np.uint8), np.cumsum([0, *map(len, pieces)])


@kernel
def _write_rows(forecast: Floats, labels: Text, label_ends: Ints, text: Text, ends: Ints) -> None:
    at = 0
    for row in range(len(forecast)):
        if np.isnan(forecast[row, 0, 0]):
            at = _write_null(text, at)
        else:
            for channel in range(forecast.shape[2]):
                for index in range(label_ends[channel], label_ends[channel + 1]):
                    text[at] = labels[index]
                    at += 1
                for step in range(forecast.shape[1]):
                    at = _write_number(forecast[row, step, channel], text, at)
                    text[at] = _COMMA
                    at += 1
                text[at - 1] = _END_LIST
            text[at] = _END_OBJECT
            at += 1
        ends[row + 1] = at


@kernel
def _write_null(text: Text, at: int) -> int:
    for index in range(4):
        text[at + index] = _NULL[index]
    return at + 4


@kernel
def _write_number(number: float, text: Text, at: int) -> int:
    size = abs(number)
    if not size < np.inf:
        return _write_null(text, at)
    text[at] = _MINUS
    at += number < 0
    power, digits = 0, 0
    if size >= _POWERS[308 + _LOWEST_POWER]:
        # The binary exponent times log10(2) gives the decimal one, or one less.
        power = ((int(np.float64(size).view(np.int64) >> 52) - 1023) * 78913) >> 18
        power += size >= _POWERS[309 + power]
        digits = int(size * _POWERS[308 + _DIGITS - 1 - power] + 0.5)
        if digits >= 10**_DIGITS:
            power, digits = power + 1, 10 ** (_DIGITS - 1)
    scientific = not -5 <= power < _DIGITS - 1
    whole = 1 if scientific else power + 1  # digits before the point
    if whole <= 0:
        for index in range(2 - whole):
            text[at + index] = _ZERO
        text[at + 1] = _POINT
        at = _write_digits(digits, text, at + 2 - whole)
    else:
        end = _write_digits(digits, text, at + 1)
        for index in range(at, at + whole):
            text[index] = text[index + 1]
        text[at + whole] = _POINT
        at = end
    while text[at - 1] == _ZERO and text[at - 2] != _POINT:
        at -= 1
    if scientific:
        text[at], text[at + 1] = _EXPONENT, _MINUS
        at += 1 + (power < 0)
        for index in range(1 if abs(power) > 99 else 2, 4):
            text[at] = _QUADS[4 * abs(power) + index]
            at += 1
    return at


@kernel
def _write_digits(digits: int, text: Text, at: int) -> int:
    # Unsigned, so that neither a division nor an index needs a test for negative numbers.
    rest, start, four = np.uint64(digits), np.uint64(at), np.uint64(4)
    for group in range(_DIGITS // 4 - 1, -1, -1):
        quad = rest % np.uint64(10_000)
        rest //= np.uint64(10_000)
        for index in range(4):
            text[start + np.uint64(4 * group + index)] = _QUADS[four * quad + np.uint64(index)]
    return at + _DIGITS
