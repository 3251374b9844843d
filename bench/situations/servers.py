"""Situations of servers: counters, disks, memory, latency and errors."""

import numpy as np
from scipy.signal import lfilter

from bench.situations.script import MONDAY, SATURDAY, Script, kind


@kind
def _counters(s: Script) -> None:
    """Uptime and a byte counter, one reboot, then a stretch at several times the rate."""
    s.in_rows((5, 15, 30), 1500, 4000)
    rate, reboot = s.size(1e3, 1e6) * (1 + s.noise(s.size(0.04, 0.12))), s.later(0.2, 0.4)
    rate[s.fault(s.later(0.6, 0.75), s.whole(150, 400), within=30)] *= s.rng.uniform(2.5, 4)
    uptime = s.period * (s.row + s.whole(5_000, 50_000))
    sent = np.cumsum(rate.round()) + round(rate[0]) * s.whole(5_000, 50_000)
    for counter in (uptime, sent):
        counter[reboot:] -= counter[reboot - 1]
    s.allow(reboot, 150)
    s.channels = {"cpu": s.steady()[0], "uptime": uptime, "bytes_sent": sent}


@kind
def _counter_wraps(s: Script) -> None:
    """A 32-bit counter wraps many times, which is normal. Then its rate falls to a fraction."""
    s.in_rows((10, 30, 60), 1500, 4000)
    rate = 2**32 / s.rng.uniform(250, 900) * (1 + s.noise(s.size(0.03, 0.07)))
    rate[s.fault(s.later(0.7, 0.8), s.whole(100, 200), within=30)] *= s.rng.uniform(0.05, 0.25)
    s.channels = {"octets": (np.cumsum(rate.round()) + s.whole(0, 2**32)) % 2**32}


@kind
def _disk_filling(s: Script) -> None:
    """A disk fills at its usual rate for weeks, then many times as fast for hours."""
    s.in_days((5, 10), 6, s.whole(16, 22))
    growth = np.ones(s.rows)
    fast = s.fault(s.later(0.65, 0.8), s.hours(s.rng.uniform(5, 8)), within=s.hours(3), grace=s.hours(36))
    growth[fast] = s.rng.uniform(20, 40)
    used = np.cumsum(growth * (1 + s.noise(0.3))) + s.noise(s.size(0.3, 1.5))
    s.channels = {"used": s.rng.uniform(10, 40) + s.rng.uniform(25, 50) * used / used[-1]}


@kind
def _fault_after_new_normal(s: Script) -> None:
    """A level shifts for good. Days later the same channel has a fault, smaller than the shift, either way."""
    s.in_days((3, 5), 3, 9)
    (level, deviation), shift = s.steady(), s.at(4, s.rng.uniform(6, 24))
    level[shift:] += s.rng.uniform(15, 25) * deviation
    s.fault(shift, s.hours(48), within=20, grace=0)
    second = s.fault(shift + s.hours(s.rng.uniform(85, 110)), s.whole(15, 40), within=15)
    level[second] += s.rng.choice([-1, 1]) * s.rng.uniform(9, 13) * deviation
    s.channels = {"latency": level}


@kind
def _rare_errors(s: Script) -> None:
    """Single errors in a few rows of a thousand are normal. A burst is not."""
    s.in_rows((30, 60), 3000, 6000)
    errors, rows = (s.rng.random(s.rows) < s.rng.uniform(0.002, 0.004)).astype(int), s.whole(8, 15)
    errors[s.fault(s.later(0.7, 0.9), rows, within=rows)] = 3 + s.rng.poisson(s.rng.uniform(3, 9), rows)
    s.channels = {"errors": errors}


@kind
def _rounding_step(s: Script) -> None:
    """A constant moves by a rounding error, and later by about a tenth."""
    s.in_rows((10, 60), 600, 2000)
    limit = np.full(s.rows, s.size(0.1, 1e5))
    limit[s.later(0.15, 0.4) :] *= 1 + s.size(1e-15, 1e-7)  # from double to single precision
    limit[s.fault(s.later(0.65, 0.8), s.whole(10, 30), within=10)] *= 1 + s.rng.choice([-1, 1]) * s.size(0.08, 0.15)
    s.channels = {"limit": limit}


