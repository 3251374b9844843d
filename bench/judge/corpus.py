"""The labelled series that the judge is fitted on, each with the model that `train` gives for its history."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

import lkis_stream
from bench import datasets
from bench.incidents import MARGIN, runs
from bench.judge.assorted import assorted, newcomer
from bench.runner import CODE, Cache
from bench.situations import ANSWERED, KINDS, MUST_OPEN, QUIET, Situation, generate

SITUATIONS, ASSORTED = "situations", "assorted"
FIRST_SEED = 1_000  # the tests and the quality benchmark use lower ones
VARIANTS, STREAMS, NEWCOMERS = 20, 400, 60
SHORT_HISTORY, ROWS_AFTER_IT = (220, 1_500), 8_000  # long real series come a second time, with so little history
NOT_FREE = ("water/drinking-water.parquet",)  # under the GPL, so only ever judged
CREDIT = (
    "Fitted on generated series, and on data and labels from: AIOps Challenge 2018 (MIT); Microsoft's cloud monitoring "
    "data set (MIT); Li et al., InterFusion (MIT); Su et al., Server Machine Dataset (MIT); the Numenta Anomaly "
    "Benchmark (MIT); Taormina et al., BATADAL (CC BY 4.0)."
)
# Users' models are fitted fully and those of the tests briefly, and the judge must suit both.
_EFFORTS: tuple[dict[str, Any], ...] = ({"epochs": 2, "restarts": 1}, {"epochs": 5}, {"epochs": 5}, {})


class Entry(NamedTuple):
    source: str  # a folder of real series, SITUATIONS or ASSORTED
    name: str
    seed: int = 0  # a real series that has one is cut short
    path: Path | None = None  # of a real series
    history_rows: int = 0


@dataclass(frozen=True)
class Labelled:
    """Masks have one entry for each row. Rows that are in none teach nothing."""

    model: lkis_stream.Model
    values: np.ndarray
    times: np.ndarray
    must_open: np.ndarray  # an incident, in each run
    must_not_open: np.ndarray
    must_hold: np.ndarray  # an incident that is open
    marks: np.ndarray  # the series' own labels, or its `expect`


def entries(data: Path) -> list[Entry]:
    real = [(entry.folder, entry) for entry in datasets.on_call_index(data)]
    real += [("machine", entry) for entry in datasets.on_call_index(data, "more-machines")]
    seeds = range(FIRST_SEED, FIRST_SEED + STREAMS)
    return [
        *(Entry(source, entry.name, 0, entry.path, entry.history_rows) for source, entry in real),
        *(
            Entry(source, entry.name, number, entry.path, entry.history_rows)
            for number, (source, entry) in enumerate(real, 1)
            if entry.history_rows > 4 * SHORT_HISTORY[1]
        ),
        *(Entry(SITUATIONS, kind, seed) for kind in KINDS if kind not in ANSWERED for seed in seeds[:VARIANTS]),
        *(Entry(ASSORTED, "assorted", seed) for seed in seeds),
        *(Entry(ASSORTED, "newcomer", seed) for seed in seeds[:NEWCOMERS]),
    ]


def load(cache: Cache, entry: Entry) -> Labelled | None:
    """None if training refuses the history."""
    sources = CODE if entry.path else (*CODE, "bench/situations/*.py", "bench/judge/assorted.py")
    return cache.call(sources, _real if entry.path else _generated, entry)


def _real(entry: Entry) -> Labelled | None:
    series, cut = datasets.on_call(entry.path), entry.history_rows
    if entry.seed:
        short = int(np.exp(np.random.default_rng(entry.seed).uniform(*np.log(SHORT_HISTORY))))
        rows, cut = slice(cut - short, cut + ROWS_AFTER_IT), short
        series = datasets.Timed(series.channels, series.values[rows], series.times[rows], series.labels[rows])
    try:
        model = lkis_stream.train(series.values[:cut], times=series.times[:cut], channels=series.channels)
    except lkis_stream.DataError:
        return None
    later, near = np.arange(len(series.times)) >= cut, maximum_filter1d(series.labels, 2 * MARGIN + 1)
    lasting = series.labels & later & (entry.source != "nab")  # its labels are windows around a fault
    return Labelled(model, series.values, series.times, near & later, ~near & later, lasting, series.labels)


def _generated(entry: Entry) -> Labelled:
    situation = generate(entry.name, entry.seed, {"assorted": assorted, "newcomer": newcomer}.get(entry.name))
    return labelled(situation, situation.train(**_EFFORTS[entry.seed % len(_EFFORTS)]))


def labelled(situation: Situation, model: lkis_stream.Model) -> Labelled:
    expect, faulty = situation.expect, situation.faulty
    over = expect == QUIET
    for first, last in runs(~over):  # an incident may outlast its fault, but no other should open
        if faulty[first : last + 1].any():
            end = first + np.flatnonzero(faulty[first : last + 1] | (expect[first : last + 1] == MUST_OPEN))[-1]
            over[end + MARGIN : last + 1] = True
    return Labelled(model, situation.values, situation.times, expect == MUST_OPEN, over, faulty, expect)
