"""The detector in plain NumPy, to learn the method from and to test the compiled engine against.

`Stream.step` is the whole path of a row: measure, weigh the evidence, judge, decide, and learn through the gate. Arrays
have one row for each channel, and one column for each signal. It takes a stream that begins like the history and
sends every value. Gaps, mutes, a member's first rows, `direction`, `min_deviation` and blame have tests of their own.
"""

from types import SimpleNamespace

import numpy as np

from lkis_stream.detection.engine.adaptive.signals import SIGNALS, floors
from lkis_stream.detection.profile import MEASURES
from lkis_stream.preparation.local_time import DAY, HOUR, WEEK, local_seconds

NAMES = [signal.name for signal in SIGNALS]
RATES = np.array([2 / (signal.span + 1) for signal in SIGNALS])
ERROR, ERROR_4, ERROR_16, RESIDUAL, RESIDUAL_4, RESIDUAL_16, JUMP, SHIFT, STEP, DRIFT = (
    NAMES.index(name)
    for name in (
        *("error", "error over 4 rows", "error over 16 rows"),
        *("residual", "residual over 4 rows", "residual over 16 rows"),
        *("jump", "shift", "step", "drift"),
    )
)
OWN = slice(ERROR, None)  # the signals before are of the whole row
BLOCK = 12


def fields(records):
    return SimpleNamespace(**{name: records[name].astype(float) for name in records.dtype.names})


def bounded(value, most):
    return np.where(np.abs(value) > most, np.sign(value) * most, value)


def koopman(model, rows):
    """What the Koopman model makes of the last of `delay` + 1 scaled rows."""
    normal, row = model.normal, rows[-1]
    before, now = model.dynamics.observe(np.array([rows[:-1].ravel(), rows[1:].ravel()]))
    error, offset = row - before @ model.dynamics.leads[0], row - normal.level
    # Errors that are large but common in the history are squeezed, so that they do not drown the other channels.
    sizes = error / normal.forecast_error[0]
    for c, (extreme, target) in enumerate(normal.error_squeeze):
        if extreme > target:
            knots = [0, 2.5, extreme, 1e9 * extreme], [0, 2.5, target, 1e9 * target]
            sizes[c] = np.sign(sizes[c]) * np.interp(abs(sizes[c]), *knots)
    return {
        "errors": error,
        "implied offsets": offset @ normal.level_precision / np.diag(normal.level_precision) * (len(row) > 1),
        "error": np.sqrt(sizes @ normal.error_precision @ sizes / len(row)),
        "level": np.sqrt(offset @ normal.level_precision @ offset / len(row)),
        "novelty": np.linalg.norm(normal.states - now @ normal.embedding, axis=1).min(),
        "fast modes": np.sqrt(np.mean((now @ normal.fast_modes) ** 2)),  # φ and the next three
    }


