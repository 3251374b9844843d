import numpy as np
import pytest
import torch

import lkis_stream
from bench import synthetic
from lkis_stream import ConfigError, DataError
from lkis_stream.training.calibration.tails import outlier_limit, return_level
from lkis_stream.training.data import split
from lkis_stream.training.data.episodes import filled, prepare
from lkis_stream.training.options import TrainOptions

VALUES = synthetic.noisy_periodic(400, 0)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_seed_gives_one_model_and_leaves_the_callers_randomness_alone(preset):
    state, stages = torch.get_rng_state(), []
    first, again, other = (
        lkis_stream.train(VALUES, preset=preset, epochs=5, seed=seed, progress=lambda *stage: stages.append(stage)).id
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())
    assert ("fitting", 1.0) in stages and stages[-1] == ("calibrating", 1.0)


def test_history_is_cut_at_long_gaps_and_known_incidents_and_bridged_at_short_gaps():
    times = np.r_[0:10, 12:20, 19, 100:130]
    history = prepare([times * 1.0, np.ones(7)], [times, None], [times == 110, None], None, None)
    assert (history.period, history.lengths) == (1.0, [20, 10, 19, 7])
    assert np.flatnonzero(np.isnan(history.values)).tolist() == [10, 11]
    assert filled(history.values[:, 0], "value")[:20].tolist() == list(range(20))


def test_no_pair_is_learned_across_episodes():
    episodes = [start * 0.8 ** np.arange(12) for start in np.linspace(-3, 3, 40)]
    model = lkis_stream.train(episodes, epochs=2, screen=False)
    assert model.detect(episodes[0]).expected[-1, 0] == pytest.approx(episodes[0][-1], abs=1e-3)
    assert np.abs(model.band(1)).max() < 1e-3


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        (VALUES[:50], {}, DataError, "50 usable rows.*at least 200"),
        ([], {}, DataError, "0 usable rows"),
        (VALUES[:20], {"preset": "paper"}, DataError, "50 in one piece"),
        (VALUES, {"delay": 350}, DataError, "100 windows of"),
        (np.c_[VALUES, VALUES * np.nan], {}, DataError, "'value2' has no usable value"),
        (np.ones((2, 600)), {}, DataError, "600 channels"),
        ([VALUES, np.c_[VALUES, VALUES]], {}, DataError, "episode 2"),
        (VALUES, {"dealy": 3}, ConfigError, "did you mean 'delay'"),
        (VALUES, {"false_alarms": "1/day"}, ConfigError, "time between samples"),
        (VALUES, {"false_alarms": "often"}, ConfigError, "like 1/10000"),
        (VALUES, {"min_deviation": {"valeu": 1}}, ConfigError, "did you mean 'value'"),
        (VALUES, {"device": "abacus"}, ConfigError, "device 'abacus'"),
    ],
)
def test_a_mistake_is_explained(values, options, error, message):
    with pytest.raises(error, match=message):
        lkis_stream.train(values, **options)


@pytest.mark.parametrize(("text", "rate"), [("1/10,000", 1e-4), ("2/day", 1 / 720), ("1 per 2 hours", 1 / 120)])
def test_budgets_are_read_in_samples_or_time(text, rate):
    assert TrainOptions(false_alarms=text).incidents_per_sample(60) == pytest.approx(rate)


def test_the_tail_fit_reaches_beyond_the_sample():
    random = np.random.default_rng(0)
    levels = [return_level(random.exponential(size=200), 0.2, 0.01) for _ in range(100)]
    assert np.median(levels) == pytest.approx(np.log(1_000), rel=0.15)


def test_a_heavy_tail_is_no_contamination():
    random = np.random.default_rng(0)
    assert outlier_limit(np.abs(random.standard_t(3, 10_000)), 0.2, 0.06) == np.inf
    assert 3 < outlier_limit(np.abs(np.r_[random.standard_normal(10_000), np.full(200, 8)]), 0.2, 0.06) < 8


def test_single_precision_for_a_large_history_hardly_changes_the_model_and_the_callers_array_is_left_alone(monkeypatch):
    values = 1e6 + synthetic.coupled_channels(1_500, 0, channels=2)
    values[700, 0], values[900:903, 1] = 2e6, np.nan
    given, times = values.copy(), 300.0 * np.arange(len(values))
    double = lkis_stream.train(given, times=times, epochs=1)
    monkeypatch.setattr(split, "_MOST_DOUBLES", 0)
    single = lkis_stream.train(given, times=times, epochs=1)
    np.testing.assert_array_equal(given, values)
    assert single.id != double.id and single.assessment.suspect_stretches == double.assessment.suspect_stretches > 0
    np.testing.assert_allclose(
        *(model.detect(values, 0, times).score for model in (single, double)), rtol=0.02, atol=0.01
    )
