"""Scores one series. Under a model that prepares its rows, each result is put where its row was completed."""

from dataclasses import replace
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.outcomes import Scored
from lkis_stream.detection.simulated_operator import SimulatedOperator
from lkis_stream.preparation.rules import Preparation, rules_for
from lkis_stream.preparation.tables import join_series


def score_series(engine: Engine, times: Floats, values: Floats, rows: Ints, labels: Bools | None) -> Scored:
    """As a new stream. `rows` are those of the input, to which `labels` belong."""
    arrays = np.full(len(rows), engine.add()), times, values, rows
    return engine.step(*arrays) if labels is None else SimulatedOperator(engine).step(*arrays, labels[rows])


def score_prepared(
    engine: Engine, preparation: Preparation, times: Floats, values: Floats, labels: Bools | None = None
) -> Scored:
    """One row for each of the input. The last sample in a bucket has its score, and the others have none."""
    rules = rules_for(values.shape[1], engine.model.period, preparation)
    rows = join_series(rules, times, preparation.without_codes(values))
    scored = score_series(engine, rows.times, rows.values, rows.origins, labels)
    if np.array_equal(rows.origins, np.arange(len(times))):
        return scored
    own = rows.repeats == 0

    def placed(array: Any, blank: float) -> Any:
        result = np.full((len(times), *array.shape[1:]), blank, array.dtype)
        result[rows.origins[own]] = array[own]
        return result

    def carried(states: Any) -> Any:
        latest = np.full(len(times), -1)
        latest[rows.origins] = np.arange(len(states))
        return np.append(states, False)[np.maximum.accumulate(latest)]

    numbers = {
        name: placed(getattr(scored, name), np.nan) for name in ("score", "phi", "expected", "error", "forecast")
    }
    bands = {
        name: placed(array, np.nan)
        for name in ("factors", "judged")
        if (array := getattr(scored.band, name)) is not None
    }
    return Scored(
        flags=placed(scored.flags, 0),
        alarm=carried(scored.alarm),
        drift=carried(scored.drift),
        transitions=[replace(change, row=int(rows.origins[change.row])) for change in scored.transitions],
        answers=[each._replace(row=int(rows.origins[each.row])) for each in scored.answers],
        band=replace(scored.band, **bands),
        leading=placed(scored.leading, -1),
        **numbers,
    )
