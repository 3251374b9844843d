"""Calibrates the channels that no Koopman model covers. Each is forecast by its calendar and its last residual."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.adaptive.experience import new_channels
from lkis_stream.detection.engine.groups import all_alone
from lkis_stream.detection.model import Model
from lkis_stream.training.calibration import calendar
from lkis_stream.training.calibration.following import find_course, follow
from lkis_stream.training.calibration.held_out import BAND_STEPS, BAND_WINDOWS, Forecasts
from lkis_stream.training.calibration.profile import least_noise
from lkis_stream.training.calibration.rehearsal import Rehearsal
from lkis_stream.training.data import screening
from lkis_stream.training.data.episodes import Episodes
from lkis_stream.training.data.scaled import Scaled
from lkis_stream.training.data.split import Split, thin
from lkis_stream.training.options import TrainOptions

_AT_ONCE = 64  # channels


@dataclass(frozen=True)
class Lone:
    """The fields are those of a Model, its assessment and its grouping."""

    channels: tuple[str, ...]
    centre: Floats
    scale: Floats
    adaptation: Adaptation
    band: Floats
    persistence: Floats


def calibrate_lone(whole: Episodes, columns: Ints, model: Model, options: TrainOptions) -> Iterator[Lone]:
    """To stand beside `model`. Each channel is judged on the rows in which it existed."""
    alike = defaultdict(list)
    for c in columns.tolist():
        alike[np.packbits(whole.lifetime(c)).tobytes()].append(c)
    for own in alike.values():
        for start in range(0, len(own), _AT_ONCE):
            history = whole.of(np.array(own[start : start + _AT_ONCE])).without(~whole.lifetime(own[0]))
            screened = screening.screen(history, cuts=False) if options.screen else screening.Screened.all_of(history)
            yield _calibrate(Scaled.of(screened, 0, options), model, options)


def _calibrate(data: Scaled, model: Model, options: TrainOptions) -> Lone:
    history, course = data.whole, find_course(data)
    usual = np.column_stack(list(calendar.courses(course, data.local)))
    usual += np.mean(data.split.rows - usual, axis=0)
    forecasts, persistence, error_size = _forecast(replace(data.split, rows=data.split.rows - usual), usual)
    error_size = np.maximum(error_size, least_noise(data.resolution))
    adaptation, band, trusted = follow(data, course, forecasts, error_size, 1, options)
    adaptation.facts["is_count"] = 0  # a host's series come and go
    folds, groups = np.zeros(len(usual), np.int64), [all_alone(model.compiled, persistence)]
    rehearsal = Rehearsal(history.times, history.starts(), folds, groups, model.scoring, history.period)
    learned = rehearsal.experience(adaptation, data.scaled, trusted if options.screen else None)
    adaptation = replace(adaptation, experience=new_channels(adaptation.facts, data.centre, data.scale, learned))
    band = band[:, np.minimum(np.arange(model.assessment.band.shape[1]), band.shape[1] - 1)]
    return Lone(history.channels, data.centre, data.scale, adaptation, band * data.scale, persistence)


def _forecast(residuals: Split, usual: Floats) -> tuple[Forecasts, Floats, Floats]:
    """Also the persistence, and the size of the next row's error. One number a channel needs no held-out rows."""
    ends = np.setdiff1d(np.arange(len(usual)), np.cumsum(residuals.lengths) - 1)
    ends = ends if len(ends) else np.zeros(1, np.int64)
    now, following = residuals.rows[ends], residuals.rows.take(ends + 1, axis=0, mode="clip")
    persistence = (np.sum(now * following, axis=0) / (np.sum(now**2, axis=0) + 1e-12)).clip(0, 1)
    error_size = np.sqrt(np.mean((following - persistence * now) ** 2, axis=0))
    ends = thin(ends, BAND_WINDOWS // 4)
    ahead = residuals.rows[ends, None] * persistence ** np.arange(1, BAND_STEPS + 1)[:, None]
    errors = residuals.futures(ends, BAND_STEPS) - ahead
    errors[:, 0] = np.nan_to_num(errors[:, 0])
    rows = np.minimum(ends + 1, len(usual) - 1)
    return Forecasts(rows, usual[rows] + ahead[:, 0], errors, errors[:, :0]), persistence, error_size