@kind
def _trivial_changes(s: Script) -> None:
    """Dozens of near-constant gauges move by a trifle and small counts by one. Then `up` is 0, and memory doubles."""
    s.in_rows((10, 15, 60), s.whole(220, 500), 2000)

    def moves() -> np.ndarray:
        return np.cumsum((s.rng.random(s.rows) < s.size(5e-4, 2e-3)) * s.rng.choice([-1, 1], s.rows))

    trifle = s.size(0.001, 0.003)
    s.channels = {f"pool{n}": round(s.size(1e6, 1e10)) * (1 + trifle * moves()) for n in range(s.whole(15, 45))}
    s.channels |= {f"sockets{n}": s.whole(2, 6) + moves().clip(-1, 1) for n in range(s.whole(4, 12))}
    memory = s.size(1e8, 1e10) * (1 + s.size(0.005, 0.03) * s.wander(0.9))
    memory[s.fault(s.later(0.7, 0.85), s.whole(30, 100), within=5)] *= s.rng.uniform(1.7, 2.5)
    s.channels |= {"cpu": s.steady()[0], "memory": memory, "up": np.ones(s.rows)}
    s.channels["up"][s.fault(s.later(0.4, 0.55), s.whole(3, 40), within=3)] = 0


@kind
def _setting_changes(s: Script) -> None:
    """Among a few channels, a small whole number that never changed is off by one for a moment."""
    s.in_rows((10, 60), 1000, 2000)
    replicas = np.full(s.rows, s.whole(1, 9))
    replicas[s.fault(s.later(0.5, 0.8), int(s.size(1, 30)), within=1)] += s.rng.choice([-1, 1])
    s.channels = {"replicas": replicas} | {f"load{n}": s.steady()[0] for n in range(s.whole(1, 6))}


@kind
def _outages_in_short_history(s: Script) -> None:
    """Errors rose a hundredfold a few times in a short history, and do so twice more."""
    s.in_rows((1_800, 3_600), 230, 500)
    factor, rise = np.ones(s.rows), s.size(50, 200)
    for share in (0.15, 0.45, 0.75)[: s.whole(2, 3)]:
        first = int(s.history * (share + s.rng.uniform(-0.08, 0.08)))
        factor[first : first + s.whole(5, 24)] = rise
    for earliest in (0.2, 0.65):
        factor[s.fault(s.later(earliest, earliest + 0.15), s.whole(5, 12), within=3, grace=40)] = rise
    s.channels = {"errors": s.rng.poisson(s.size(3, 30) * factor)}


@kind
def _heavy_tail_latency(s: Script) -> None:
    """A latency has lone huge peaks all the time. Then it is at several times its level for an hour."""
    s.in_rows((30, 60), 5000, 8000)
    peaks = (s.rng.random(s.rows) < s.size(0.03, 0.2)) * s.rng.pareto(s.rng.uniform(1.1, 1.8), s.rows)
    latency = s.size(10, 500) * np.exp(s.noise(s.size(0.12, 0.28))) * (1 + peaks)
    latency[s.fault(s.later(0.7, 0.9), s.whole(40, 90), within=15, grace=190)] *= s.rng.uniform(2.7, 4)
    s.channels = {"latency": latency}


@kind
def _meter_blinks(s: Script) -> None:
    """A meter's total reads 0 for one row now and then. Then use is several times as high for hours."""
    s.in_days((5, 10), s.whole(8, 14), 12)
    use = s.size(0.1, 50) * s.daily(s.rng.uniform(8, 20), s.rng.uniform(0.5, 1)) * (1 + s.noise(s.size(0.05, 0.15)))
    use[s.fault(s.later(0.7, 0.9), s.hours(2), within=s.hours(1), grace=s.hours(6))] *= s.rng.uniform(3.5, 5)
    total = np.cumsum(use) + use.sum() * s.size(0.5, 50)
    s.channels = {"energy": total * (s.rng.random(s.rows) > s.size(0.001, 0.004))}


@kind
def _leak_under_sawtooth(s: Script) -> None:
    """The floor of a heap's sawtooth starts to rise by a part of the tooth a day, and never stops."""
    s.in_days((4, 5), s.whole(7, 10), 14)
    tooth, first = s.size(100, 2_000), s.later(0.3, 0.45)
    heap = s.rng.uniform(0.7, 2) + np.cumsum(1 + s.noise(s.size(0.05, 0.4))) / s.size(10, 40) % 1
    heap += s.rng.uniform(0.22, 0.4) * (s.days - s.days[first]).clip(0)
    s.lasting_fault(first, s.rows, within=s.hours(72))
    s.channels = {"heap": tooth * heap}


