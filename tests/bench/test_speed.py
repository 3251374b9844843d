"""The speed benchmark must notice wrong outputs, or its timings would mean nothing."""

from dataclasses import replace

import numpy as np
import pytest

import lkis_stream
from bench.speed.offline import time_engine
from bench.speed.results import Rate, Results, replace_results
from bench.speed.workload import CHANNELS, PERIOD, WrongOutput, with_daily_course


def test_the_engine_is_timed_only_if_its_scores_are_right(monkeypatch):
    history = with_daily_course(500, len(CHANNELS), np.random.default_rng(0))
    model = lkis_stream.train(history, period=PERIOD, epochs=1, restarts=1)
    assert time_engine(model, streams=70, samples=700).samples == 700

    engine = type(model.engine())
    step = engine.step

    def step_wrongly_on_mixed_batches(self, slots, *columns):
        scored = step(self, slots, *columns)
        return replace(scored, score=1.001 * scored.score) if len(set(slots)) > 1 else scored

    monkeypatch.setattr(engine, "step", step_wrongly_on_mixed_batches)
    with pytest.raises(WrongOutput, match="scores differ"):
        time_engine(model, streams=70, samples=700)


def test_a_ratio_is_shown_and_only_the_results_are_replaced(tmp_path):
    results, page = Results(), tmp_path / "page.md"
    results.ratio("Engine", Rate(900, wall=1, cpu=0.5), "peer", Rate(100, wall=1, cpu=1))
    page.write_text("before\n<!-- results -->\nstale\n<!-- /results -->\nafter\n")
    replace_results(page, results.markdown("make speed"))
    text = page.read_text()
    assert "| Engine | 9.0× (18.0× by CPU) | peer |\n" in text
    assert text.startswith("before\n") and text.endswith("\nafter\n") and "stale" not in text
