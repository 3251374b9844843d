import numpy as np
import pytest

from bench import metrics

# Anomalies as (start, stop), buffer length, decimals kept, and what TSB-AD 1.5's generate_curve returns.
CASES = {
    "one range": ([(200, 230)], 40, 9, 0.5559879863238204),
    "no buffer": ([(200, 230), (400, 401)], 0, 9, 0.23152360321411933),
    "buffers that overlap": ([(100, 101), (104, 110), (113, 114), (150, 160)], 61, 9, 0.6399231175614238),
    "at both ends": ([(0, 5), (590, 600)], 25, 9, 0.48594490296192266),
    "tied scores": ([(50, 70), (300, 302)], 30, 0, 0.3295189526288603),
    "buffer longer than the series": ([(10, 12), (500, 520)], 700, 1, 0.8552897973373239),
}


def series(ranges, decimals):
    rows = np.arange(600)
    labels = np.any([(start <= rows) & (rows < stop) for start, stop in ranges], axis=0)
    return labels, np.round(np.sin(rows**2) + 1.2 * np.roll(labels, 3), decimals)


@pytest.mark.parametrize(("ranges", "window", "decimals", "expected"), CASES.values(), ids=CASES)
def test_vus_pr_equals_tsb_ad(ranges, window, decimals, expected):
    assert metrics.vus_pr(*series(ranges, decimals), window) == pytest.approx(expected, abs=1e-12)


def test_an_unscored_row_ranks_lowest():
    labels, scores = [1, 0, 0, 1], [np.nan, -5.0, 1.0, 2.0]
    assert metrics.roc_auc(labels, scores) == (0.5 + 0 + 1 + 1) / 4
    assert metrics.average_precision(labels, scores) == (1 + 2 / 4) / 2


@pytest.mark.parametrize(("labels", "message"), [([0, 0], "no anomaly"), ([0, 1, 0], "one length")])
def test_unusable_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        metrics.vus_pr(labels, [1.0, 2.0], 3)