class Stream:
    def __init__(self, model):
        self.model, self.policy, self.floors = model, model.adaptation.policy, floors(model.adaptation.facts)
        self.facts, self.own = fields(model.adaptation.facts), fields(model.adaptation.experience)
        self.each = np.arange(len(model.channels))
        self.window, self.rows, self.hour, self.unbroken_hours = [], 0, None, 0
        self.next_noise, self.involved = np.ones(len(self.each)), np.zeros(len(self.each), bool)
        self.mean_squares, self.mean_severity = np.array([model.scoring.usual**2] * 2), 0.0
        self.opened, self.length, self.calm, self.wait, self.watch, self.deadline = None, 0, 0, 0, 0, 1
        self.gathered, self.story = [[] for _ in self.each], []

    def step(self, time, values):
        """The row's score. Changes of the incident go into `story`."""
        zone, own = self.model.adaptation.timezone, self.own
        local = local_seconds(np.array([time]), zone)[0] if zone else None
        if zone and local // HOUR != self.hour:
            self.turn_hour(int(local // HOUR))
        self.window = [*self.window[-self.model.warmup :], values]
        row = self.expect(local, (np.array(self.window) - own.centre) / own.scale)
        self.measure(row)
        opens, holds = self.judge(row)
        score = self.score(max(opens.max(), holds.max()), row.found)
        self.decide(time, row, opens, holds)
        self.follow_normal(values, row)
        self.learn(row)
        return score

    # Measure

    def expect(self, local, window):
        """The row beside the Koopman model's forecast, and beside the calendar with the stream's own corrections."""
        own, model, calendar = self.own, self.model, self.model.adaptation.calendar
        row = SimpleNamespace(value=window[-1], calendar=0 * window[-1], hour=None)
        row.found, correction = koopman(model, window) if len(window) > model.warmup else None, 0
        if local is not None:
            for table, cycle in ((calendar.daily, DAY), (calendar.weekly, WEEK)):
                row.calendar += table[int(local / cycle % 1 * len(table) + 0.5) % len(table)] if len(table) else 0
            row.hour, hours = int(local // HOUR % 24), (local + model.period / 2) / HOUR - 0.5
            hours = hours if model.period < HOUR else row.hour
            correction = np.array([np.interp(hours, np.arange(24), daily, period=24) for daily in own.daily])
        row.expected = own.amplitude * row.calendar + correction + own.level
        row.residual = self.beyond_last_weeks(row.value - row.expected)
        row.forecast_noise, forecast = self.next_noise, 0 * row.value
        if len(window) >= model.warmup:
            forecast = model.dynamics.forecast(window[-model.warmup :].reshape(1, -1), 1)[0, 0]
        self.next_noise = self.noise_at(forecast, row.hour)
        return row

    def beyond_last_weeks(self, residual):
        return residual - residual.clip(self.own.week_low, self.own.week_high)

    def noise_at(self, level, hour):
        facts = self.facts
        share, table = (level - facts.lowest) / (facts.highest - facts.lowest + 1e-12), facts.noise_by_level
        noise = np.array([np.interp(share[c], np.linspace(0, 1, table.shape[1]), table[c]) for c in self.each])
        noise += (share - 1).clip(0, 3) * (table[:, -1] - table[:, 0]).clip(0)
        return noise if hour is None else noise * facts.noise_by_hour[:, hour]

    def measure(self, row):
        """The signals, each averaged over its own span. NaN is no input."""
        facts, own, value, residual = self.facts, self.own, row.value, row.residual
        found = row.found or dict.fromkeys(["errors", "implied offsets", *MEASURES], np.nan)
        # A forecast cannot rightly lie further from the expected value than the channel's predictable part reaches.
        scatter = np.maximum(facts.scatter, 1.25 * own.spread)
        most = np.abs(residual) + 3 * np.sqrt((scatter**2 - facts.error_size**2).clip(0))
        error, step = bounded(found["errors"], most + facts.error_size), value - own.previous
        row.implied_offset, row.step = found["implied offsets"], step
        own.unchanged = (own.unchanged + 1) * (step == 0)
        own.previous, explained = value.copy(), value - row.expected - residual  # by the last two weeks
        own.hour_highs[:, 0] = np.maximum(own.hour_highs[:, 0], value - explained.clip(max=0))
        own.activity += np.nan_to_num(2 / 17 * (np.minimum(np.abs(step), 20 * facts.step_size) - own.activity))
        offset = value - own.amplitude * row.calendar - own.anchor - explained
        own.quick_drift += 2 / 17 * (offset - own.quick_drift)
        own.slow_drift += 2 / 201 * (bounded(offset, np.abs(own.slow_drift) + 10 * own.spread + 0.003) - own.slow_drift)
        inside, extent = value.clip(facts.lowest, facts.highest), facts.highest - facts.lowest
        point = ((inside - facts.lowest) / (extent + 1e-12) * (facts.gaps.shape[1] - 1) + 0.5).astype(int)
        inputs = {
            "joint error": np.minimum(found["error"], 50),
            "novelty": found["novelty"],
            "fast modes": found["fast modes"],
            "error": error if row.found else step * np.exp(own.upper[:, ERROR] - own.upper[:, STEP]),
            **dict.fromkeys(NAMES[ERROR_4 : ERROR_16 + 1], np.abs(error) / np.maximum(row.forecast_noise, 1)),
            "relation": bounded(row.implied_offset - own.relation, most + scatter),
            **dict.fromkeys(NAMES[RESIDUAL : RESIDUAL_16 + 1], residual),
            "residual over noise": residual / self.noise_at(row.expected, row.hour),
            "jump": residual - own.recent_residual,
            "shift": residual - own.slow_residual,
            "persistence": residual / (np.abs(residual) / 3 + own.spread + self.floors[:, RESIDUAL]),
            "above": (value - own.level).clip(0),
            "below": (own.level - value).clip(0),
            "unfamiliar value": facts.gaps[self.each, point],
            "step": step,
            "activity": bounded(np.abs(step), extent + 20 * facts.step_size),
            "drift": np.where(np.abs(own.slow_drift) < np.abs(own.quick_drift), own.slow_drift, own.quick_drift),
            "lull": facts.step_size / (own.activity + 0.05 * facts.step_size) + 0 * step,
            "stuck": own.unchanged * np.all(np.abs(value[:, None] - facts.rests) > 1e-6, axis=1),
            "missed peak": own.shortfall / facts.peak_size,
            "absent": 0,
        }
        row.input = np.column_stack([np.broadcast_to(inputs[name], value.shape) for name in NAMES])
        average = own.average = np.where(
            np.isnan(row.input), 0.95 * own.average, own.average + RATES * (row.input - own.average)
        )
        # A long average lets go as soon as a short one no longer bears it out.
        average[:, ERROR_16] = np.minimum(average[:, ERROR_16], 1.5 * average[:, ERROR_4] + facts.error_size)
        for long, short, spreads in ((RESIDUAL_16, RESIDUAL_4, 2), (SHIFT, RESIDUAL_16, 1)):
            average[:, long] = bounded(average[:, long], 1.5 * np.abs(average[:, short]) + spreads * own.spread)
        row.size = np.abs(average)
        row.log_size = np.log(np.maximum(row.size, self.floors))

    # Evidence, and the judge

    def judge(self, row):
        """Each channel's logits to open an incident and to hold one. It is asked only where a signal is raised."""
        own, count = self.own, len(self.each)
        known = np.where(own.blocks >= 3, row.log_size, -np.inf)
        row.strength, row.novelty = ((known - reference)[:, OWN].max(axis=1) for reference in (own.upper, own.seen))
        row.is_raised = (known - own.upper).max(axis=1) > 0.25
        others = ~np.eye(count, dtype=bool)
        context = [
            np.where(others, row.strength, 0).max(axis=1).clip(0, 6),
            3 * np.sqrt((others & (row.strength > 0.4)).sum(axis=1) / max(count - 1, 1)),
            3 * np.sqrt((others & (row.novelty > 0)).sum(axis=1) / max(count - 1, 1)),
            np.full(count, -np.log(count)),
        ]
        evidence = np.column_stack(
            [*self.rarities(np.maximum(known, own.median), row.hour), *self.sizes(row), *context, *self.character(row)]
        )
        opens, holds = self.model.adaptation.judge(evidence).T + self.policy.sensitivity
        return np.where(row.is_raised, opens, -np.inf), np.where(row.is_raised & self.involved, holds, -np.inf)

    def rarities(self, size, hour):
        """How rare: each signal against five references, in units of each one's distance from the median."""
        own, habit = self.own, 0
        if hour is not None:
            habits = own.habit[:, np.arange(hour - 1, hour + 2) % 24] / 8  # an incident has just taught the first
            habit = np.where(self.involved[:, None], habits[:, 1:].max(axis=1), habits.max(axis=1))
        yield (size - own.upper).clip(-2, 6)
        usual = np.where(habit > 0, own.upper + habit, -np.inf)  # a habit raises them all
        for reference in (*np.maximum([own.upper, own.record, own.seen, own.recent], usual), own.upper + habit):
            yield (1.5 * (size - reference) / ((reference - own.median).clip(0) + 0.5)).clip(-2, 6)

    def span(self):
        return np.maximum(self.own.high - self.own.low, self.facts.resolution).clip(0.021)

    def sizes(self, row):
        """How large: mostly against the channel's range and against its expected value."""
        facts, own, size, span = self.facts, self.own, row.size.T, self.span()
        level, observed = (np.abs(each + own.centre / own.scale) + 0.05 * span for each in (row.expected, row.value))
        units = own.centre + own.scale * row.value
        is_counted = (facts.is_whole > 0) & (np.abs(units - units.round()) < 0.01)
        ratios = [
            *(
                size[s] / unit
                for s in (ERROR, RESIDUAL, RESIDUAL_4, RESIDUAL_16, JUMP, SHIFT, DRIFT)
                for unit in (span, level)
            ),
            (row.value - own.high).clip(0) / span + 0.01,
            (own.low - row.value).clip(0) / span + 0.01,
            level / observed,
            np.where(is_counted, np.minimum(size[RESIDUAL] * own.scale / 8, 1), 1),
            size[DRIFT] / (facts.swing + facts.trend * self.rows),
            size[RESIDUAL_16] / np.maximum(facts.scatter, facts.error_size),
            size[ERROR] / facts.error_size / 3,
            size[NAMES.index("persistence")] + 0.1,
            size[NAMES.index("stuck")] / 8 + 1,
            10 * size[NAMES.index("absent")] + 1,
        ]
        return np.log(np.clip(ratios, 1e-3, 100))

    def character(self, row):
        """What sort of channel it is: how well known, how lively, how predictable and how unruly."""
        facts, own, span, sudden = self.facts, self.own, self.span(), [ERROR, RESIDUAL, JUMP, STEP]
        ratios = [(own.blocks[:, STEP] + 1) / 256, facts.liveliness + 0.01, facts.error_size / span]
        yield from np.log(np.clip(ratios, 1e-3, 100))
        for apart in (own.upper - own.median, own.record - own.upper):
            yield apart[:, sudden].clip(max=6).sum(axis=1) / 2

    def score(self, logit, found):
        """At least 1 exactly where a logit is at least 0, and otherwise mostly the Koopman model's severity."""
        scoring, (average, recent), severity = self.model.scoring, self.mean_squares, 0.0
        if found:
            squares = np.array([found[MEASURES[index]] for index in scoring.signal]) ** 2
            recent += 0.4 * (squares - recent)
            average += 2 / (scoring.span + 1) * (squares - average)
            average[:] = np.minimum(average, 2.5**2 * np.maximum(recent, scoring.usual**2))
            raw = np.linalg.norm(scoring.joint * (np.sqrt(average) - scoring.centre).clip(0))
            severity = raw / max(1, self.mean_severity / 0.6)
            self.mean_severity += min(raw - self.mean_severity, 1) / 20_000
        if logit >= 0:
            return (1 + min(logit, 50) / 20) * (1 + severity / 2)
        return max(0.99 * severity / (severity + 1), np.exp(4 * logit))

    # Incidents

    def decide(self, time, row, opens, holds):
        own, logits = self.own, np.maximum(opens, holds)
        is_fault, is_open = logits.max() >= 0, self.opened is not None
        # A second fault is plain on a channel that had no part in the first, or far worse than all of the first.
        shown = np.max([own.peak, own.last_peak, own.upper], axis=0)
        is_worse = (row.log_size > shown + np.log(3))[:, [ERROR, STEP]].all(axis=1) & ~(row.step * row.residual < 0)
        is_plain = ((row.strength > 1) & (row.novelty > 0)) | (row.strength > 2)
        supersedes = (
            is_open and self.length >= 36 and ((opens >= 0) & np.where(self.involved, is_worse, is_plain)).any()
        )
        own.quarantine[opens >= -2] = 36  # a near miss shuts the gate too
        if fires := supersedes or (is_fault and not is_open):
            self.story += [(self.rows, "superseded")] * bool(supersedes) + [(self.rows, "firing")]
            self.opened, self.length, self.deadline, own.earlier_change[:] = time, 0, 1, np.nan
        if is_fault and (self.length or self.watch):  # a fault that flickers must stay away for longer
            self.wait = min(max(self.wait, 2 * self.calm), 40)
        self.calm = 0 if is_fault else self.calm + 1
        if self.opened is None:
            self.watch = max(self.watch - 1, 0)
            self.wait *= self.watch > 0
            return
        self.length += 1
        offset = row.value - own.amplitude * row.calendar - own.anchor
        has_crept = np.sign(offset) * own.slow_drift > np.maximum(np.abs(offset) / 3, own.spread)
        has_crept &= row.log_size[:, RESIDUAL] < own.upper[:, RESIDUAL] + np.log(2)
        for c in np.flatnonzero((opens >= -1) & ~self.involved):
            self.involved[c], self.gathered[c], own.patience[c] = True, [], 3 * has_crept[c]
        if self.calm >= max(np.clip(3 * HOUR / (self.model.period or 1), 3, 12), self.wait):
            self.end("recovered", watch=40)
        elif is_fault and not fires and self.is_due(time):
            grows = [self.involved[c] and self.is_growing(c) for c in self.each]
            if grows[np.argmax(logits + 2 * row.strength)]:
                return
            for c in np.flatnonzero(self.involved & row.is_raised):
                if not (holds[c] > 0 and grows[c]):
                    self.accept(c)
                    row.value[c] = np.nan
            self.end("new_normal", watch=0)
            self.wait = 0

    def end(self, resolution, watch):
        """All of an incident counts as one peak that has been seen. Its gate stays shut for a little longer."""
        own, involved = self.own, self.involved
        self.remember(involved, np.maximum(own.peak, own.last_peak))
        own.peak[involved], own.last_peak[involved], own.quarantine[involved] = -np.inf, -np.inf, 36
        self.story.append((self.rows, resolution))
        self.opened, self.watch, self.involved = None, watch, np.zeros_like(involved)

    def is_due(self, time):
        lasted = (self.length - 1) / max(self.policy.accept_rows, 3)
        if self.policy.accept_seconds:
            lasted = min(lasted, (time - self.opened) / self.policy.accept_seconds)
        is_due, self.deadline = lasted >= self.deadline, max(self.deadline, lasted // 1 + 1)
        return is_due

    # New normals

    def moments(self, c):
        """Of the value, the calendar and the row's number in this incident, with the older rows fading."""
        rows, policy = np.array(self.gathered[c]), self.policy
        memory = max(max(policy.accept_rows, policy.accept_seconds / (self.model.period or 1)) / 2, 24)
        weights = (1 - 1 / memory) ** np.minimum(np.arange(len(rows))[::-1], len(rows) - memory).clip(0)
        mean, covariance = np.average(rows, 0, weights), np.cov(rows[:, :3].T, aweights=weights, bias=True)
        return mean, covariance

    def is_growing(self, c):
        own, (mean, covariance) = self.own, self.moments(c)
        slopes = np.linalg.solve(covariance[1:, 1:] + 1e-12 * np.eye(2), covariance[0, 1:])
        scatter = np.sqrt(max(covariance[0, 0] - slopes @ covariance[0, 1:], 0))
        change = mean[0] - own.centre[c] - own.scale[c] * (own.amplitude[c] * mean[1] + own.level[c])
        extent = np.sqrt(12 * (covariance[2, 2] - covariance[1, 2] ** 2 / (covariance[1, 1] + 1e-12)))
        noise = max(0.4, 2 * np.sqrt(12 / len(self.gathered[c]))) * scatter
        way, earlier = np.sign(change), own.earlier_change[c]
        is_ramp = way * covariance[0, 2] > 0.95 * np.sqrt(covariance[0, 0] * covariance[2, 2])
        if np.isnan(earlier):
            grows = way * slopes[1] * extent > max(noise, 0.25 * abs(change)) or is_ramp
        else:
            grows = way * (change - earlier) > max(noise / 2, 0.05 * abs(change))
        has_grown = grows and not np.isnan(earlier)
        own.patience[c] = min(own.patience[c] + 1, 3) if has_grown else max(own.patience[c] - 1, grows)
        own.earlier_change[c] = change if grows or np.isnan(earlier) else earlier
        return own.patience[c] > 0

    def accept(self, c):
        """Find the centre and scale under which the channel looks like the history again."""
        facts, own, (mean, covariance) = self.facts, self.own, self.moments(c)
        scatter = max(facts.scatter[c], facts.error_size[c])
        scale = max(np.sqrt(covariance[0, 0] / (covariance[1, 1] + scatter**2)), mean[3] / facts.step_size[c])
        scale = scale if scale >= 1.5 * own.scale[c] else own.scale[c]
        amplitude = max((covariance[0, 1] / scale + 0.1 * scatter**2) / (covariance[1, 1] + 0.1 * scatter**2), 0)
        middle = mean[1] + facts.offset[c]
        self.move(c, mean[0] - scale * middle, scale, middle - amplitude * mean[1], amplitude)
        own.blocks[c], self.involved[c] = 0, False
        own.peak[c] = own.last_peak[c] = own.hour_peak[c] = -np.inf

    def move(self, c, *normal):
        own = self.own
        for name, new in zip(("centre", "scale", "level", "amplitude"), normal, strict=True):
            getattr(own, f"former_{name}")[c], getattr(own, name)[c] = getattr(own, name)[c], new
        for name in ("former_fit", "recent_residual", "slow_residual", "hour_sum", "hour_rows", "average"):
            getattr(own, name)[c] = 0
        own.unchanged[c] = own.quick_drift[c] = own.slow_drift[c] = own.shortfall[c] = 0
        own.anchor[c], own.activity[c] = own.level[c], self.facts.step_size[c]
        own.previous[c], own.hour_highs[c] = np.nan, -np.inf

    def follow_normal(self, values, row):
        """Gather what a new normal would need, and go back to the former one once that fits far better."""
        own, known = self.own, ~np.isnan(row.value)
        own.hour_sum += np.nan_to_num(row.value - row.expected)
        own.hour_rows += known
        for c in np.flatnonzero(self.involved):
            self.gathered[c].append((values[c], row.calendar[c], self.rows, own.scale[c] * abs(row.step[c])))
        expected = row.expected + (own.former_amplitude - own.amplitude) * row.calendar + own.former_level - own.level
        now, former = (
            (own.scale * (row.value - row.expected)) ** 2,
            (values - own.former_centre - own.former_scale * expected) ** 2,
        )
        gain = (now - former) / (now + former + (own.former_scale * self.facts.error_size) ** 2)
        own.former_fit += np.nan_to_num(gain - own.former_fit) / 16
        for c in np.flatnonzero(own.former_fit > 0.7):
            self.move(c, own.former_centre[c], own.former_scale[c], own.former_level[c], own.former_amplitude[c])
            row.value[c] = np.nan

    # Learning

    @property
    def gate(self):
        return ~self.involved & (self.own.quarantine == 0)

    def lesson(self, residual):
        """No row and no hour teaches more than three usual residuals."""
        return np.nan_to_num(bounded(residual, 3 * np.maximum(self.own.spread, self.facts.error_size)))

    def learn(self, row):
        own, is_open = self.own, self.gate & ~np.isnan(row.value)
        rate = is_open / self.policy.level_rows
        own.level += rate * self.lesson(row.residual)
        own.spread += rate * np.nan_to_num(2 * self.lesson(np.abs(row.residual) / 2) - own.spread)
        own.recent_residual += is_open * 2 / 41 * self.lesson(row.residual - own.recent_residual)
        own.slow_residual += is_open * 2 / 201 * self.lesson(row.residual - own.slow_residual)
        own.relation += rate * self.lesson(row.implied_offset - own.relation)
        step = rate * np.maximum(own.high - own.low, self.facts.error_size)
        own.low += step * (0.05 - (row.value < own.low))
        own.high += step * (0.95 - (row.value < own.high))
        known = np.where(np.isnan(row.input), -np.inf, row.log_size)
        own.peak, own.hour_peak = (
            np.maximum(own.peak, known),
            np.maximum(own.hour_peak, np.rint(8 * (known - own.upper))),
        )
        self.rows += 1
        if self.rows % BLOCK == 0:
            self.end_block()
        own.quarantine = (own.quarantine - 1).clip(0)

    def end_block(self):
        """Learn from the peaks of the block before this one, so that the onset of a fault is not learned."""
        own = self.own
        learns = self.gate[:, None] & (own.last_peak > -np.inf)
        peak, median, upper, record = (each[learns] for each in (own.last_peak, own.median, own.upper, own.record))
        blocks = own.blocks[learns] = (own.blocks[learns] + 1).clip(max=255)
        rate, is_first = 4 / (blocks + 3), blocks <= 3
        # Bounded steps make these the median and the 97th percentile.
        median = np.select(
            [blocks == 1, is_first], [peak, (median + peak) / 2], median + rate / 2 * (4 * (peak - median)).clip(-1, 1)
        )
        step = np.minimum(2 * rate, 0.5) * (4 * (peak - upper)).clip(-1, 1) * np.where(peak < upper, 0.03, 0.97)
        upper = np.where(is_first, np.maximum(upper, peak), upper + step)
        crest = np.where(peak >= own.peak[learns], np.minimum(peak, upper + 5), -np.inf)  # not while it still rises
        record = np.maximum(record - 0.0005 * 255 / blocks, (record + crest) / 2)
        own.median[learns], own.upper[learns], own.record[learns] = np.maximum.accumulate([median, upper, record])
        self.remember(~self.involved, own.last_peak)
        own.last_peak = np.where(self.involved[:, None], np.maximum(own.last_peak, own.peak), own.peak)
        own.peak = np.full_like(own.peak, -np.inf)

    def remember(self, channels, peaks):
        own = self.own
        is_crest, peaks = peaks >= own.peak, np.minimum(peaks, own.upper + 5)
        crests = np.where(is_crest, peaks, -np.inf)
        own.seen[channels] = np.max([own.seen - 0.0005, crests, own.record], axis=0)[channels]
        own.recent[channels] = np.max([own.recent - 0.07, peaks, own.median], axis=0)[channels]

    def turn_hour(self, hour):
        """Habits and the last weeks count incidents too, but each only once."""
        facts, own, ended = self.facts, self.own, self.hour
        self.hour, self.unbroken_hours = hour, self.unbroken_hours + 1 if hour - 1 == ended else 0
        # The usual peak of three hours is set against the highest value of the five around them.
        highest = np.where(own.hour_highs > -np.inf, own.hour_highs, np.inf).max(axis=1)
        own.shortfall = (facts.usual_peak[:, (hour - 3) % 168] - highest).clip(0) * (self.unbroken_hours >= 5)
        own.hour_highs = np.column_stack([np.full(len(highest), -np.inf), own.hour_highs[:, :-1]])
        if ended is not None:
            is_new = not self.policy.first_hour <= ended < self.policy.last_hour
            lasted = self.involved * self.length * self.model.period
            habit, counts = own.habit[:, ended % 24], (own.hour_peak > -128) & (own.blocks >= 3)
            habit += (own.hour_peak - habit).clip(-3, 9) * (counts & is_new & (lasted < DAY)[:, None])
            mean = own.hour_sum / own.hour_rows.clip(1)
            taught = 0.25 * self.lesson(self.beyond_last_weeks(mean)) * self.gate
            own.daily[:, ended % 24] += taught
            weeks, counts = own.weekly[:, ended % 168], is_new & (lasted < WEEK) & (own.hour_rows > 0)
            weeks[counts] = np.column_stack(
                [np.rint(12 * np.arcsinh((mean - taught) / facts.error_size)), weeks[:, 0]]
            )[counts]
        own.hour_peak[:], own.hour_sum[:], own.hour_rows[:] = -np.inf, 0, 0
        around = facts.error_size[:, None, None] * np.sinh(own.weekly[:, np.arange(hour - 1, hour + 2) % 168] / 12)
        own.week_low, own.week_high = around.max(axis=2).min(axis=1).clip(max=0), around.min(axis=2).max(axis=1).clip(0)


def detect(model, values, times):
    """The scores, and each change of an incident with its row."""
    stream = Stream(model)
    return np.array([stream.step(time, row) for time, row in zip(times, values, strict=True)]), stream.story
