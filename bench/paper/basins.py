"""The Duffing equation, whose two basins are level sets of an eigenfunction with continuous-time eigenvalue 0."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import lkis_stream
from bench.paper import systems
from bench.paper.study import OURS_COLOUR, Finding, Study, as_pairs, panels, plot_eigenvalues
from bench.runner import PRODUCT, run
from bench.tables import markdown, spread

EPISODES = 1000
SETTINGS = {"delay": 1, "observables": 100, "period": systems.DUFFING_STEP, "epochs": 20}


@dataclass(frozen=True)
class Fit:
    eigenvalues: np.ndarray  # continuous-time
    eigenvalue: complex  # of the eigenfunction below
    position: np.ndarray  # (episodes, rows) the eigenfunction, scaled to 0 at the left well and 1 at the right


def experiment(study: Study) -> Finding:
    draws = [systems.duffing(EPISODES, seed) for seed in study.seeds()]
    jobs = [
        partial(study.cache.call, PRODUCT, _fit, episodes, study.paper(seed, **SETTINGS))
        for seed, (episodes, _) in zip(study.seeds(), draws, strict=True)
    ]
    fits = run("Basins", jobs, study.workers)
    pairs = [(fit.position, basin[:, None]) for fit, (_, basin) in zip(fits, draws, strict=True)]
    right = [(position > position.mean()) == basin for position, basin in pairs]
    right_by_wells = [(position > 0.5) == basin for position, basin in pairs]
    figures: dict[str, Any] = {
        "Points in the right basin, split at the mean": [float(points.mean()) for points in right],
        "The same, starting points alone": [float(points[:, 0].mean()) for points in right],
        "Points in the right basin, split midway between the wells": [
            float(points.mean()) for points in right_by_wells
        ],
        "Eigenvalue of that eigenfunction": [fit.eigenvalue.real for fit in fits],
        "Eigenvalues found": [len(fit.eigenvalues) for fit in fits],
    }
    forms = (".1%", ".1%", ".1%", ".3f", ".0f")
    rows = [[name, spread(values, form)] for (name, values), form in zip(figures.items(), forms, strict=True)]
    figures["eigenvalues"] = [as_pairs(fit.eigenvalues) for fit in fits]
    return Finding(markdown(["Measure", "LKIS-DMD"], rows), figures, _plot(fits[0], *draws[0]))


def _fit(episodes: np.ndarray, options: dict[str, Any]) -> Fit:
    model = lkis_stream.train(list(episodes), **options)
    values = model.eigenfunctions(episodes.reshape(-1, 2))
    # The constant function has eigenvalue 0 too. Of the two nearest 0, take the one that varies more.
    nearest = np.argsort(np.abs(model.continuous_eigenvalues))[:2]
    chosen = nearest[np.argmax(values[:, nearest].std(axis=0) / np.abs(values[:, nearest]).mean(axis=0))]
    left, right = model.eigenfunctions(systems.WELLS)[:, chosen]
    position = ((values[:, chosen] - left) / (right - left)).real.reshape(episodes.shape[:2])
    return Fit(model.continuous_eigenvalues, complex(model.continuous_eigenvalues[chosen]), position)


def _plot(fit: Fit, episodes: np.ndarray, basin: np.ndarray) -> Any:
    figure, (spectrum, true, learned) = panels(1, 3, 3.6)
    spectrum.axvline(0, color="0.6", linewidth=0.8)
    plot_eigenvalues(spectrum, fit.eigenvalues, color=OURS_COLOUR)
    spectrum.set(title="Continuous-time eigenvalues", xlabel="Re", ylabel="Im")
    spectrum.locator_params(nbins=6)
    for axes, title, shade in (
        (true, "True basins", basin.repeat(episodes.shape[1])),
        (learned, "Eigenfunction", fit.position),
    ):
        dots = axes.scatter(*episodes.reshape(-1, 2).T, c=shade.ravel(), s=3, cmap="coolwarm", vmin=0, vmax=1)
        axes.set(title=title, xlabel="x", ylabel="dx/dt", xlim=(-2, 2), ylim=(-2, 2))
    figure.colorbar(dots, label="0 and 1 at the two wells")
    return figure
