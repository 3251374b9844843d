"""A map with a known Koopman spectrum, seen with and without noise."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import lkis_stream
from bench.baselines import dmd
from bench.paper import systems
from bench.paper.study import OURS_COLOUR, Finding, Study, as_pairs, panels
from bench.runner import PRODUCT, run
from bench.tables import markdown, spread

NOISES = {"clean": 0.0, "noise 0.1": 0.1}
SETTINGS = {"delay": 2, "observables": 4, "epochs": 800}


def worst_error(estimated: np.ndarray, true: np.ndarray) -> float:
    """The largest distance from a true eigenvalue to the estimate paired with it; infinite if there are too few."""
    if len(estimated) < len(true):
        return np.inf
    distances = np.abs(true[:, None] - estimated)
    return float(distances[linear_sum_assignment(distances**2)].max())


def eigenvalues(episodes: list[np.ndarray], options: dict[str, Any]) -> np.ndarray:
    return lkis_stream.train(episodes, **options).eigenvalues


def experiment(study: Study) -> Finding:
    spectra = {}
    for case, noise in NOISES.items():
        draws = {seed: systems.fixed_point(noise, seed) for seed in study.seeds()}
        options = partial(study.paper, **SETTINGS, restarts=6 if noise else 1)
        jobs = [partial(study.cache.call, PRODUCT, eigenvalues, draw, options(seed)) for seed, draw in draws.items()]
        spectra[case] = {
            "LKIS-DMD": run(f"Fixed point, {case}", jobs, study.workers),
            "Hankel DMD": [dmd.hankel_eigenvalues(draw, delay=2) for draw in draws.values()],
            "Extended DMD": [dmd.extended_eigenvalues(draw, _minimal_dictionary) for draw in draws.values()],
        }
    figures = {
        case: {method: _figures(method, fits) for method, fits in methods.items()} for case, methods in spectra.items()
    }
    rows = [[method, *(spread(figures[case][method]["error"]) for case in NOISES)] for method in spectra["clean"]]
    return Finding(markdown(["Worst eigenvalue error", *NOISES], rows), figures, _plot(spectra))


def _minimal_dictionary(states: np.ndarray) -> np.ndarray:
    return np.column_stack([states, states[:, 0] ** 2])


def _figures(method: str, fits: list[np.ndarray]) -> dict[str, Any]:
    # The baselines have no constant observable, so they are not asked for the eigenvalue 1.
    true = systems.FIXED_POINT_EIGENVALUES[0 if method == "LKIS-DMD" else 1 :]
    return {"error": [worst_error(fit, true) for fit in fits], "eigenvalues": [as_pairs(fit) for fit in fits]}


def _plot(spectra: dict[str, dict[str, list[np.ndarray]]]) -> Any:
    figure, grid = panels(1, 2, 2.8, sharex=True, sharey=True)
    for axes, (case, methods) in zip(grid, spectra.items(), strict=True):
        for true in systems.FIXED_POINT_EIGENVALUES:
            axes.axvline(true, color="0.6", linewidth=0.8)
        for row, fits in enumerate(methods.values()):
            for fit, offset in zip(fits, 0.1 * (np.arange(len(fits)) - (len(fits) - 1) / 2), strict=True):
                axes.plot(fit.real, np.full(len(fit), row + offset), ".", color="k" if row else OURS_COLOUR)
        axes.set(title=case, xlabel="Re λ, a line of dots for each seed (grey: true)", ylim=(2.5, -0.5))
        axes.set_yticks(range(len(methods)), list(methods))
    return figure
