"""Forecasts of the x coordinate of the Lorenz and Rössler attractors, 1 to 30 steps ahead."""

from functools import partial
from typing import Any

import numpy as np

from bench import datasets, forecasting
from bench.forecasting import FIRST_ORIGIN, HORIZON, Errors, Parts
from bench.paper import systems
from bench.paper.study import OTHER_COLOUR, OURS_COLOUR, Finding, Study, panels
from bench.runner import run
from bench.tables import markdown, spread

DELAY = 7
PUBLISHED_SIZES = {"Lorenz-x": (5, 5), "Rössler-x": (6, 3)}  # observables, and LSTM units
LARGER_OBSERVABLES = (48,)
LARGER_UNITS = (24,)
LEADS = (1, 10, HORIZON)
COLOURS = {"Paper preset": OURS_COLOUR, "Default preset": "#e8a013", "LSTM": OTHER_COLOUR, "Hankel DMD": "0.3"}
Results = dict[str, tuple[str, list[Errors]]]  # method: the size chosen, and a fit for each seed


def experiment(study: Study) -> Finding:
    lorenz = datasets.lorenz(study.data) if study.data else systems.lorenz_x()
    series = {"Lorenz-x": lorenz, "Rössler-x": systems.rossler_x()}
    results = {name: _compare(study, name, parts) for name, parts in series.items()}
    rows = [
        [name, method, size, *(spread([fit.test[lead - 1] for fit in fits]) for lead in LEADS)]
        for name, methods in results.items()
        for method, (size, fits) in methods.items()
    ]
    figures: dict[str, Any] = {
        name: {
            method: {"size": size, "rmse": [fit.test.tolist() for fit in fits]} for method, (size, fits) in own.items()
        }
        for name, own in results.items()
    }
    figures["lorenz_source"] = "the authors' series" if study.data else "simulated"
    table = markdown(["Series", "Method", "Size", *(f"RMSE at {lead}" for lead in LEADS)], rows)
    return Finding(f"{table}\n\nLorenz-x: {figures['lorenz_source']}.", figures, _plot(series, results))


def _compare(study: Study, name: str, parts: Parts) -> Results:
    def fits(method: str, options: list[dict[str, Any]]) -> list[Errors]:
        jobs = [partial(forecasting.errors, study.cache, method, chosen, parts) for chosen in options]
        return run(f"{name}, {method}", jobs, study.workers)

    def tuned(method: str, options: Any, sizes: tuple[int, ...], seeds: range) -> tuple[int, list[Errors]]:
        """The first seed picks the size on the validation part."""
        size = sizes[forecasting.best(fits(method, [options(size, 0) for size in sizes]))]
        return size, fits(method, [options(size, seed) for seed in seeds])

    def paper(size: int, seed: int) -> dict[str, Any]:
        return study.paper(seed, epochs=30, delay=DELAY, observables=size, batch_size=128)

    def lstm(size: int, seed: int) -> dict[str, Any]:
        return {"delay": DELAY, "hidden": size, "seed": seed, "steps": 1000 if study.quick else 3000}

    def hankel(size: int, _: int) -> dict[str, Any]:
        return {"delay": DELAY, "rank": size}

    observables, units = PUBLISHED_SIZES[name]
    contests = {
        "Paper preset, published size": ("n = {}", "lkis", paper, (observables,), study.seeds()),
        "LSTM, published size": ("{} units", "lstm", lstm, (units,), study.seeds()),
        "Paper preset": ("n = {}", "lkis", paper, (observables, *LARGER_OBSERVABLES), study.seeds()),
        "LSTM": ("{} units", "lstm", lstm, (units, *LARGER_UNITS), study.seeds()),
        "Hankel DMD": ("rank {}", "hankel", hankel, tuple(range(2, DELAY + 1)), range(1)),
    }
    results = {}
    for title, (form, method, *contest) in contests.items():
        if method != "lkis" or "paper" in study.presets:
            size, found = tuned(method, *contest)
            results[title] = form.format(size), found
    if "default" in study.presets:
        results["Default preset"] = "automatic", fits("lkis", [{"seed": seed} for seed in study.seeds()])
    return results


def _plot(series: dict[str, Parts], results: dict[str, Results]) -> Any:
    figure, grid = panels(2, 2, 6.4, width_ratios=(1, 1.3))
    leads, origins = np.arange(1, HORIZON + 1), np.arange(FIRST_ORIGIN, FIRST_ORIGIN + 1200)
    for (errors, example), (name, methods) in zip(grid, results.items(), strict=True):
        example.plot(origins + HORIZON, series[name][2][origins + HORIZON], color="0.75", linewidth=3, label="True")
        for method, (_, fits) in methods.items():
            curves, colour = np.array([fit.test for fit in fits]), COLOURS[method.split(",")[0]]
            errors.plot(leads, np.median(curves, axis=0), "--" if "," in method else "-", color=colour, label=method)
            errors.fill_between(leads, curves.min(axis=0), curves.max(axis=0), color=colour, alpha=0.12, linewidth=0)
            if method.endswith("preset"):
                example.plot(origins + HORIZON, fits[0].furthest[origins], color=colour, linewidth=0.9, label=method)
        errors.set(title=f"{name}: median and range", xlabel="steps ahead", ylabel="RMSE")
        example.set(title=f"{name}: {HORIZON} steps ahead, seed 0", xlabel="test row")
    for axes in grid[0]:
        axes.legend(fontsize="small")
    return figure
