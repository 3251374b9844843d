"""Forecast error of lkis-stream and the baselines on one series in three parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import lkis_stream
from bench.baselines.dmd import Forecaster, hankel_forecaster
from bench.runner import PRODUCT, Cache

HORIZON = 30
FIRST_ORIGIN = 500  # every method forecasts from the same rows, all past the longest warm-up
Parts = tuple[np.ndarray, np.ndarray, np.ndarray]  # training, validation, test


@dataclass(frozen=True)
class Errors:
    validation: np.ndarray  # (HORIZON,) RMSE in the data's units
    test: np.ndarray
    furthest: np.ndarray  # the test part's forecasts at HORIZON steps, by origin


def rmse(series: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """By lead, where `forecast[t, h-1]` predicts `series[t + h]`."""
    truth = sliding_window_view(series[FIRST_ORIGIN + 1 :], forecast.shape[1])
    return np.sqrt(np.mean((forecast[FIRST_ORIGIN:][: len(truth)] - truth) ** 2, axis=0))


def errors(cache: Cache, method: str, options: dict[str, Any], parts: Parts) -> Errors:
    """`method` is "lkis", "hankel" or "lstm"."""
    sources = PRODUCT if method == "lkis" else [f"bench/baselines/{name}.py" for name in ("windows", "dmd", "lstm")]
    return cache.call(sources, _errors, method, options, parts)


def best(candidates: list[Errors]) -> int:
    """The candidate with the least validation error at the furthest lead."""
    return int(np.nanargmin([candidate.validation[-1] for candidate in candidates]))


def _errors(method: str, options: dict[str, Any], parts: Parts) -> Errors:
    training, validation, test = parts
    forecast = _fit(method, options, training)
    predicted = forecast(test, HORIZON)
    return Errors(rmse(validation, forecast(validation, HORIZON)), rmse(test, predicted), predicted[:, -1].copy())


def _fit(method: str, options: dict[str, Any], training: np.ndarray) -> Forecaster:
    if method == "hankel":
        return hankel_forecaster(training, **options)
    if method == "lstm":
        from bench.baselines.lstm import lstm_forecaster

        return lstm_forecaster(training, **options)
    model = lkis_stream.train(training, **options)
    return lambda series, horizon: model.detect(series, horizon=horizon).forecast[:, :, 0]
