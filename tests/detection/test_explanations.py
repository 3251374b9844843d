"""What an incident says must be so."""

import re

import numpy as np
import pytest

import lkis_stream
from bench import synthetic
from bench.situations import generate
from tests.trained import openings, plant, wave

QUICK = {"epochs": 2, "restarts": 1}


def scored(model, values):
    engine, rows = model.engine(0), np.arange(len(values))
    return engine.step(
        np.full(len(rows), engine.add()), np.full(len(rows), np.nan), values.reshape(len(rows), -1), rows
    )


@pytest.mark.parametrize("fault", ["spike", "level shift", "drift", "noise", "broken relation"])
def test_the_sentence_the_blamed_values_and_the_reports_band_agree(fault):
    model, values = plant()
    result = scored(model, faulty := synthetic.with_fault(values, fault, 3, 600, 0))
    opened = result.transitions[0]
    blame, (lower, upper) = opened.channels[0], (end[opened.row, 3] for end in result.normal_range)
    assert lower < blame.expected < upper and not lower < blame.observed < upper
    assert blame.observed == faulty[opened.row, 3]
    numbers = [float(text.replace(",", "")) for text in re.findall(r" (-?\d[\d,]*\.?\d*)", opened.summary)]
    assert numbers == pytest.approx([blame.observed, blame.expected], rel=0.01)


def test_the_reports_band_does_not_follow_a_lasting_fault():
    model, values = wave()
    shifted = values + 4 * (np.arange(len(values)) >= 300)
    result = scored(model, shifted)
    assert (shifted[300:900] > result.normal_range[1][300:900, 0]).mean() > 0.95
    assert np.array_equal(result.normal_range[1][200:300], result.expected_upper[200:300])


def test_the_final_sentence_names_the_channel_that_went_furthest_wrong():
    values = 100 + np.random.default_rng(0).normal(size=(2_000, 3))
    model, later = lkis_stream.train(values[:1_500], channels=["cpu", "disk", "memory"], **QUICK), values[1_500:]
    later[200:260, 0] += 15
    later[215:230, 2] += 100
    opened, ended = model.detect(later).transitions
    assert (opened.channels[0].name, ended.channels[0].name) == ("cpu", "memory")
    assert ended.summary.startswith("Back to normal: memory") and "disk" not in ended.summary


def test_a_channel_that_did_not_move_is_never_blamed():
    situation = generate("pump_stops", 1)
    changes = situation.detect(situation.train(**QUICK)).transitions
    assert len(changes) >= 4
    assert {blame.name for change in changes for blame in change.channels} == {"flow", "current"}


def test_what_is_rare_but_tiny_is_not_the_story():
    random, rows = np.random.default_rng(0), np.arange(1_500)
    values = np.column_stack([1e9 + 1e3 * random.normal(size=len(rows)), 4e9 + 1e8 * random.normal(size=len(rows))])
    values[1_200:1_240] *= 1.002, 2
    model = lkis_stream.train(values[:1_000], channels=["pool", "memory"], **QUICK)
    assert [change.channels[0].name for change in model.detect(values[1_000:]).transitions] == ["memory"] * 2


def test_a_count_that_is_not_sent_is_called_absent():
    situation = generate("channel_absent", 1)
    opened = situation.detect(situation.train(**QUICK)).transitions[0]
    assert (opened.channels[0].kind, opened.summary.split(",")[0]) == ("absent", "orders has no value")


@pytest.mark.parametrize("options", [{}, {"signal": "phi"}])
def test_a_near_miss_has_a_leading_channel(options):
    values = synthetic.coupled_channels(3_500, 0)
    model, later = lkis_stream.train(values[:3_000], false_alarms="1/1000000", **QUICK, **options), values[3_000:]
    later[300, 5] += 0.35 * later[:, 5].std()
    result = model.detect(later)
    assert not openings(model, later) and result.leading[300] == "value6"
    assert None not in result.leading[model.warmup :]
