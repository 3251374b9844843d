import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from lkis_stream.detection.outcomes import Blame, Flag, Transition
from lkis_stream.errors import LkisError
from lkis_stream.report import Report
from lkis_stream.report.auc import RunningAuc
from lkis_stream.report.trace import Trace
from lkis_stream.report.wording import telling_apart
from tests import made_up


def text_of(report, folder):
    report.write(folder / "report.html")
    page = (folder / "report.html").read_text()
    return " ".join(re.sub(r"<[^>]*>", " ", page[page.index("<body>") : page.index("<script")]).split())


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.integers(1, 700), min_size=1, max_size=8), st.integers(4, 300), st.integers(0, 500))
def test_every_bin_holds_the_extremes_of_its_rows_and_kept_rows_stay_apart(chunks, limit, kept):
    values = np.random.default_rng(0).normal(size=(sum(chunks), 2)).astype(np.float32)
    trace = Trace()
    for rows in np.split(np.arange(len(values)), np.cumsum(chunks)[:-1]):
        trace.extend(rows, rows * 0.5, values[rows])
        trace.shrink(limit, [(kept, kept + 20)])
    bins = trace.bins()
    assert len(bins.rows) <= limit + 21
    assert np.array_equal(bins.high, np.maximum.reduceat(values, bins.rows))
    assert np.array_equal(bins.low, np.minimum.reduceat(values, bins.rows))
    assert set(range(kept, min(kept + 20, len(values)))) <= set(bins.rows.tolist())


@pytest.mark.parametrize("decimals", [0, 9])
def test_auc_matches_scikit_learn_with_and_without_ties(decimals):
    rng = np.random.default_rng(0)
    labels = rng.random(20_000) < 0.1
    scores = np.exp(rng.normal(labels, 1)).round(decimals)
    scores[:100] = np.nan
    auc = RunningAuc()
    for part in np.array_split(np.arange(20_000), 7):
        auc.add(scores[part], labels[part])
    assert auc.value() == pytest.approx(roc_auc_score(labels[100:], scores[100:]), abs=1e-4)


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_incidents_and_labels_are_tallied_however_the_rows_are_cut(chunk, tmp_path):
    score, labels, values = np.full(300, 0.2), np.zeros(300, bool), np.full((300, 1), 20.0)
    score[50:60], score[55], score[150:153], score[290:] = 2, 9, 3, 1.5
    labels[48:58] = labels[200:220] = True
    values[50] = 95.5
    report = Report(made_up.model(), "pump.csv")
    made_up.backtest(report, "pump", score, values, times=1.7e9 + np.arange(300), labels=labels, chunk=chunk)
    text = text_of(report, tmp_path)
    assert "worst incident began at 2023-11-14 22:14:10, when temp was 95.5, expected 20. 1 incident had not" in text
    assert "3 incidents 7.7% of 300 rows in alarm 9.00 peak score" in text
    assert "1 of 2 labelled anomalies caught 2 incidents outside labels" in text
    assert f"{roc_auc_score(labels, score):.3f} AUC of the score" in text
    assert "22:14:10 10 s 9.00 temp was 95.5" in text
    assert "9 s still open 1.50" in text


@pytest.mark.parametrize("cut", [100, 101, 250])
def test_incidents_say_what_was_wrong_and_how_they_ended(cut, tmp_path):
    whole, report = made_up.every_ending(), Report(made_up.model(), "pump")
    for start, stop in ((0, cut), (cut, 400)):
        own = [replace(change, row=change.row - start) for change in whole.transitions if start <= change.row < stop]
        report.add("pump", None, np.ones((stop - start, 1)), made_up.scored(whole.score[start:stop], transitions=own))
    text = text_of(report, tmp_path)
    assert "worst incident began at row 100: temp is stuck." in text
    assert "row 50 51 rows superseded 3.00 temp shifted up. temp was 30, expected 20 level shift" in text
    assert "row 100 101 rows new normal 120 temp is stuck." in text
    assert "row 300 11 rows recovered 2.00 temp spiked." in text
    assert "By its end" not in text


def test_a_fault_that_proves_to_be_of_another_kind_says_so(tmp_path):
    batch, report = made_up.every_ending(), Report(made_up.model(), "pump")
    later = {"channels": (Blame("temp", 30, 20, 1, "noisier"),), "summary": "temp is noisier."}
    batch.transitions[-1] = replace(batch.transitions[-1], **later)
    report.add("pump", None, np.ones((400, 1)), batch)
    assert "expected 20 spike By its end: temp is noisier." in text_of(report, tmp_path)


def test_calm_scores_without_phi_come_with_a_warning(tmp_path):
    report = Report(made_up.model(), "short")
    report.add("a", None, np.ones((3, 1)), replace(made_up.scored([0.1] * 3), phi=np.full(3, np.nan)))
    assert "never warmed up" in text_of(report, tmp_path)


def test_mixed_streams_are_told_apart(tmp_path):
    firing = Transition(2, 7, "firing", "anomaly", np.nan, 2, np.nan, 4, 4, 1, (Blame("temp", 30, 20, 1),))
    batch = made_up.scored([0.1, 0.1, 4, 0.1, 6], transitions=[firing])
    report = Report(made_up.model(), "fleet")
    report.add({7: "north", 2: "south"}, None, np.ones((5, 1)), batch, slots=np.array([7, 2, 7, 2, 7]))
    text = text_of(report, tmp_path)
    assert "north row 1 2 rows still open 6.00" in text
    assert "1 of 2 streams affected" in text
    assert "AUC" not in text


def test_a_flood_of_incidents_keeps_the_worst_and_counts_all(tmp_path):
    score = np.tile([0.1, 1.5], 3000)
    score[11] = 40
    report = Report(made_up.model(), "noisy")
    made_up.backtest(report, "pump", score, np.ones((6000, 1)), chunk=500)
    text = text_of(report, tmp_path)
    assert "worst 500 of 3,000" in text
    assert "worst incident began at row 11," in text


def test_data_without_a_score_is_not_called_healthy(tmp_path):
    report = Report(made_up.model(), "short")
    assert "Nothing was scored" in text_of(report, tmp_path)
    report.add("a", None, np.ones((3, 1)), made_up.scored([np.nan] * 3, flags=Flag.LATE), np.ones(3, bool))
    assert "Nothing was scored" in text_of(report, tmp_path)


def test_a_path_that_cannot_be_written_is_named_and_nothing_is_left(tmp_path):
    (tmp_path / "folder").mkdir()
    for name in ("folder", "missing/report.html"):
        with pytest.raises(LkisError, match=f"cannot write the report .*{name}"):
            Report(made_up.model(), "x").write(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


def test_close_numbers_get_the_digits_that_tell_them_apart():
    assert telling_apart(25.7871, 25.7992) == ("25.787", "25.799")
    assert telling_apart(np.nan, 101_325.0) == ("missing", "101,325")
