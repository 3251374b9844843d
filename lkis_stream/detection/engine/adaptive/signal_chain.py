"""One compiled function that measures every registered signal."""

from collections.abc import Callable

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.signals import SIGNALS
from lkis_stream.detection.signals.signal import (
    Row,
)
from lkis_stream.kernels.jit import inlined

_Measure = Callable[[Ints, Floats, Row, Singles, Singles], None]


@inlined
def _no_signals(places: Ints, parameters: Floats, row: Row, memory: Singles, inputs: Singles) -> None:
    pass


def _and_signal(others: _Measure, index: int) -> _Measure:
    """Compiled code cannot go through a list of functions, so each is chained to those before it."""
    measure = SIGNALS[index].measure

    @inlined
    def chained(places: Ints, parameters: Floats, row: Row, memory: Singles, inputs: Singles) -> None:
        others(places, parameters, row, memory, inputs)
        start, stop = places[index, 0], places[index, 1]
        if stop[0] > start[0]:
            measure(row, parameters[start[1] : stop[1]], memory[start[2] : stop[2]], inputs[start[0] : stop[0]])

    return chained


measure_signals: _Measure = _no_signals
for _index in range(len(SIGNALS)):
    measure_signals = _and_signal(measure_signals, _index)
