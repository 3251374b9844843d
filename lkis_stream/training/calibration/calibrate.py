"""From a fitted Koopman model to one that can raise alarms."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import BAND_HIGH, BAND_LOW, Adaptation
from lkis_stream.detection.engine.adaptive.layout import track_table
from lkis_stream.detection.engine.compiled import CompiledModel, compile_model
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.assessment import Assessment
from lkis_stream.detection.profile import ERROR, NormalProfile
from lkis_stream.detection.signals.signal import OF_LEVEL, Past
from lkis_stream.errors import DataError
from lkis_stream.preparation.local_time import local_seconds
from lkis_stream.training.calibration import adaptation, calendar, held_out, profile, scoring
from lkis_stream.training.calibration.experience import Course, gain_experience
from lkis_stream.training.calibration.noise import fit_noise
from lkis_stream.training.data.episodes import Episodes, runs
from lkis_stream.training.data.screening import Screened
from lkis_stream.training.data.split import Fold, Split, scaled_array
from lkis_stream.training.fitting import lags
from lkis_stream.training.options import TrainOptions


@dataclass(frozen=True)
class Fitted:
    """What training has made of the history before calibration. Only `whole` and `screened` are in input units."""

    whole: Episodes
    screened: Screened
    centre: Floats
    scale: Floats
    resolution: Floats
    split: Split
    final: Fold
    folds: list[Fold]

    def scaled(self, rows: slice) -> Floats:
        """Of the whole history."""
        return (self.whole.values[rows] - self.centre) / self.scale

    def kept(self, rows: slice) -> Floats:
        """Of the screened history, scaled and with NaN where missing."""
        return np.where(self.screened.missing(rows), np.nan, self.split.rows[rows].astype(np.float64))


def _compiled(fold: Fold, normal: NormalProfile, facts: Floats | None = None) -> CompiledModel:
    """For scaled values, and without slack, so that slack only ever takes alarms away."""
    zeros = np.zeros_like(normal.slack)
    return compile_model(fold.dynamics, replace(normal, slack=zeros), zeros, zeros + 1, facts)


def calibrate(fitted: Fitted, options: TrainOptions, slack: Floats, direction: Floats) -> Model:
    history, split, final, folds = fitted.whole, fitted.split, fitted.final, fitted.folds
    slack, suspects = slack / fitted.scale, fitted.screened.suspects
    budget = options.incidents_per_sample(history.period)

    def describe(fold: Fold) -> NormalProfile:
        return profile.describe(split, fold, slack, direction != 0, fitted.resolution)

    normals = [describe(fold) for fold in folds]
    rows, measures = held_out.held_out_measures(fitted.kept, folds, list(map(_compiled, folds, normals)))
    if not len(rows):
        raise DataError("the held-out part of the history has no values to set the threshold from")
    # Anomalies of shape pass the screen, and must not be remembered as usual states.
    if options.screens and (odd := scoring.suspect_rows(measures, len(slack))).any():
        suspects += len(runs(odd)[0])
        final, *folds = (fold.without(rows[odd]) for fold in (final, *folds))
        normals = [describe(fold) for fold in folds]
        rows, measures = held_out.held_out_measures(fitted.kept, folds, list(map(_compiled, folds, normals)))
    forecasts, normal = held_out.held_out_forecasts(split, folds), describe(final)
    if options.adapts:
        scores = scoring.severity(measures, len(slack))
        following, band = _adaptation(fitted, forecasts, normal, options, slack, direction)
        course = _course(fitted, [_compiled(*each, following.channels) for each in zip(folds, normals, strict=True)])
        # The peaks of a season that only the window knows are no unusual levels.
        seasonal = final.dynamics.delay > lags.LONGEST and not options.delay
        trusting = (track_table(following)[OF_LEVEL] > 0) & seasonal | (not options.screen)
        experience = gain_experience(course, following, scores, history.period, trusting)
        following = replace(following, experience=experience)
    else:
        scores, following = scoring.phi_alone(measures, budget), None
        band = forecasts.band(np.ones_like(forecasts.next_row), history.readings > 0)
    skill, constant = forecasts.skill(), (np.ptp(split.rows, axis=0) == 0) & (slack == 0)
    assessment = Assessment(
        rows=len(split.rows),
        episodes=len(split.lengths),
        calibration_rows=len(rows),
        incidents_per_sample=budget,
        suspect_stretches=suspects,
        constant_channels=tuple(
            name for name, is_so in zip(history.channels, constant & (history.readings == 0), strict=True) if is_so
        ),
        skill_steps=tuple(skill),
        skill=tuple(skill.values()),
        usual_error=max(float(measures[:, ERROR].mean()), scoring.LEAST_USUAL[ERROR]),
        band=band * fitted.scale,
    )
    return Model(
        channels=history.channels,
        period=history.period,
        preset=options.preset,
        signal="fused" if options.adapts else "phi",
        centre=fitted.centre,
        scale=fitted.scale,
        dynamics=final.dynamics,
        normal=normal,
        scoring=scores,
        assessment=assessment,
        adaptation=following,
    )


def _adaptation(
    fitted: Fitted,
    forecasts: held_out.Forecasts,
    normal: NormalProfile,
    options: TrainOptions,
    slack: Floats,
    direction: Floats,
) -> tuple[Adaptation, Floats]:
    """Still without experience, and the band that goes with its noise."""
    history, period = fitted.whole, fitted.whole.period
    timed = period is not None and not np.isnan(history.times).all()
    local = local_seconds(history.times, options.timezone) if timed else np.full(len(history.times), np.nan)
    # A median over the days is not swayed by faults, and keeps the jobs that screening may have taken for faults.
    whole = scaled_array(*history.values.shape[::-1]).T  # each channel in one piece
    np.subtract(history.values, fitted.centre, out=whole)
    whole /= fitted.scale
    course = calendar.fit_calendar(whole, local, period)
    courses = partial(calendar.courses, course, local)
    for c, (channel, usual) in enumerate(zip(whole.T, courses(), strict=True)):
        offset, trusted = channel - usual, fitted.screened.untouched(c) & ~np.isnan(channel)
        trusted |= np.abs(offset) <= np.max(np.abs(offset), where=trusted, initial=0)
        channel[~trusted] = np.nan
    facts = adaptation.channel_facts(
        whole, courses(), normal.forecast_error[0], fitted.resolution, direction, history.differs.astype(np.float64)
    )
    when = local[fitted.screened.rows[forecasts.rows]]
    noise, factors = fit_noise(forecasts.errors[:, 0], forecasts.next_row, when, facts)
    band = forecasts.band(factors, history.readings > 0)
    facts[BAND_LOW], facts[BAND_HIGH] = band[:, 0]
    past = Past(whole, courses, local, history.lengths, facts, course)
    has_course = len(course.daily) + len(course.weekly) > 0
    following = Adaptation(
        timezone=options.timezone if timed else None,
        readings=history.readings,
        never_negative=history.never_negative.astype(np.int64),
        channels=facts,
        start_ranges=adaptation.start_ranges(past),
        calendar=course,
        noise=noise,
        signals=adaptation.fit_signals(past, slack, options.incidents_per_sample(period)),
        policy=adaptation.choose_policy(
            options.patience(period), period, local, fitted.final.dynamics.delay, has_course
        ),
        experience=None,
    )
    return following, band


def _course(fitted: Fitted, models: list[CompiledModel]) -> Course:
    whole, screened = fitted.whole, fitted.screened
    suspect = ~screened.untouched(*range(len(whole.channels)))
    # A row that no fold held out goes to the fold of the next one that was.
    rows = np.concatenate([screened.rows[fold.held_out + 1] for fold in fitted.folds])
    owners: Ints = np.repeat(np.arange(len(models)), [len(fold.held_out) for fold in fitted.folds])
    order = np.argsort(rows)
    judges = owners[order][np.searchsorted(rows[order], np.arange(len(suspect))).clip(max=len(rows) - 1)]
    return Course(fitted.scaled, whole.times, whole.starts(), suspect, judges, models)
