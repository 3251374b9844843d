"""Writes forecasts as JSON straight from their array.

A forecast is most of a score event. Making a Python float of each number, only to print it, takes longer than
scoring the sample. A channel's numbers share their decimals, which give the largest the 7 digits that the model
computes. A channel far from zero, such as a counter, gets as many more as its movements need.
"""

from collections.abc import Sequence
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints
from lkis_stream.kernels.jit import kernel

Text = NDArray[np.uint8]

_DIGITS, _MOST_DIGITS = 7, 15
_DIGITS_OF_SCALE = 5  # the fewest that a channel's usual movements keep
_MAX_NUMBER_BYTES = _MOST_DIGITS + 10
_LOWEST_POWER = -290  # smaller numbers are written as zero
_PLAIN_FROM, _PLAIN_TO = -3, _MOST_DIGITS - 1  # the powers of ten that are written without an exponent
_POWERS = np.array([float(f"1e{power}") for power in range(-308, 309)])
_TENS = 10 ** np.arange(20, dtype=np.uint64)
_PAIRS = np.frombuffer("".join(f"{number:02}" for number in range(100)).encode(), np.uint8)
_NULL = np.frombuffer(b"null", np.uint8)
_ZERO, _POINT, _MINUS, _EXPONENT, _COMMA, _END_LIST, _END_OBJECT = b"0.-e,]}"
# Unsigned, so that neither a division nor an index needs a test for negative numbers.
_ONE, _TWO, _HUNDRED = map(np.uint64, (1, 2, 100))


def forecast_objects(channels: Sequence[str], forecast: Floats, scale: Floats | None = None) -> list[bytes]:
    """`{"channel": [...], ...}` for each row of (n, horizon, channels), or `null` for a row of NaN.

    `scale` is the size of each channel's usual movements.
    """
    labels, label_ends = _labels(tuple(channels))
    count, horizon, width = forecast.shape
    text = np.empty(count * (len(labels) + width * (horizon * _MAX_NUMBER_BYTES + 1) + len(_NULL)), np.uint8)
    ends, scale = np.zeros(count + 1, np.int64), np.full(width, np.inf if scale is None else scale)
    _write_rows(np.ascontiguousarray(forecast, np.float64), scale, labels, label_ends, text, ends)
    written = text[: ends[-1]].tobytes()
    bounds = ends.tolist()
    return list(map(written.__getitem__, map(slice, bounds, bounds[1:])))


@lru_cache(maxsize=256)
def _labels(channels: tuple[str, ...]) -> tuple[Text, Ints]:
    """What precedes each channel's numbers, and where each such piece begins and ends."""
    pieces = [(b"," if index else b"{") + msgspec.json.encode(name) + b":[" for index, name in enumerate(channels)]
    return np.frombuffer(b"".join(pieces), np.uint8), np.cumsum([0, *map(len, pieces)])


@kernel
def _write_rows(forecast: Floats, scale: Floats, labels: Text, label_ends: Ints, text: Text, ends: Ints) -> None:
    at = 0
    for row in range(len(forecast)):
        if np.isnan(forecast[row, 0, 0]):
            at = _copy(_NULL, text, at)
        else:
            for channel in range(forecast.shape[2]):
                at = _copy(labels[label_ends[channel] : label_ends[channel + 1]], text, at)
                at = _write_list(forecast[row, :, channel], scale[channel], text, at)
            text[at] = _END_OBJECT
            at += 1
        ends[row + 1] = at


@kernel
def _copy(piece: Text, text: Text, at: int) -> int:
    for index in range(len(piece)):
        text[np.uint64(at + index)] = piece[index]
    return at + len(piece)


@kernel
def _power_of_ten(size: float) -> int:
    # The binary exponent times log10(2) gives the decimal one, or one less.
    power = max(((int(np.float64(size).view(np.int64) >> 52) - 1023) * 78913) >> 18, _LOWEST_POWER)
    return power + (power < 308 and size >= _POWERS[309 + power])


@kernel
def _write_list(numbers: Floats, scale: float, text: Text, at: int) -> int:
    largest = 0.0
    for number in numbers:
        largest = max(largest, abs(number) if abs(number) < np.inf else 0.0)
    power = _power_of_ten(largest) if largest else 0
    digits = min(max(power - _power_of_ten(scale) + _DIGITS_OF_SCALE, _DIGITS), _MOST_DIGITS)
    exponent = 0 if _PLAIN_FROM <= power <= _PLAIN_TO else power
    decimals = max(digits - 1 - power + exponent, 1)
    factor, unit = _POWERS[308 + decimals - exponent], _TENS[decimals]
    for number in numbers:
        if abs(number) < np.inf:
            text[np.uint64(at)] = _MINUS
            at += number < 0
            scaled = np.uint64(np.int64(abs(number) * factor + 0.5))
            at = _write_whole(scaled // unit, text, at)
            text[np.uint64(at)] = _POINT
            at = _write_digits(scaled % unit, decimals, text, at + 1)
            while text[np.uint64(at - 1)] == _ZERO and text[np.uint64(at - 2)] != _POINT:
                at -= 1
            if exponent:
                text[at], text[at + 1] = _EXPONENT, _MINUS
                at = _write_whole(np.uint64(abs(exponent)), text, at + 1 + (exponent < 0))
        else:
            at = _copy(_NULL, text, at)
        text[np.uint64(at)] = _COMMA
        at += 1
    text[at - 1] = _END_LIST
    return at


@kernel
def _write_whole(number: np.uint64, text: Text, at: int) -> int:
    count = 1
    while number >= _TENS[np.uint64(count)]:
        count += 1
    return _write_digits(number, count, text, at)


@kernel
def _write_digits(number: np.uint64, count: int, text: Text, at: int) -> int:
    end = np.uint64(at + count)
    for _ in range(count >> 1):
        pair = _TWO * (number % _HUNDRED)
        number //= _HUNDRED
        end -= _TWO
        text[end], text[end + _ONE] = _PAIRS[pair], _PAIRS[pair + _ONE]
    if count & 1:
        text[end - _ONE] = _PAIRS[_TWO * number + _ONE]
    return at + count
