"""Small models, trained once for all tests."""

from functools import cache

import lkis_stream
from bench import synthetic

TRAINING_ROWS = 3_000
PERIOD = 2.0


@cache
def plant():
    """A default model of eight coupled channels, and the normal rows that follow its history."""
    values = synthetic.coupled_channels(TRAINING_ROWS + 1_500, 0)
    # With the default budget, these 1,500 rows would have a fair chance of one false alarm.
    model = lkis_stream.train(values[:TRAINING_ROWS], epochs=10, period=PERIOD, false_alarms="1/100000")
    return model, values[TRAINING_ROWS:]


@cache
def wave(**options):
    values = synthetic.noisy_periodic(TRAINING_ROWS + 1_500, 0)
    return lkis_stream.train(values[:TRAINING_ROWS], epochs=10, **options), values[TRAINING_ROWS:]


def openings(model, values, **arguments):
    transitions = model.detect(values, horizon=0, **arguments).transitions
    return [transition for transition in transitions if transition.status == "firing"]
