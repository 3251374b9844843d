"""A fitted Koopman model: windows to observables, and observables to forecasts."""

from dataclasses import dataclass, field

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.koopman.dmd import Spectrum
from lkis_stream.koopman.network import Network
from lkis_stream.koopman.windows import pool


def with_linear_path(pooled: Floats, network: Network) -> Floats:
    """The observables [pooled window, learned observables, 1]."""
    return np.column_stack([pooled, network(pooled), np.ones(len(pooled))])


@dataclass(frozen=True)
class Dynamics:
    """All in scaled units, with r channels and n observables.

    Without bins, the observables are the network's output on the window, as in the paper. With bins, the window is
    pooled, and is itself a part of the observables: that linear path keeps the model as good as Hankel DMD.
    """

    delay: int
    network: Network
    spectrum: Spectrum
    leads: Floats  # (steps, n, m); g(t)·leads[h-1] is what `reconstruct` turns into row t + h
    reconstruct: Network  # h: m to r; has no layers where the leads give the row itself
    bins: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))

    def observe(self, windows: Floats) -> Floats:
        """g: windows (T, delay·r) to observables (T, n)."""
        return with_linear_path(pool(windows, self.bins), self.network) if len(self.bins) else self.network(windows)

    def forecast_matrix(self, horizon: int) -> Floats:
        """(n, horizon·m): the leads side by side. Past the stored ones, powers of A carry the last one on."""
        if horizon <= len(self.leads):
            return np.concatenate([self.leads[0, :, :0], *self.leads[:horizon]], axis=1)
        later = self.spectrum.propagate(self.leads[-1], np.arange(1, horizon - len(self.leads) + 1))
        return np.concatenate([*self.leads, *later], axis=1)

    def rows_from(self, ahead: Floats) -> Floats:
        """Forecasts (T, horizon, r) from the product of observables and a `forecast_matrix`."""
        width = self.leads.shape[2]
        rows = self.reconstruct(ahead.reshape(-1, width))
        return rows.reshape(len(ahead), ahead.shape[1] // width, rows.shape[1])

    def forecast(self, windows: Floats, horizon: int) -> Floats:
        """(T, horizon, r): the rows that follow each window."""
        return self.rows_from(self.observe(windows) @ self.forecast_matrix(horizon))
