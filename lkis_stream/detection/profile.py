"""What the history says is normal. Everything is in scaled units, with r channels and n observables."""

from dataclasses import dataclass

from lkis_stream.arrays import Floats

STATE_SIZE = 16
FAST_SIZE = 8

# What the Koopman model measures in each row. A model file names them by their index, so new ones go at the end.
MEASURES = ("error", "level", "novelty", "fast modes", "stuck", "phi")
ERROR, LEVEL, NOVELTY, FAST, STUCK, PHI = range(len(MEASURES))


@dataclass(frozen=True)
class NormalProfile:
    forecast_error: Floats  # (steps, r) usual size of the error at each step ahead
    error_squeeze: Floats  # (r, 2) each channel's recurring extreme and its target; see `deviations.squeeze`
    error_precision: Floats  # (r, r) inverse covariance of the squeezed one-step errors
    level: Floats  # (r,) mean row
    level_precision: Floats  # (r, r) inverse covariance of the rows
    fast_modes: Floats  # (n, FAST_SIZE) observables to the whitened fastest-decaying eigenfunctions
    embedding: Floats  # (n, STATE_SIZE) observables to the space in which states are compared
    states: Floats  # (remembered, STATE_SIZE)
    longest_still: Floats  # (r,) rows for which a channel may hold one value in format 1; 0 for any number
    sensitivity: Floats  # (r, r); [c, j] is how far an error of 1 in channel c's past moves channel j's forecast
    slack: Floats  # (r,) deviations up to this do not matter
