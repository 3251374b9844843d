"""What a made-up host of many series costs, and how often it alarms."""

import time
import tracemalloc
from typing import Any

import lkis_stream
from bench.situations.wide import wide_host

HEADER = ["Series", "Training, CPU s", "Its peak, MB", "Scoring, µs a value", "False incidents", "Faults named"]
_HISTORY, _LATER, _FAULTS = 600, 1_000, 10


def measure(series: int) -> list[Any]:
    """A fault raises one noisy or related series by ten times its noise or more, for 40 rows."""
    names, times, values = wide_host(series, _HISTORY + _LATER, seed=0)
    history = {"times": times[:_HISTORY], "channels": names}
    lkis_stream.train(values[:_HISTORY, :70]).detect(values[:100, :70])  # loads the compiled loops
    began = time.process_time()
    model = lkis_stream.train(values[:_HISTORY], **history)
    trained = time.process_time()
    healthy = model.detect(values[_HISTORY:], times=times[_HISTORY:], horizon=0)
    scoring = 1e6 * (time.process_time() - trained) / (_LATER * series)
    tracemalloc.start()
    lkis_stream.train(values[:_HISTORY], epochs=1, **history)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    named, rows = 0, slice(_HISTORY, _HISTORY + 140)
    for number in range(_FAULTS):
        later, c = values[rows].copy(), number * (series // 100) * 10 + number % 2
        later[100:, c] += 0.25 * later[:, c].mean()
        changes = model.detect(later, times=times[rows], horizon=0).transitions
        named += any(
            each.status == "firing" and each.row >= 100 and each.channels[0].name == names[c] for each in changes
        )
    false = sum(each.status == "firing" for each in healthy.transitions)
    return [series, round(trained - began, 1), peak >> 20, round(scoring, 2), false, f"{named} of {_FAULTS}"]
