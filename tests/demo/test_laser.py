import numpy as np

from lkis_stream.demo import laser
from lkis_stream.demo.tally import Tally


def test_the_rule_finds_25_collapses_and_13_are_held_out():
    series = laser.load_series()
    collapses = laser.find_collapses(series)
    assert series.shape == (10_093,)
    assert (len(collapses), sum(rows.start >= laser.TRAINING_ROWS for rows in collapses)) == (25, 13)
    assert collapses[0] == range(176, 196)
    assert laser.label_collapses(series).sum() == 25 * 20


def test_only_the_first_of_a_run_of_falling_peaks_starts_a_collapse():
    series = np.zeros(60)
    series[1:14:2] = [200, 255, 160, 50, 50, 50, 50]
    assert laser.find_collapses(series) == [range(4, 24)]
    assert laser.find_collapses(series / 2) == []


def test_a_collapse_counts_once_and_only_within_its_rows():
    tally = Tally([range(30, 50), range(80, 100)])
    for row in (8, 32, 45, 100):
        tally.count(row)
    assert (
        str(tally) == "Alarmed on 1 of 2 collapses within their labelled rows, with 3 other incidents. Missed: row 80."
    )


def test_an_early_alarm_counts_only_if_it_is_still_firing_and_is_reported_as_early():
    tally = Tally([range(20, 40)])
    assert tally.count(9) == "collapse 1 of 1, 11 rows before its label begins"
    tally.resolve(21)
    assert str(tally).endswith("0 other incidents. 1 of the alarms opened in the run-up and were still firing there.")
    tally.resolve(20)
    assert str(tally).startswith("Alarmed on 0 of 1 collapses within their labelled rows, with 1 other incident.")
