"""Seeded signals with faults in them, and a model of the healthy ones."""

import json
from collections.abc import Iterator
from functools import cache
from itertools import zip_longest

import numpy as np

import lkis_stream
from lkis_stream.arrays import Floats
from lkis_stream.detection.model import Model

START = 1_700_000_000.0  # of every stream; samples are a second apart


def channel_names(count: int) -> list[str]:
    return [f"c{channel}" for channel in range(count)]


def healthy(rows: int, channels: int, rng: np.random.Generator) -> Floats:
    steps = np.arange(rows)[:, None] + rng.integers(1000)
    order = np.arange(channels)
    return np.sin(2 * np.pi * steps / (20 + 5 * (order % 2)) + order) + 0.05 * rng.normal(size=(rows, channels))


def faulty(rows: int, channels: int, rng: np.random.Generator) -> Floats:
    """A burst of noise every few hundred rows, so that at any moment some incidents are open."""
    values = healthy(rows, channels, rng)
    for start in range(int(rng.integers(80, 300)), rows, 300):
        burst = values[start : start + int(rng.integers(5, 40)), rng.integers(channels)]
        burst += 2 * rng.normal(size=len(burst))
    return values


def train_model(channels: int, seed: int = 0, **options: object) -> Model:
    history = healthy(3000, channels, np.random.default_rng(seed))
    times = START + np.arange(len(history))
    return lkis_stream.train(history, times=times, channels=channel_names(channels), seed=seed, **options)


def payload(row: int, values: Floats, names: list[str] | None = None) -> bytes:
    fields = zip(names or channel_names(len(values)), values.tolist(), strict=True)
    return json.dumps({"timestamp": START + row, **dict(fields)}).encode()


def parts(row: int, values: Floats, rng: np.random.Generator) -> list[bytes]:
    """The row as a historian sends it: a tag a record, in any order, milliseconds apart, at times one short."""
    channels = rng.permutation(len(values))[: len(values) - (rng.random() < 0.02)].tolist()
    return [
        json.dumps({"timestamp": START + row + place / 256, "tag": f"c{channel}", "value": values[channel]}).encode()
        for place, channel in enumerate(channels)
    ]


def changing(streams: int, rows: int, channels: int, seed: int) -> Iterator[tuple[bytes, bytes]]:
    """As `records`, but some streams gain a channel and later rename it, and others get a fault that never ends."""
    rng = np.random.default_rng([seed, 1])
    for key, value in records(streams, rows, channels, seed):
        if value != b"{broken":
            fields, stream = json.loads(value), int(key.split(b"-")[1])
            row = fields["timestamp"] - START
            if stream % 10 == 3 and row >= 0.35 * rows:
                fields["added" if row < 0.65 * rows else "renamed"] = 10 + rng.normal()
            if row >= lasting_faults(streams, rows).get(key.decode(), np.inf) - START:
                fields["c0"] += 20
            value = json.dumps(fields).encode()
        yield key, value


@cache
def lasting_faults(streams: int, rows: int) -> dict[str, float]:
    """By stream, when its fault begins in `changing`."""
    return {f"stream-{stream}": START + rows * (45 + stream % 40) // 100 for stream in range(5, streams, 10)}


def records(streams: int, rows: int, channels: int, seed: int, joined: bool = False) -> Iterator[tuple[bytes, bytes]]:
    """Keys and values, row by row across the streams. About one in a thousand more is malformed.

    With `joined`, the streams take turns part by part, so that at any moment most of them have a row open.
    """
    rng = np.random.default_rng(seed)
    signals = [faulty(rows, channels, rng) for _ in range(streams)]
    for row in range(rows):
        payloads = [parts(row, signal[row], rng) if joined else [payload(row, signal[row])] for signal in signals]
        for turn in zip_longest(*payloads):
            for stream, value in enumerate(turn):
                key = f"stream-{stream}".encode()
                if value:
                    yield key, value
                if rng.random() < 0.001:
                    yield key, b"{broken"
