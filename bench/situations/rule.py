"""A series with the rows where an incident must, may and must not be, and the rule that judges a run on it."""

import csv
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import lkis_stream
from bench import datasets
from bench.incidents import Alarms, runs

QUIET, MUST_OPEN, MAY_BE_OPEN, MUST_BE_OPEN = range(4)
FALSE_WITH_ANSWERS = 3  # incidents that an operator may have to dismiss
# Kinds that only an operator can tell from a fault. The judge is not fitted on them.
ANSWERED = ("deploys",)
MOST_IN_ALARM, LEAST_IN_ALARM, ROWS_PER_FALSE_INCIDENT = 0.02, 0.95, 10_000


@dataclass(frozen=True)
class Situation:
    kind: str
    seed: int | None  # None if it came from a file
    channels: tuple[str, ...]
    histories: list[np.ndarray]  # episodes of (rows, r)
    history_times: list[np.ndarray]
    values: np.ndarray  # (T, r) the later rows
    times: np.ndarray  # (T,) epoch seconds
    expect: np.ndarray  # (T,) QUIET, MUST_OPEN, MAY_BE_OPEN or MUST_BE_OPEN
    options: dict[str, Any] = field(default_factory=dict)  # what its user would tell `train`
    faulty: np.ndarray | None = None  # (T,) the rows in which a generated fault is at work

    def train(self, **options: Any) -> lkis_stream.Model:
        return lkis_stream.train(
            self.histories, times=self.history_times, channels=self.channels, **(options | self.options)
        )

    def detect(self, model: lkis_stream.Model) -> lkis_stream.Result:
        labels = self.expect != QUIET if self.kind in ANSWERED else None
        return model.detect(self.values, horizon=0, times=self.times, feedback=labels)

    def failures(self, model: lkis_stream.Model) -> list[str]:
        return judge(self.expect, self.detect(model), FALSE_WITH_ANSWERS if self.kind in ANSWERED else None)


def judge(expect: np.ndarray, result: lkis_stream.Result | Alarms, most_false: int | None = None) -> list[str]:
    """The reasons why the run is wrong, or none. Rows count from the end of the history."""
    opens, alarm = result if isinstance(result, Alarms) else Alarms.of(result)
    reasons = [
        f"no incident opens in rows {first} to {last}"
        for first, last in runs(expect == MUST_OPEN)
        if not opens[first : last + 1].any()
    ]
    lasting, quiet = expect == MUST_BE_OPEN, expect == QUIET
    if alarm[lasting].sum() < LEAST_IN_ALARM * lasting.sum():
        reasons.append(f"only {alarm[lasting].mean():.1%} of the lasting fault is in alarm")
    if alarm[quiet].sum() > MOST_IN_ALARM * quiet.sum():
        reasons.append(f"{alarm[quiet].mean():.1%} of the normal rows are in alarm")
    false, allowed = np.flatnonzero(opens & quiet), most_false or 1 + quiet.sum() // ROWS_PER_FALSE_INCIDENT
    if len(false) > allowed:
        reasons.append(f"{len(false)} false incidents open, with {allowed} allowed, first at rows {false[:5].tolist()}")
    return reasons


def read_cases(folder: Path) -> list[Situation]:
    """index.csv gives each Parquet `file` and its `history_rows`. A file has `timestamp`, channels and `expect`."""
    cases = []
    with (folder / "index.csv").open(newline="") as lines:
        for row in csv.DictReader(lines):
            channels, values, times, expect = datasets.timed_table(folder / row["file"], "expect")
            kind, cut = Path(row["file"]).stem, int(row["history_rows"])
            cases.append(
                Situation(kind, None, channels, [values[:cut]], [times[:cut]], values[cut:], times[cut:], expect[cut:])
            )
    return cases
