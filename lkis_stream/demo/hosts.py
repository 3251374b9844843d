"""A few made-up servers over four weeks."""

import json
from collections.abc import Iterator

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.times import DAY

START, PERIOD, DAYS = 1_704_067_200.0, 300.0, 28  # from Monday, 1 January 2024
HOSTS = ("web-1", "web-2", "web-3", "web-4")
CHANNELS = ("cpu", "latency_ms", "requests_total")
CHANGED, CHANGE_DAY = "web-2", 17.4
FAULTY, FAULT_DAY, FAULT_HOURS = "web-3", 25.6, 2
STORY = (
    "Each has its own size, a daily swing, a request counter, and a job at 02:00 every night.",
    f"On day {int(CHANGE_DAY) + 1}, a release makes {CHANGED} slower for good.",
    f"On day {int(FAULT_DAY) + 1}, {FAULTY} loses most of its requests for {FAULT_HOURS} hours.",
)


def measurements(host: str) -> tuple[Floats, Floats]:
    """Times, and a column for each channel."""
    number = HOSTS.index(host)
    rng, days = np.random.default_rng(number), np.arange(0, DAYS, PERIOD / DAY)
    load = (1 + 0.25 * number) * (1 - 0.4 * np.cos(2 * np.pi * (days - 0.1))) * rng.normal(1, 0.02, len(days))
    if host == FAULTY:
        load[(days >= FAULT_DAY) & (days < FAULT_DAY + FAULT_HOURS / 24)] *= 0.3
    job = 20.0 * (np.abs(days % 1 * 24 - 2.25) < 0.25)
    cpu = 22 * load + job + rng.normal(0, 0.5, len(days))
    latency = 80 + 10 * load + rng.normal(0, 1.5, len(days)) + 45 * ((host == CHANGED) & (days >= CHANGE_DAY))
    return START + PERIOD * np.arange(len(days), dtype=np.float64), np.column_stack(
        [cpu, latency, np.cumsum(np.round(9_000 * load))]
    )


def records_by_day() -> Iterator[list[tuple[bytes, bytes]]]:
    """Keys and values, in the order of their times."""
    series, rows = {host: measurements(host) for host in HOSTS}, int(DAY / PERIOD)
    for day in range(DAYS):
        yield [
            (
                host.encode(),
                json.dumps(
                    {"timestamp": times[row], **dict(zip(CHANNELS, values[row].round(2), strict=True))}
                ).encode(),
            )
            for row in range(day * rows, (day + 1) * rows)
            for host, (times, values) in series.items()
        ]
