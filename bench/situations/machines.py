"""Situations of pumps, plants and their sensors."""

import numpy as np

from bench.situations.script import Script, kind


@kind
def _second_fault(s: Script) -> None:
    """A harmless lasting shift in temp, a flow fault hours later, and another after days."""
    s.in_days((2, 3), 3, 8)
    (flow, amplitude), (temp, deviation) = s.flow(), s.steady()
    shift = s.at(4, s.rng.uniform(6, 24))
    temp[shift:] += s.rng.choice([-1, 1]) * s.rng.uniform(9, 15) * deviation
    s.fault(shift, s.hours(48), within=20, grace=0)
    for hours in (s.rng.uniform(4, 8), s.rng.uniform(85, 105)):
        flow[s.fault(shift + s.hours(hours), s.whole(15, 30), within=15)] -= s.rng.uniform(2.2, 3) * amplitude
    s.channels = {"flow": flow, "temp": temp}


@kind
def _slow_wear(s: Script) -> None:
    """A bearing that was steady warms by a dozen standard deviations over weeks."""
    days = s.whole(17, 25)
    s.in_days((10, 15), 10, 7 + days)
    (bearing, deviation), first = s.steady(), s.at(17)
    bearing[first:] += np.linspace(0, s.rng.uniform(11, 15) * deviation, s.rows - first)
    s.fault(first, s.rows, within=int(0.8 * (s.rows - first)))
    s.channels = {"bearing": bearing}


@kind
def _long_stop(s: Script) -> None:
    """A machine that often stops for hours rests for days."""
    s.in_days((2, 3), 7, 8)
    running, row = np.zeros(s.rows, bool), 0
    while row < s.rows:
        shift = s.hours(s.rng.uniform(2, 7))
        running[row : row + shift] = True
        row += shift + s.hours(s.rng.uniform(2, 7))
    stops = np.flatnonzero(~running)
    rest = stops[stops >= s.later(0.2, 0.3)][0]
    running = np.insert(running, rest, np.zeros(s.hours(s.rng.uniform(60, 84)), bool))[: s.rows]
    rpm, power = s.size(500, 3_000) * (1 + s.noise(0.007)), s.size(5, 200) * (1 + s.noise(s.size(0.015, 0.04)))
    s.channels = {"rpm": running * rpm, "power": running * power}


@kind
def _constant_channel_lost(s: Script) -> None:
    """A channel that never changed stops being sent."""
    s.in_rows((1, 10, 60), 1500, 3000)
    state = np.where(s.row < s.later(0.2, 0.5), s.whole(1, 9), np.nan)
    s.channels = {"flow": s.flow()[0], "state": state}


@kind
def _slow_channel(s: Script) -> None:
    """One channel is polled only every so many rows, which is normal. Then another has a fault."""
    s.in_rows((1, 5), 2000, 5000)
    flow, amplitude = s.flow()
    pressure = s.size(0.1, 10) * (np.roll(flow, s.whole(0, 8)) / amplitude + s.noise(0.08))
    temp = np.where(s.row % s.whole(6, 15) == 0, s.steady()[0], np.nan)
    flow[s.fault(s.later(0.7, 0.9), s.whole(15, 30), within=15)] -= s.rng.uniform(2.2, 3) * amplitude
    s.channels = {"flow": flow, "pressure": pressure, "temp": temp}


@kind
def _flat_line(s: Script) -> None:
    """A noisy sensor repeats one ordinary value."""
    s.in_rows((10, 60, 300), 1500, 3000)
    sensor, deviation = s.steady()
    sensor += s.rng.uniform(0, 2) * deviation * s.cycle()
    sensor[s.fault(s.later(0.5, 0.7), s.whole(150, 400), within=60)] = np.quantile(sensor, s.rng.uniform(0.3, 0.7))
    s.channels = {"sensor": sensor, "flow": s.flow()[0]}