@kind
def _clean_up_stops(s: Script) -> None:
    """A disk is cleaned every night, until it is not."""
    s.in_days((5, 10), s.whole(8, 14), 11)
    hour, last = s.rng.uniform(0, 5), int(s.days[-1]) - s.whole(4, 6)
    age = s.days - hour / 24 - np.minimum((s.days - hour / 24) // 1, last - 1)
    s.lasting_fault(s.at(last, hour), s.rows, within=s.hours(24))
    s.channels = {"used": s.rng.uniform(20, 50) + s.rng.uniform(4, 10) * (age + s.noise(s.size(0.005, 0.02)))}


@kind
def _crash_loop(s: Script) -> None:
    """A process that seldom restarts does so every few rows for hours, which only its uptime shows."""
    s.in_rows((30, 60), 5000, 3000)
    restarts = s.row == s.whole(500, 4_500)
    loop = s.lasting_fault(s.later(0.4, 0.6), s.whole(120, 240), within=30, grace=220)
    restarts[loop.start : loop.stop : s.whole(4, 8)] = True
    started = np.maximum.accumulate(np.where(restarts, s.row, -s.whole(1, 9_000)))
    s.channels = {"uptime": s.period * (s.row - started + s.rng.random()), "cpu": s.steady()[0]}


@kind
def _package_lists(s: Script) -> None:
    """A still disk gains a little for some minutes every day or two, at any hour. Then it gains much, for good."""
    s.in_days((5,), s.whole(10, 14), 18)
    used, blip, row = s.rng.uniform(40, 75) + s.noise(s.size(0.005, 0.03)), s.rng.uniform(1, 2.5), 0
    while (row := row + s.hours(s.rng.uniform(18, 50))) < s.rows:
        used[row : row + s.whole(1, 3)] += blip
    first = s.fault(s.later(0.85, 0.92), s.rows, within=s.hours(1.5)).start
    s.channels = {"used": used + s.rng.uniform(12, 20) * ((s.row - first) / s.hours(2)).clip(0, 1)}


@kind
def _one_way(s: Script) -> None:
    """Only rises matter, or only falls. A spike and a shift go each way."""
    s.in_rows((10, 60), 2000, 3000)
    (level, deviation), way = s.steady(), s.rng.choice([-1, 1])
    for place, rows, matters in zip(s.rng.permutation(4) / 5, (1, 1, 60, 60), (True, False) * 2, strict=True):
        first = s.later(place + 0.1, place + 0.15)
        span = s.fault(first, rows, within=2) if matters else slice(first, first + rows)
        level[span] += (way if matters else -way) * s.rng.uniform(10, 16) * deviation
    s.channels, s.options = {"latency": level}, {"direction": {"latency": "up" if way > 0 else "down"}}


@kind
def _many_channels(s: Script) -> None:
    """Dozens of unrelated channels have noise with rare large values. One of them fails."""
    s.in_rows((10, 60), 800, 3000)
    degrees = s.rng.uniform(4.5, 8)
    s.channels = {
        f"load{n}": s.size(1, 100) * (s.size(3, 30) + s.rng.standard_t(degrees, s.rows)) for n in range(s.whole(30, 90))
    }
    s.channels["load0"][s.fault(s.later(0.6, 0.9), s.whole(15, 60), within=8)] += 10 * s.channels["load0"].std()


@kind
def _heavy_tails(s: Script) -> None:
    """For a long time nothing is wrong with a channel whose shocks are now and then ten times the usual."""
    s.in_rows((10, 60), 5000, 25_000)
    shocks = s.rng.standard_t(s.rng.uniform(3, 4), s.rows)
    s.channels = {"queue": s.rng.choice([0, 30]) + lfilter([1], [1, -s.rng.uniform(0, 0.85)], shocks)}


@kind
def _spike_on_a_high_level(s: Script) -> None:
    """A steady channel far from zero has a few spikes of a tenth or so, each many times its noise."""
    s.in_rows((10, 60), 1500, 3000)
    level = 1 + s.noise(noise := s.size(0.002, 0.008))
    for share in (0.15, 0.4, 0.65):
        size = max(s.size(0.07, 0.25), 14 * noise)
        level[s.fault(s.later(share, share + 0.1), s.whole(1, 2), within=1)] += s.rng.choice([-1, 1]) * size
    s.channels = {"pressure": s.size(1, 1e4) * level}


@kind
def _deploys(s: Script) -> None:
    """After the history, a deploy on most working days empties the memory, which refills. At the end it leaks."""
    s.in_days((2, 5), 14, s.whole(20, 24), weekday=MONDAY)
    level, last_day = s.size(200, 8_000), int(s.days[-1])
    memory = level * (1 + s.noise(s.size(0.004, 0.01)))
    for day in range(15, last_day - 2):
        if day % 7 < SATURDAY and s.rng.random() < 0.8:
            start, rows = s.at(day, s.rng.uniform(9, 17)), s.hours(s.rng.uniform(0.8, 1.2))
            memory[start : start + rows] *= np.linspace(s.rng.uniform(0.25, 0.4), 1, rows)
    leak, rows = s.at(last_day - 1, s.rng.uniform(0, 12)), s.hours(s.rng.uniform(5, 8))
    memory[leak:] += level * s.rng.uniform(0.25, 0.4) * np.minimum(s.row[: s.rows - leak] / rows, 1)
    s.fault(leak, s.rows - leak, within=rows)
    s.channels = {"rss": memory}
