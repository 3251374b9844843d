"""From a fitted Koopman model to one that can raise alarms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import FACTS, Adaptation, Policy, sensitivity_for, shipped_judge
from lkis_stream.detection.engine.adaptive.experience import new_channels
from lkis_stream.detection.engine.compiled import CompiledModel, compile_model
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.assessment import Assessment
from lkis_stream.detection.profile import ERROR, NormalProfile
from lkis_stream.errors import DataError
from lkis_stream.preparation.local_time import DAY, HOUR, local_seconds
from lkis_stream.training.calibration import calendar, held_out, profile, scoring
from lkis_stream.training.calibration.facts import describe_channel
from lkis_stream.training.calibration.noise import fit_noise
from lkis_stream.training.calibration.rehearsal import Rehearsal
from lkis_stream.training.data.episodes import Episodes, runs
from lkis_stream.training.data.screening import Screened
from lkis_stream.training.data.split import Fold, Split, scaled_array
from lkis_stream.training.options import TrainOptions

_LEVEL_ROWS = 100, 2_000  # a level is averaged over two days, within these bounds
_SETTLING_ROWS = 200  # beyond the warm-up, as many as training needs


class Wishes(NamedTuple):
    """What the options say of each channel. See `adaptation.FACTS`."""

    slack: Floats
    slack_share: Floats
    direction: Floats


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


def _compiled(fold: Fold, normal: NormalProfile, facts: np.ndarray | None = None) -> CompiledModel:
    """For scaled values, and without slack, so that slack only ever takes alarms away."""
    zeros = np.zeros_like(normal.slack)
    return compile_model(fold.dynamics, replace(normal, slack=zeros), zeros, zeros + 1, facts)


def calibrate(fitted: Fitted, options: TrainOptions, wishes: Wishes) -> Model:
    history, split, final, folds = fitted.whole, fitted.split, fitted.final, fitted.folds
    slack, suspects = wishes.slack / fitted.scale, fitted.screened.suspects
    budget = options.incidents_per_sample(history.period)

    def describe(fold: Fold) -> NormalProfile:
        return profile.describe(split, fold, slack, wishes.direction != 0, fitted.resolution)

    normals = [describe(fold) for fold in folds]
    rows, measures = held_out.held_out_measures(fitted.kept, folds, list(map(_compiled, folds, normals)))
    if not len(rows):
        raise DataError("the held-out part of the history has no values to set the threshold from")
    odd_rows = rows[:0]
    # Anomalies of shape pass the screen, and must not be remembered as usual states.
    if options.screens and (odd := scoring.suspect_rows(measures, len(slack))).any():
        suspects, odd_rows = suspects + len(runs(odd)[0]), fitted.screened.rows[rows[odd]]
        final, *folds = (fold.without(rows[odd]) for fold in (final, *folds))
        normals = [describe(fold) for fold in folds]
        rows, measures = held_out.held_out_measures(fitted.kept, folds, list(map(_compiled, folds, normals)))
    forecasts, normal = held_out.held_out_forecasts(split, folds), describe(final)
    if options.adapts:
        scores = scoring.severity(measures, len(slack))
        following, band, trusted = _adaptation(fitted, forecasts, normal, options, wishes)
        trusted[odd_rows] = np.nan
        models = [_compiled(*each, following.facts) for each in zip(folds, normals, strict=True)]
        rehearsal = Rehearsal(history.times, history.starts(), _folds_by_row(fitted), models, scores, history.period)
        learned = rehearsal.experience(following, fitted.scaled, trusted if options.screen else None)
        following = replace(following, experience=new_channels(following.facts, fitted.centre, fitted.scale, learned))
    else:
        scores, following = scoring.phi_alone(measures, budget), None
        band = forecasts.band(np.ones_like(forecasts.next_row), history.readings > 0)
    skill, constant = forecasts.skill(), (np.ptp(split.rows, axis=0) == 0) & (slack + wishes.slack_share == 0)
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
    fitted: Fitted, forecasts: held_out.Forecasts, normal: NormalProfile, options: TrainOptions, wishes: Wishes
) -> tuple[Adaptation, Floats, Floats]:
    """Still without experience. Also the band that goes with its noise, and the scaled values that are not suspect."""
    history, period = fitted.whole, fitted.whole.period
    timed = period is not None and not np.isnan(history.times).all()
    local = local_seconds(history.times, options.timezone) if timed else np.full(len(history.times), np.nan)
    # A median over the days is not swayed by faults, and keeps the jobs that screening may have taken for faults.
    whole = scaled_array(*history.values.shape[::-1]).T  # each channel in one piece
    np.subtract(history.values, fitted.centre, out=whole)
    whole /= fitted.scale
    course, facts = calendar.fit_calendar(whole, local, period), np.zeros(len(history.channels), FACTS)
    facts["error_size"], facts["resolution"], facts["differs"] = (
        normal.forecast_error[0],
        fitted.resolution,
        history.differs,
    )
    facts["slack"], facts["slack_share"], facts["direction"] = wishes
    for c, (channel, usual) in enumerate(zip(whole.T, calendar.courses(course, local), strict=True)):
        offset, trusted = channel - usual, fitted.screened.untouched(c) & ~np.isnan(channel)
        trusted |= np.abs(offset) <= np.max(np.abs(offset), where=trusted, initial=0)
        bridged = fitted.screened.bridges[c][0]
        trusted[bridged] &= np.abs(offset[bridged]) < np.abs(
            usual[bridged]
        )  # only a job, and no spike within the range
        channel[~trusted] = np.nan
        describe_channel(facts[c], channel.astype(np.float64), usual, local, history, c)
    factors = fit_noise(forecasts.errors[:, 0], forecasts.next_row, local[fitted.screened.rows[forecasts.rows]], facts)
    band = forecasts.band(factors, history.readings > 0)
    facts["band_low"], facts["band_high"] = band[:, 0]
    following = Adaptation(
        timezone=options.timezone if timed else None,
        readings=history.readings,
        never_negative=history.never_negative.astype(np.int64),
        facts=facts,
        calendar=course,
        policy=_policy(options, period, local, fitted.final.dynamics.delay, len(course.daily) + len(course.weekly) > 0),
        judge=shipped_judge(),
        experience=new_channels(facts, np.zeros(len(facts)), np.ones(len(facts))),
    )
    return following, band, whole


def _policy(options: TrainOptions, period: float | None, local: Floats, delay: int, has_course: bool) -> Policy:
    day = DAY / period if period else np.inf
    level_rows = np.clip(2 * day, *_LEVEL_ROWS)
    settling_rows = max(delay + _SETTLING_ROWS, day if has_course else 0)
    hours = (0, 0) if np.isnan(local).all() else (np.nanmin(local) // HOUR, np.nanmax(local) // HOUR)
    sensitivity = sensitivity_for(options.incidents_per_sample(period))
    return Policy(*map(float, (*options.patience(period), level_rows, settling_rows, *hours, sensitivity)))


def _folds_by_row(fitted: Fitted) -> Ints:
    """For each row of the history, the fold that held it out, or else that of the next row that one did."""
    rows = np.concatenate([fitted.screened.rows[fold.held_out + 1] for fold in fitted.folds])
    owners: Ints = np.repeat(np.arange(len(fitted.folds)), [len(fold.held_out) for fold in fitted.folds])
    order = np.argsort(rows)
    return owners[order][np.searchsorted(rows[order], np.arange(len(fitted.whole.times))).clip(max=len(rows) - 1)]
