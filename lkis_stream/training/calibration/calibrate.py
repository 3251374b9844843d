"""From a fitted Koopman model to one that can raise alarms."""

from dataclasses import replace

import numpy as np

from lkis_stream.arrays import Ints
from lkis_stream.detection.engine.adaptive.experience import new_channels
from lkis_stream.detection.engine.compiled import CompiledModel, compile_model
from lkis_stream.detection.engine.groups import lay_out
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.assessment import Assessment
from lkis_stream.detection.profile import ERROR, NormalProfile
from lkis_stream.errors import DataError
from lkis_stream.training.calibration import held_out, profile, scoring
from lkis_stream.training.calibration.following import find_course, follow
from lkis_stream.training.calibration.rehearsal import Rehearsal
from lkis_stream.training.data.episodes import runs
from lkis_stream.training.data.scaled import Scaled
from lkis_stream.training.data.split import Fold
from lkis_stream.training.options import TrainOptions


def _compiled(fold: Fold, normal: NormalProfile, facts: np.ndarray | None = None) -> CompiledModel:
    """For scaled values, and without slack, so that slack only ever takes alarms away."""
    zeros = np.zeros_like(normal.slack)
    return compile_model(fold.dynamics, replace(normal, slack=zeros), zeros, zeros + 1, facts)


def calibrate(data: Scaled, final: Fold, folds: list[Fold], options: TrainOptions) -> Model:
    """The `folds` stand in for the `final` model on the rows that they were not fitted to."""
    history, split, wishes = data.whole, data.split, data.whole.wishes(options)
    owners = _folds_by_row(data, folds)
    slack, suspects = wishes.slack / data.scale, data.screened.suspects
    budget = options.incidents_per_sample(history.period)

    def describe(fold: Fold) -> NormalProfile:
        return profile.describe(split, fold, slack, wishes.direction != 0, data.resolution)

    normals = [describe(fold) for fold in folds]
    rows, measures = held_out.held_out_measures(data.kept, folds, list(map(_compiled, folds, normals)))
    if not len(rows):
        raise DataError("the held-out part of the history has no values to set the threshold from")
    odd_rows = rows[:0]
    # Anomalies of shape pass the screen, and must not be remembered as usual states.
    if options.screens and (odd := scoring.suspect_rows(measures, len(slack))).any():
        suspects, odd_rows = suspects + len(runs(odd)[0]), data.screened.rows[rows[odd]]
        final, *folds = (fold.without(rows[odd]) for fold in (final, *folds))
        normals = [describe(fold) for fold in folds]
        rows, measures = held_out.held_out_measures(data.kept, folds, list(map(_compiled, folds, normals)))
    forecasts, normal = held_out.held_out_forecasts(split, folds), describe(final)
    if options.adapts:
        scores = scoring.severity(measures, len(slack))
        error_size, delay = normal.forecast_error[0], final.dynamics.delay
        following, band, trusted = follow(data, find_course(data), forecasts, error_size, delay, options)
        trusted[odd_rows] = np.nan
        models = [lay_out([_compiled(*each, following.facts)]) for each in zip(folds, normals, strict=True)]
        rehearsal = Rehearsal(history.times, history.starts(), owners, models, scores, history.period)
        learned = rehearsal.experience(following, data.scaled, trusted if options.screen else None)
        following = replace(following, experience=new_channels(following.facts, data.centre, data.scale, learned))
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
        band=band * data.scale,
    )
    return Model(
        channels=history.channels,
        period=history.period,
        preset=options.preset,
        signal="fused" if options.adapts else "phi",
        centre=data.centre,
        scale=data.scale,
        dynamics=final.dynamics,
        normal=normal,
        scoring=scores,
        assessment=assessment,
        adaptation=following,
    )


def _folds_by_row(data: Scaled, folds: list[Fold]) -> Ints:
    """For each row of the history, the fold that held it out, or else that of the next row that one did."""
    rows = np.concatenate([data.screened.rows[fold.held_out + 1] for fold in folds])
    owners: Ints = np.repeat(np.arange(len(folds)), [len(fold.held_out) for fold in folds])
    order = np.argsort(rows)
    return owners[order][np.searchsorted(rows[order], np.arange(len(data.whole.times))).clip(max=len(rows) - 1)]
