import numpy as np
import pytest

import lkis_stream
from bench import synthetic
from bench.situations import generate
from tests.detection import reference

QUICK = {"epochs": 2, "restarts": 1}


def plant():
    """No times. A shift that another supersedes, which becomes the new normal and is then repaired."""
    values = synthetic.coupled_channels(5_400, 1, channels=3)
    model, later, spread = lkis_stream.train(values[:3_000], accept_after=300, **QUICK), values[3_000:], values.std(0)
    later[300:2_100, 0] += 5 * spread[0]
    later[500:2_100, 1] += 6 * spread[1]
    return model, later, np.full(len(later), np.nan), {"superseded", "new_normal", "recovered"}


def situation(kind, endings):
    def build():
        made = generate(kind, 1)
        return made.train(**QUICK), made.values[:3_200], made.times[:3_200], endings

    return pytest.param(build, id=kind)


@pytest.mark.parametrize(
    "build",
    [
        plant,
        situation("daylight_saving", set()),
        situation("new_nightly_job", {"recovered"}),
        situation("wandering_job", {"recovered"}),
        situation("weekends_close", {"new_normal"}),
        situation("clean_up_stops", {"firing"}),
    ],
)
def test_the_engine_gives_the_scores_and_incidents_of_the_numpy_reference(build):
    model, values, times, changes = build()
    (scores, story), result = reference.detect(model, values, times), model.detect(values, horizon=0, times=times)
    assert [(change.row, change.resolution or change.status) for change in result.transitions] == story
    assert changes <= {change for _, change in story}
    # Single precision now and then rounds a habit, or a signal at its margin, the other way.
    assert np.isclose(result.score, scores, rtol=5e-3, atol=2e-3).mean() > 0.995
    assert np.ptp(scores) > 0.3