@kind
def _fleet(s: Script) -> None:
    """Members share a rhythm but differ in level and scale. A new one has a fault that is large for its own scale."""
    s.in_rows((10, 60), 2400, 3000)
    s.episodes = s.whole(3, 5)
    s.history -= s.history % s.episodes
    member = np.minimum(s.row // (s.history // s.episodes), s.episodes)
    shape = s.cycle() + s.noise(s.size(0.05, 0.1))
    shape[s.fault(s.later(0.6, 0.8), s.whole(15, 30), within=15)] += s.rng.uniform(2.2, 3)
    scales = s.size(0.1, 10) * s.rng.permutation(np.geomspace(1, s.rng.uniform(8, 20), s.episodes + 1))
    levels = scales.max() * s.rng.permutation(np.linspace(3, s.rng.uniform(15, 30), s.episodes + 1))
    s.allow(s.history, 200)  # two cycles or more, in which to learn the new member's level and scale
    s.channels = {"load": levels[member] + scales[member] * shape}


@kind
def _mains_frequency(s: Script) -> None:
    """A tightly held quantity sags by under a percent, which is many times its noise."""
    s.in_rows((1, 10), 2500, 4000)
    held = 1 + s.size(1e-4, 3e-4) * s.wander(s.rng.uniform(0, 0.95))
    held[s.fault(s.later(0.6, 0.85), s.whole(20, 60), within=6)] -= s.size(0.005, 0.012)
    s.channels = {"frequency": s.rng.choice([50, 60, 230]) * held}


@kind
def _short_cycling(s: Script) -> None:
    """A compressor runs and rests by turns, and for some hours does so several times as fast."""
    s.in_rows((30, 60), 5000, 4000)
    shortest, quick = s.whole(20, 35), s.whole(3, 5)
    running = s.stays(shortest, round(1.8 * shortest))
    fast = s.lasting_fault(s.later(0.5, 0.7), s.whole(250, 450), within=100, grace=200)
    running[fast] = s.stays(quick, quick + 3)[fast]
    s.channels = {"power": s.size(100, 5_000) * np.where(running, 1, s.size(0.005, 0.05)) * (1 + s.noise(0.035))}


@kind
def _vane_jumps(s: Script) -> None:
    """A direction near north passes between 359 and 0 degrees all the time. Then the vane is far off for hours."""
    s.in_rows((300, 600), 2000, 2000)
    angle = s.rng.uniform(-8, 8) + s.rng.uniform(12, 22) * s.wander(s.rng.uniform(0.9, 0.97)) + s.noise(4)
    angle[s.fault(s.later(0.6, 0.8), s.whole(30, 60), within=18, grace=80)] += s.rng.uniform(115, 245)
    s.channels = {"direction": angle % 360}


@kind
def _pump_stops(s: Script) -> None:
    """A pump stops at odd times, as its `running` says. Then its flow falls, and later it trips while running."""
    s.in_rows((1, 10), 5000, 5000)
    running = s.stays(s.whole(200, 350), s.whole(500, 900))
    running[s.later(0.65, 0.7) :] = True
    flow, current = (s.size(10, 200) * np.abs(running + s.noise(s.size(0.005, 0.015))) for _ in range(2))
    flow[s.fault(s.later(0.74, 0.78), s.whole(60, 200), within=10)] *= s.rng.uniform(0.7, 0.82)
    trip = s.fault(s.later(0.88, 0.92), s.whole(60, 200), within=10)
    flow[trip], current[trip] = 0.01 * flow[trip], 0.01 * current[trip]
    s.channels = {"flow": flow, "current": current, "running": running}


@kind
def _knocks(s: Script) -> None:
    """A machine with a very regular cycle is knocked out of step again and again, as it was in its history too."""
    s.in_rows((1, 10), 3000, 3500)
    phase, gaps = 2 * np.pi * s.row / s.size(7, 40), s.rng.integers(250, 480, (2, 7)).cumsum(axis=1)
    for row in (*(s.history - 100 - gaps[0, : s.whole(0, 4)]), *(s.history + gaps[1])):
        phase[row:] += s.rng.uniform(0.25, 0.75) * 2 * np.pi
        s.fault(row, 1, within=8)
    wave = np.exp(s.rng.uniform(0.3, 1.5) * np.sin(phase))
    # Now and then its stroke wavers a little, which is normal.
    wavering = s.size(0.001, 0.006) * s.rng.standard_t(2.5, s.rows).clip(-12, 12)
    for row in s.rng.integers(0, s.rows, s.rows // 300):
        wavering[row : row + 10] *= s.size(1, 4)
    s.channels = {"stroke": s.size(1, 100) * (wave + np.ptp(wave) * wavering)}


@kind
def _skipped_beat(s: Script) -> None:
    """A short pulse comes every so many rows. Once it does not."""
    s.in_rows((1,), 2200, 1500)
    every, rows = s.whole(100, 320), s.whole(3, 8)
    starts = list(range(0, s.rows, every))
    s.fault(starts.pop(-2), rows, within=1, grace=400)
    s.channels = {"load": s.job(starts, rows)}


@kind
def _rhythm_changes(s: Script) -> None:
    """A cycling machine falls into a much quicker rhythm for a while, within its usual range."""
    s.in_rows((1, 10), 2000, 2000)
    rhythm, quick = s.cycle(), s.lasting_fault(s.later(0.3, 0.7), s.whole(80, 300), within=20)
    pace = np.abs(np.diff(rhythm)).mean() * s.rng.uniform(2.4, 4)
    rhythm[quick] = np.sin(pace * s.row[quick])
    s.channels = {"flow": s.size(0.5, 50) * (s.rng.uniform(0, 5) + rhythm + s.noise(s.size(0.04, 0.1)))}


@kind
def _offset_on_a_cycle(s: Script) -> None:
    """A cycling channel is offset by less than its swing, for many cycles, and a spike comes later."""
    s.in_rows((1, 10), 2000, 2500)
    flow = s.rng.choice([0, 5]) + s.cycle() + s.noise(s.size(0.05, 0.1))
    flow[s.lasting_fault(s.later(0.1, 0.3), s.whole(100, 600), within=3)] += s.rng.choice([-1, 1]) * s.size(1.1, 1.8)
    flow[s.fault(s.later(0.75, 0.9), 1, within=1)] += s.rng.choice([-1, 1]) * s.size(0.9, 1.5)
    s.channels = {"flow": s.size(0.5, 50) * flow}
