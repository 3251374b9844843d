import numpy as np
import pytest

from lkis_stream.detection.outcomes import Flag
from tests.trained import wave


class Stream:
    def __init__(self, model):
        self.engine = model.engine(0)
        self.slot, self.rows, self.story = self.engine.add(), 0, []

    def feed(self, values, muted=False):
        rows = self.rows + np.arange(len(values))
        self.rows += len(values)
        none = np.full(len(rows), np.nan)
        scored = self.engine.step(rows * 0 + self.slot, none, values.reshape(-1, 1), rows, np.full(len(rows), muted))
        self.story += [change.resolution or change.status for change in scored.transitions]
        return scored


def shaken(values, size=1.0):
    return values + size * np.random.default_rng(0).normal(size=values.shape)


@pytest.mark.parametrize("options", [{}, {"signal": "phi"}])
def test_a_mute_ends_the_incident_and_one_opens_again_if_the_fault_outlasts_it(options):
    model, values = wave(**options)
    stream = Stream(model)
    stream.feed(values[:400])
    stream.feed(shaken(values[400:420], 3))
    muted = stream.feed(shaken(values[420:600], 3), muted=True)
    assert stream.story == ["firing", "muted"]
    assert (muted.flags & Flag.MUTED).all() and not muted.alarm.any() and np.median(muted.score) > 1
    stream.feed(shaken(values[600:620], 3))
    assert stream.story == ["firing", "muted", "firing"]


def test_muted_rows_teach_nothing():
    model, values = wave()
    calm, serviced = Stream(model), Stream(model)
    for stream, middle in ((calm, values[300:1000]), (serviced, shaken(values[300:1000], 0.4) + 1)):
        stream.feed(values[:300])
        stream.feed(np.concatenate([middle, values[1000:1200]]), muted=True)
    after = [stream.feed(values[1200:]) for stream in (calm, serviced)]
    assert serviced.story == [] and not after[1].drift.any()
    np.testing.assert_allclose(after[1].expected, after[0].expected, atol=1e-4)
    np.testing.assert_allclose(after[1].score[-100:], after[0].score[-100:], atol=0.05)


@pytest.mark.parametrize("rows", [10, 200])
def test_an_accepted_incident_ends_at_once_and_a_later_fault_is_caught(rows):
    model, values = wave()
    stream = Stream(model)
    stream.feed(values[:300])
    stream.feed(values[300 : 300 + rows] + 5)
    assert stream.engine.accept(stream.slot).resolution == "new_normal"
    stream.feed(values[300 + rows : 1400] + 5)
    assert stream.story == ["firing"]
    stream.feed(shaken(values[1400:1420], 2) + 5)
    assert stream.story == ["firing", "firing"]


def test_a_change_made_under_a_mute_can_be_accepted_before_it_ends():
    model, values = wave()
    told, untold = Stream(model), Stream(model)
    for stream in (told, untold):
        stream.feed(values[:300])
        stream.feed(values[300:400] + 5, muted=True)
        if stream is told:
            assert stream.engine.accept(stream.slot) is None
        stream.feed(values[400:450] + 5, muted=True)
        stream.feed(values[450:1400] + 5)
    assert told.story == [] and untold.story[0] == "firing"
    told.feed(shaken(values[1400:1420], 2) + 5)
    assert told.story == ["firing"]
