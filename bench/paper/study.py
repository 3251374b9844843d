"""What the experiments share: the settings of a run, and the shape of a result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.runner import Cache

OURS_COLOUR, OTHER_COLOUR = "#c8401e", "#2a6fb0"


@dataclass(frozen=True)
class Study:
    quick: bool
    presets: list[str]
    data: Path | None
    workers: int
    cache: Cache

    def seeds(self, count: int = 5) -> range:
        return range(1 if self.quick else count)

    def paper(self, seed: int, epochs: int, **options: Any) -> dict[str, Any]:
        """Options for `lkis_stream.train`. The experiments set no threshold, so they hold out little."""
        passes = max(1, epochs // 3) if self.quick else epochs
        return {"preset": "paper", "seed": seed, "epochs": passes, "holdout": 0.05, **options}


@dataclass(frozen=True)
class Finding:
    table: str  # Markdown
    figures: dict[str, Any]  # for JSON
    plot: Figure


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def plot_eigenvalues(axes: Axes, eigenvalues: np.ndarray, marker: str = "o", **style: Any) -> None:
    axes.plot(eigenvalues.real, eigenvalues.imag, marker, fillstyle="none", **style)


def as_pairs(eigenvalues: np.ndarray) -> list[list[float]]:
    return [[float(value.real), float(value.imag)] for value in eigenvalues]
