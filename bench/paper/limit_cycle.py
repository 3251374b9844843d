"""The FitzHugh–Nagumo limit cycle, whose Koopman eigenvalues are the harmonics of its frequency."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

from bench.baselines import dmd
from bench.paper import systems
from bench.paper.fixed_point import eigenvalues
from bench.paper.study import OTHER_COLOUR, OURS_COLOUR, Finding, Study, as_pairs, panels, plot_eigenvalues
from bench.runner import PRODUCT, run
from bench.tables import markdown, spread

COUNT = 16
SETTINGS = {"delay": 8, "observables": COUNT, "batch_size": 200, "epochs": 200, "restarts": 2}
KERNELS = {"polynomial": partial(polynomial_kernel, degree=4, gamma=1), "RBF": partial(rbf_kernel, gamma=0.5)}
HARMONICS = np.arange(1, 4)


def experiment(study: Study) -> Finding:
    series = systems.fitzhugh_nagumo()
    frequency = systems.angular_frequency(series[:, 0], systems.CYCLE_STEP)
    options = [study.paper(seed, **SETTINGS) for seed in study.seeds()]
    jobs = [partial(study.cache.call, PRODUCT, eigenvalues, [series], chosen) for chosen in options]
    spectra = {
        "LKIS-DMD": run("Limit cycle", jobs, study.workers),
        "Hankel DMD": [dmd.hankel_eigenvalues([series], delay=8)],
        **{f"Kernel DMD, {name}": [dmd.kernel_eigenvalues(series, kernel, COUNT)] for name, kernel in KERNELS.items()},
    }
    turn = frequency * systems.CYCLE_STEP
    figures = {method: [_figures(fit, turn) for fit in fits] for method, fits in spectra.items()}
    header = ["Method", *(f"Harmonic {order}" for order in HARMONICS), "Least |λ| of those", "Least |λ| of all"]
    rows = [
        [
            method,
            *(spread(orders, ".2f") for orders in zip(*(fit["harmonics"] for fit in fits), strict=True)),
            *(spread([fit[key] for fit in fits]) for key in ("least_of_harmonics", "least")),
        ]
        for method, fits in figures.items()
    ]
    return Finding(markdown(header, rows), {"angular_frequency": frequency, **figures}, _plot(spectra, turn))


def _figures(spectrum: np.ndarray, turn: float) -> dict[str, Any]:
    """The leading eigenvalues are the oscillating ones of largest magnitude; their angles are in units of `turn`."""
    oscillating = spectrum[spectrum.imag > 0]
    leading = oscillating[np.argsort(-np.abs(oscillating))[: len(HARMONICS)]]
    return {
        "harmonics": np.sort(np.angle(leading) / turn).tolist(),
        "least_of_harmonics": float(np.abs(leading).min()),
        "least": float(np.abs(spectrum).min()),
        "eigenvalues": as_pairs(spectrum),
    }


def _plot(spectra: dict[str, list[np.ndarray]], turn: float) -> Any:
    figure, grid = panels(2, len(spectra), 5.6, sharex="row", sharey="row")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for whole, near, (method, fits) in zip(*grid, spectra.items(), strict=True):
        colour, spectrum = OURS_COLOUR if method == "LKIS-DMD" else OTHER_COLOUR, np.concatenate(fits)
        whole.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
        plot_eigenvalues(whole, spectrum, color=colour, markersize=4)
        whole.set(title=method, aspect="equal", xlabel="Re λ")
        near.plot(np.arange(9), np.ones(9), "+", color="k")
        plot_eigenvalues(near, np.angle(spectrum) / turn + 1j * np.abs(spectrum), color=colour)
        near.set(xlim=(-0.4, 8.4), ylim=(0.96, 1.004), xlabel="frequency / cycle's (+: true)")
    grid[0, 0].set_ylabel("Im λ")
    grid[1, 0].set_ylabel("|λ|")
    return figure
