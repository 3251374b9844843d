"""The score in plain NumPy, to read the method from and to test the compiled engine against.

It covers one stream of complete rows without times, from its start to its first incident. The calendar, the habits,
missing values and what happens during an incident have tests of their own.
"""

from types import SimpleNamespace

import numpy as np

from lkis_stream.detection import adaptation as facts
from lkis_stream.detection.engine.adaptive import layout
from lkis_stream.detection.profile import MEASURES
from lkis_stream.detection.signals import signal as table
from lkis_stream.koopman.windows import delay_windows

BLOCK = 12


def length(vectors, precision):
    """The Mahalanobis length of each row, for each channel."""
    return np.sqrt(np.einsum("ti,ij,tj->t", vectors, precision, vectors) / vectors.shape[1])


def koopman(model, rows):
    """What the Koopman model finds in each scaled row. All is NaN until the stream is warm."""
    normal, delay = model.normal, model.warmup
    observables = model.dynamics.observe(delay_windows(rows, delay))
    forecast, now, rows = observables[:-1] @ model.dynamics.leads[0], observables[1:], rows[delay:]
    # Errors that are large but common in the history are squeezed, so that they do not drown the other channels.
    sizes = (rows - forecast) / normal.forecast_error[0]
    for column, (extreme, target) in zip(sizes.T, normal.error_squeeze, strict=True):
        if extreme > target:
            column[:] = np.sign(column) * np.interp(
                np.abs(column), [0, 2.5, extreme, 1e9 * extreme], [0, 2.5, target, 1e9 * target]
            )
    states = now @ normal.embedding
    found = {
        "forecast": forecast,
        "relation": (rows - normal.level) @ normal.level_precision / np.diag(normal.level_precision),
        "error": length(sizes, normal.error_precision),
        "level": length(rows - normal.level, normal.level_precision),
        "novelty": np.array([np.linalg.norm(normal.states - state, axis=1).min() for state in states]),
        "fast modes": np.sqrt(np.mean((now @ normal.fast_modes) ** 2, axis=1)),
    }
    return {name: np.concatenate([np.full((delay, *each.shape[1:]), np.nan), each]) for name, each in found.items()}


def severity(scoring, found):
    """How far the moving root mean squares of the model's measures lie above their medians in the history."""
    measures = np.column_stack([found[MEASURES[index]] for index in scoring.signal])
    usual, rate = scoring.usual**2, 2 / (scoring.span + 1)
    average, recent, result = usual.copy(), usual.copy(), np.zeros(len(measures))
    for row in np.flatnonzero(~np.isnan(found["error"])):
        recent += 0.4 * (measures[row] ** 2 - recent)
        average = np.minimum(average + rate * (measures[row] ** 2 - average), 2.5**2 * np.maximum(recent, usual))
        result[row] = np.linalg.norm(scoring.joint * np.maximum(np.sqrt(average) - scoring.centre, 0))
    return result


# Each signal gives the inputs of its tracks for one row. `memory` is its own, and starts as zeros.


def forecast_error(row, parameters, memory):
    return row.error, np.abs(row.error) if row.warm else row.error * np.nan


def koopman_state(row, parameters, memory):
    shape = [np.nan, np.nan] if row.echo else [row.found["novelty"], row.found["fast modes"]]
    return [row.found["error"] / row.leniency] * 3, shape


def level(row, parameters, memory):
    """Also the calendar's signal, since without times the usual value is the same for every row."""
    return row.offset, row.offset


def relation(row, parameters, memory):
    usual, size = memory
    offset = row.found["relation"] - usual
    if row.warm:
        size += (np.minimum(np.abs(offset), 3 * size + 0.1) - size) / 2_000
        usual += np.clip(offset, -3 * size, 3 * size) / 2_000
    return (offset,)


def stuck(row, rests, memory):
    last, rows = memory
    rows[:], last[:] = (rows + 1) * (row.value == last), row.value
    return (rows * np.all(np.abs(row.value - rests) > 1e-6, axis=0),)


def wear(row, parameters, memory):
    allowance, trend = parameters
    return (np.clip(row.value / (allowance + trend * row.number), -1.3, 1.3),)


SIGNALS = {
    "forecast error": forecast_error,
    "Koopman state": koopman_state,
    "calendar": level,
    "level": level,
    "relation": relation,
    "stuck": stuck,
    "wear": wear,
}


