"""Streams drawn at random for fitting the judge: any mix of sources, width and history, with many plain faults.

The named situations each teach one lesson. These teach what all of them have in common.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bench.situations import MAY_BE_OPEN, QUIET
from bench.situations.script import Script


class Source(NamedTuple):
    values: np.ndarray
    noise: float  # the largest surprise of one row that is still ordinary
    swing: float  # the size of a lasting change that is plainly none of its own
    faults: tuple[str, ...] = ("noise", "stuck", "shape")  # that are plain in it, beyond those that are in any


def _white(s: Script) -> Source:
    return Source(s.noise(), 3, 4)


def _wandering(s: Script) -> Source:
    memory = 1 - s.size(0.01, 0.5)
    return Source(s.wander(memory), 3 * np.sqrt(1 - memory**2), 6)


def _drifting(s: Script) -> Source:
    """A temperature, say, whose slow course a short history has hardly begun to show."""
    inertia, noise = 1 - 1 / s.size(100, 600), s.size(0.003, 0.08)
    course = lfilter([1 - inertia], [1, -inertia], s.wander(inertia))
    return Source(course / course.std() + s.noise(noise), 3 * noise + 0.05, 4, ("noise",))


def _periodic(s: Script) -> Source:
    phase, noise = np.cumsum(2 * np.pi / s.size(8, 120) * (1 + s.noise(s.size(0.001, 0.1)))), s.size(0.01, 0.2)
    wave = np.sin(phase) + s.rng.uniform(0, 0.5) * np.sin(2 * phase + s.rng.uniform(0, 6))
    return Source(
        wave + s.noise(noise), 3 * noise + 0.05, 1.3 + noise, ("noise", "stuck", "shape", *["tempo"] * (noise < 0.11))
    )


def _heavy_tailed(s: Script) -> Source:
    return Source(s.rng.standard_t(s.rng.uniform(3, 6), s.rows) + s.rng.uniform(0, 2) * s.wander(0.9), 16, 9, ())


def _daily(s: Script) -> Source:
    """Where the history is too short to show a day, it is a steady level."""
    if s.days[s.history] < 3 or np.isnan(s.times[0]):
        return _white(s)
    noise, days = s.size(0.01, 0.06), 1 + s.size(0.005, 0.05) * s.wander(1 - 1 / s.hours(24))
    return Source(s.daily(s.rng.uniform(0, 24), s.rng.uniform(0.1, 0.6)) * days * (1 + s.noise(noise)), 3 * noise, 0.6)


def _counts(s: Script) -> Source:
    mean = s.size(0.02, 30)
    return Source(s.rng.poisson(mean, s.rows).astype(float), 2 + 3 * mean**0.5, 2 + 4 * mean**0.5, ())


def _switching(s: Script) -> Source:
    longest = s.whole(15, max(s.history // 12, 16))
    return Source(s.stays(longest // 4, longest) + s.noise(s.size(0.005, 0.05)), 1.2, 1.8, ("between", "between"))


def _sawtooth(s: Script) -> Source:
    return Source(np.cumsum(1 + s.noise(0.2)) / s.size(8, max(s.history / 30, 9)) % 1, 1.0, 1.3, ())


def _bursty(s: Script) -> Source:
    bursts = (s.rng.random(s.rows) < s.size(12, 60) / s.history) * s.rng.uniform(0.3, 1, s.rows)
    return Source(np.convolve(bursts, np.ones(s.whole(1, 4)), "same") + s.noise(s.size(0.01, 0.1)), 1.5, 1.5, ())


def _chaotic(s: Script) -> Source:
    """The Mackey-Glass equation."""
    lag, x = s.whole(17, 30), [1 + 0.2 * s.rng.random()] * 31
    stride = s.whole(2, 5)
    for _ in range(stride * s.rows + 500):
        x.append(0.9 * x[-1] + 0.2 * x[-lag] / (1 + x[-lag] ** 10))
    noise = s.size(0.002, 0.02)
    return Source(np.array(x[-stride * s.rows :: stride]) + s.noise(noise), 0.07 + 3 * noise, 0.7)


def _setpoints(s: Script) -> Source:
    """It is told to go to another level now and then, and takes some rows to get there."""
    stays, inertia = s.stays(8, max(s.history // 15, 16)), s.rng.uniform(0, 0.8)
    levels = s.rng.random(s.rows)[np.cumsum(np.diff(stays, prepend=False))]
    return Source(lfilter([1 - inertia], [1, -inertia], levels) + s.noise(s.size(0.005, 0.05)), 1.0, 2.0, ())


def _quantised(s: Script) -> Source:
    return Source(np.round(s.size(0.3, 3) * s.wander(0.97) + s.noise(0.2)) + 20, 3, 14, ())


def _constant(s: Script) -> Source:
    return Source(np.zeros(s.rows), 1, 2, ())


SOURCES: tuple[Callable[[Script], Source], ...] = (
    *(_white, _wandering, _drifting, _drifting, _periodic, _periodic, _heavy_tailed, _daily, _daily),
    *(_counts, _switching, _sawtooth, _bursty, _chaotic, _setpoints, _quantised, _constant),
)


def _coupled(s: Script, count: int) -> list[Source]:
    """Sensors that all see a few causes."""
    phase = np.cumsum(2 * np.pi / s.size(20, 100) + s.noise(0.01))
    causes = np.column_stack([np.sin(phase), np.cos(phase), s.wander(0.98), s.wander(0.9) * (s.rng.random() < 0.5)])
    noise, mixed = s.size(0.03, 0.12), causes @ s.rng.normal(size=(4, count))
    swing, faults = (1.2, ("noise", "stuck", "shape", "mirror")) if count > 5 else (5, ("noise", "stuck"))
    return [Source(column / column.std() + s.noise(noise), 3 * noise + 0.15, swing, faults) for column in mixed.T]


def _break(s: Script, source: Source, first: int, fault: str, strength: float) -> int:
    """Give the source a fault that is at least plain, and return its rows."""
    values, noise, swing, _ = source
    sign, rows = s.rng.choice([-1, 1]) if values.min() < 0 else 1, int(s.size(15, 250))
    match fault:
        case "spike":
            values[s.fault(first, rows := s.whole(1, 3), within=3, grace=120)] += (
                sign * strength * (3 if source.faults else 4.5) * noise
            )
        case "shift":
            values[s.lasting_fault(first, rows, within=8)] += sign * strength * max(swing, 2 * noise)
        case "ramp":
            rows += 60
            values[s.fault(first, rows, within=rows)] += sign * strength * np.linspace(0, 1.6 * swing, rows)
        case "noise":
            values[s.lasting_fault(first, rows, within=12)] += strength * 1.5 * noise * s.rng.normal(size=rows)
        case "stuck":
            values[s.lasting_fault(first, rows := rows + 70, within=50)] = values[first]
        case "shape":
            pace, span = s.size(0.15, 1.0), s.lasting_fault(first, rows := rows + 30, within=25)
            values[span] += strength * max(2 * noise, 0.4 * swing) * np.sin(pace * np.arange(rows))
        case "tempo":
            span = s.lasting_fault(first, rows := rows + 60, within=30)
            values[span] = values[first : first + 2 * rows : 2] if first + 2 * rows < s.rows else values[span] + swing
        case "between":
            values[s.lasting_fault(first, rows, within=15)] = 0.5 + s.rng.normal(0, 0.03, rows)
        case "mirror":
            span = s.fault(first, rows := rows + 60, within=50)
            values[span] = 2 * values[: s.history].mean() - values[span]
    return rows


def assorted(s: Script) -> None:
    width = int(s.rng.choice([1, 1, 1, 1, 2, 2, 3, 4, 6, 8, 8, 12, 24]))
    s.in_rows((1, 10, 60, 300, 900), int(s.size(220, 4_000)), 5_000 if width < 8 else 3_500)
    if s.rng.random() < 0.4:
        s.times = np.full(s.rows, np.nan)
    sources = (
        _coupled(s, width) if width > 1 and s.rng.random() < 0.5 else [s.rng.choice(SOURCES)(s) for _ in range(width)]
    )
    recurs, first, fault = s.rng.random() < 0.35, s.history + s.whole(40, 600), ""
    if recurs and s.rng.random() < 0.5:  # the history has had them too
        first = max(s.history - s.whole(600, 1_500), 2 * s.history // 3)
    while first < s.rows - 550:
        if not (fault and recurs):
            source, strength = sources[s.whole(0, width - 1)], s.size(1, 2 if s.rng.random() < 0.7 else 20)
            fault = s.rng.choice(["spike", "spike", "shift", "shift", "ramp", *source.faults])
        if not s.history - 330 < first < s.history + 40:
            if not np.isnan(s.times[0]) and s.rng.random() < 0.1:  # a gap, after which the model's window is empty
                s.sent[first - s.whole(50, 150) : first - s.whole(4, 25)] = False
            first += _break(s, source, first, fault, strength)
        first += s.whole(200, 700)
    for number, (values, _, swing, _) in enumerate(sources):
        is_count = (values == values.round()).all() and values[: s.history].any()
        level = 0 if s.rng.random() < 0.3 else swing * s.size(0.5, 20)
        s.channels[f"c{number}"] = values if is_count else s.size(0.01, 1e4) * (values + level)


def newcomer(s: Script) -> None:
    """The same, on a member of the fleet whose levels and scales are not the history's."""
    assorted(s)
    if s.rng.random() < 0.5:  # and whose channels do other things
        later = [values[s.history :].copy() for values in s.channels.values()]
        for values, other in zip(s.channels.values(), [*later[1:], later[0]], strict=True):
            values[s.history :] = other
    for values in s.channels.values():
        later, spread = values[s.history :], values.std()
        later[:] = later * s.size(0.1, 10) + s.rng.choice([-1, 1]) * s.size(30, 300) * spread
    settling = s.expect[s.history : s.history + 250]
    settling[settling != QUIET] = MAY_BE_OPEN
