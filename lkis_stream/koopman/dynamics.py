"""A fitted Koopman model: windows to observables, and observables to forecasts."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.koopman.arrays import Floats
from lkis_stream.koopman.dmd import Spectrum
from lkis_stream.koopman.network import Network


@dataclass(frozen=True)
class Dynamics:
    """All in scaled units, with r channels and n observables."""

    delay: int
    observe: Network  # g: windows (delay·r) to observables (n)
    spectrum: Spectrum
    leads: Floats  # (steps, n, m); g(t)·leads[h-1] is what `reconstruct` turns into row t + h
    reconstruct: Network  # h: m to r; has no layers where the leads give the row itself

    def forecast_matrix(self, horizon: int) -> Floats:
        """(n, horizon·m): the leads side by side. Past the stored ones, powers of A carry the last one on."""
        stored = len(self.leads)
        later = [self.spectrum.propagator(step - stored) @ self.leads[-1] for step in range(stored + 1, horizon + 1)]
        return np.concatenate([self.leads[0, :, :0], *self.leads[:horizon], *later], axis=1)

    def forecast(self, observables: Floats, matrix: Floats) -> Floats:
        """Forecasts (T, horizon, r) from observables (T, n) and a `forecast_matrix`."""
        width = self.leads.shape[2]
        rows = self.reconstruct((observables @ matrix).reshape(-1, width))
        return rows.reshape(len(observables), matrix.shape[1] // width, rows.shape[1])