class Tracks:
    """Moving averages of the signals, each with a threshold that follows its own peaks."""

    def __init__(self, adaptation):
        self.table = np.hstack([signal.tracks for signal in adaptation.signals]).astype(float)
        known = adaptation.experience.thresholds[:, : self.table.shape[1]].astype(float)
        fields = layout.THRESHOLD, layout.USUAL, layout.HIGH, layout.RECORD, layout.LARGEST, layout.BLOCKS
        self.threshold, self.usual, self.high, self.record, self.largest, self.blocks = known[list(fields)]
        self.average, self.latest, self.peak, self.last_peak, self.held = np.zeros((5, self.table.shape[1]))
        self.policy = adaptation.policy

    def ratios(self, inputs):
        rate, sign = self.table[table.RATE], self.table[table.SIGN]
        smoothed = np.where(rate < 1, 1, np.inf)
        most = 4 * self.threshold * smoothed  # a spike leaves no long tail
        given = np.nan_to_num(np.clip(inputs, -most, most))
        self.latest += 0.4 * (np.abs(given) - self.latest)
        most = np.maximum(2 * self.latest, 0.7 * self.threshold) * smoothed  # and an average lets go after a fault
        self.average = np.clip(self.average + rate * (given - self.average), -most, most)
        size = np.where(sign == 0, np.abs(self.average), np.maximum(sign * self.average, 0))
        self.peak = np.maximum(self.peak, (size + 1e-30) * ~np.isnan(inputs))
        return size / self.threshold

    def end_block(self, whole):
        """Learn from the block before this one, so that the onset of a fault is never learned."""
        policy, floor, high, record = self.policy, self.table[table.FLOOR], self.high, self.record
        peak, self.last_peak, self.peak = self.last_peak, self.peak * whole, 0 * self.peak
        rising = (high < peak) & (peak < np.abs(self.average))  # such a peak waits until the rise is over
        learns = (peak > 0) & (self.table[table.ADAPTS] > 0) & ~rising
        peak = np.maximum(peak, self.held)
        self.held = np.where(rising, peak, self.held * ~learns)
        pace = learns * np.where(peak >= policy.rest * floor, 1, 0.1)
        peak = np.maximum(peak, floor)
        self.blocks += learns
        capped = np.minimum(peak, np.maximum(policy.first_cap * np.sqrt(high * record), self.largest))
        self.largest = np.where(learns, np.maximum(0.997 * self.largest, peak), self.largest)
        step, young = np.minimum(capped, 2 * high) - high, 0.15 / self.blocks
        self.usual += pace * np.maximum(1 / self.blocks, 0.004) * (high + step - self.usual)
        haste = np.clip(young / policy.high_fall, 1, 1 / policy.high_rise)
        rise = policy.high_rise * np.where(peak > policy.calm * self.threshold, policy.fault_pace, haste)
        high += pace * step * np.where(step > 0, rise, haste * policy.high_fall)
        record += pace * (capped - record) * np.where(capped > record, 1, np.maximum(policy.record_fall, young))
        np.maximum(record, high, out=record)
        tail, youth = np.clip(high / self.usual, 1, 6) / 2, 1 + policy.youth / self.blocks
        threshold = high ** (5 / 8) * record ** (3 / 8) * tail ** (1 / 8) * youth / self.table[table.WEIGHT]
        self.threshold = np.where(learns, threshold, self.threshold)

    def alert(self, ratios, channels):
        """The highest ratio, with support from the other sort of track and from the other channels."""
        channel, calendar = self.table[table.CHANNEL], self.table[table.BY_CALENDAR] > 0
        adapts = self.table[table.ADAPTS] > 0
        own = channel == np.arange(channels)[:, None]
        dynamics, timely = ((ratios * own * adapts * sort).max(axis=1) for sort in (~calendar, calendar))
        others = np.sort(np.clip(np.maximum(dynamics, timely), 0.3, 1.5) - 0.3)[:-1]
        weaker, stronger = sorted([max(dynamics.max(), ratios[channel < 0].max()), timely.max()])
        support = self.policy.agreement * weaker + self.policy.support * min(10 / channels, 1) ** 0.3 * others.sum()
        return max(stronger + support, ratios[~adapts].max()), dynamics, timely


def noise(adaptation, forecast):
    """How large each channel's errors usually are at the level of its forecast, as a factor."""
    factors = []
    for c, by_level in enumerate(adaptation.noise.by_level.T):
        lowest, highest = adaptation.channels[[facts.LOWEST, facts.HIGHEST], c]
        share = (forecast[c] - lowest) / (highest - lowest)
        beyond = np.clip(share - 1, 0, 3) * max(by_level[-1] - by_level[0], 0)
        factors.append(np.interp(share, np.linspace(0, 1, len(by_level)), by_level) + beyond)
    return np.fmax(factors, 1)


def scores(model, values):
    """The score of each row, up to the one that opens the first incident."""
    adaptation, policy, delay = model.adaptation, model.adaptation.policy, model.warmup
    rows = (values.reshape(len(values), -1) - model.centre) / model.scale
    channels, tracks, everything = rows.shape[1], Tracks(adaptation), koopman(model, rows)
    base, spread = adaptation.experience.levels[[layout.BASE, layout.SPREAD]].astype(float)
    memories = {signal.name: np.zeros((2, channels)) for signal in adaptation.signals}
    echo, result = 0, []
    for number, (value, severe) in enumerate(zip(rows, severity(model.scoring, everything), strict=True)):
        found, warm = {name: each[number] for name, each in everything.items()}, number >= delay
        factors = noise(adaptation, found["forecast"])
        error = (value - found["forecast"]) / factors
        if not warm:  # the step from the row before stands in
            step = value - rows[number - 1] if number else value * np.nan
            error = step / adaptation.channels[facts.LARGE_STEP] * tracks.high[:channels]
        row = SimpleNamespace(number=number, value=value, offset=value - base, error=error, found=found, warm=warm)
        row.echo, row.leniency = echo, factors.mean()
        inputs = [SIGNALS[each.name](row, each.parameters, memories[each.name]) for each in adaptation.signals]
        alert, dynamics, timely = tracks.alert(tracks.ratios(np.hstack([np.hstack(each) for each in inputs])), channels)
        if alert >= 1:
            return np.array([*result, alert**0.6 * (1 + severe / 2)])
        result.append(max(0.99 * severe / (severe + 1), alert**16))

        # While a notable event is in the window, the window's shape says nothing new.
        echo = delay if max(dynamics.max(), timely.max()) >= 0.6 else max(echo - 1, 0)
        most = 3 * np.maximum(spread, adaptation.channels[facts.ERROR_SIZE])
        base += np.clip(row.offset, -most, most) / policy.level_rows
        spread += (np.minimum(np.abs(row.offset), 2 * most) - spread) / policy.level_rows
        if (number + 1) % BLOCK == 0:
            tracks.end_block(whole=number + 1 - BLOCK >= delay)
    return np.array(result)
