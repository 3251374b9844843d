"""The history once it is screened and scaled, which is what any forecast is fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.preparation.local_time import local_seconds
from lkis_stream.training.data.episodes import Episodes
from lkis_stream.training.data.screening import Screened, resolution
from lkis_stream.training.data.split import Split, scaled_array
from lkis_stream.training.options import TrainOptions

_ROUNDING, _ROUNDED_VALUES = 1e-6, 64
_TRIFLE, _SELDOM = 0.01, 0.02


@dataclass(frozen=True)
class Scaled:
    """Only `screened` is in input units."""

    screened: Screened
    centre: Floats
    scale: Floats
    split: Split
    timezone: str | None  # None without times

    @classmethod
    def of(cls, history: Screened, holdout: float, options: TrainOptions) -> "Scaled":
        whole, channels = history.whole, len(history.whole.channels)
        rows, centre, scale = scaled_array(len(history.rows), channels), np.zeros(channels), np.zeros(channels)
        for c in range(channels):
            centre[c], scale[c] = _scaling(channel := history.channel(c), options)
            rows[:, c] = (channel - centre[c]) / scale[c]
        timed = whole.period is not None and not np.isnan(whole.times).all()
        return cls(history, centre, scale, Split(rows, history.lengths, holdout), options.timezone if timed else None)

    @property
    def whole(self) -> Episodes:
        return self.screened.whole

    @cached_property
    def resolution(self) -> Floats:
        return np.array([resolution(channel) for channel in self.whole.values.T]) / self.scale

    @cached_property
    def local(self) -> Floats:
        """The time on the wall in each row of the whole history."""
        times = self.whole.times
        return local_seconds(times, self.timezone) if self.timezone else np.full(len(times), np.nan)

    def by_channel(self) -> Floats:
        """A scaled copy of the whole history, with each channel in one piece."""
        values = scaled_array(*self.whole.values.shape[::-1]).T
        np.subtract(self.whole.values, self.centre, out=values)
        values /= self.scale
        return values

    def scaled(self, rows: slice) -> Floats:
        """Of the whole history."""
        return (self.whole.values[rows] - self.centre) / self.scale

    def kept(self, rows: slice) -> Floats:
        """Of the screened history, with NaN where missing."""
        return np.where(self.screened.missing(rows), np.nan, self.split.rows[rows].astype(np.float64))


def _scaling(channel: Floats, options: TrainOptions) -> tuple[float, float]:
    """The centre and the scale. A constant stays one though rounding moves its last digits: that is mended in place."""
    size = max(channel.max(), -channel.min()) or 1.0
    if options.preset == "paper":
        return 0.0, size  # centring would change the spectrum
    centre, spread = float(np.median(channel)), np.std(channel / size) * size
    if 0 < spread < _ROUNDING * size and len(np.unique(channel)) <= _ROUNDED_VALUES:
        channel[:], spread = centre, 0
    if spread < _TRIFLE * abs(centre) and np.count_nonzero(np.diff(channel)) < _SELDOM * len(channel):
        spread = 0  # nearly a constant, whose few tiny steps would make any other look enormous
    return centre, spread if spread > 1e-14 * size else size
