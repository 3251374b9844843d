import json
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from bench.quality.__main__ import main
from bench.situations import KINDS, generate, judge, read_cases


def result(rows, *incidents):
    alarm, transitions = np.zeros(rows, bool), []
    for first, end in incidents:
        alarm[first:end] = True
        transitions += [SimpleNamespace(row=first, status="firing"), SimpleNamespace(row=end, status="resolved")]
    return SimpleNamespace(alarm=alarm, transitions=transitions)


def test_each_fault_needs_an_opening_of_its_own():
    expect = np.repeat([0, 1, 2, 1, 2, 0], [100, 5, 15, 5, 15, 100])
    assert judge(expect, result(240, (104, 120), (120, 140))) == []
    assert judge(expect, result(240, (100, 122))) == ["no incident opens in rows 120 to 124"]
    assert judge(expect, result(240, (99, 110), (125, 130))) == [
        "no incident opens in rows 100 to 104",
        "no incident opens in rows 120 to 124",
    ]


def test_normal_rows_may_be_in_alarm_for_two_percent():
    expect = np.repeat([2, 0], [50, 100])
    assert judge(expect, result(150, (0, 52))) == []
    assert judge(expect, result(150, (0, 53))) == ["3.0% of the normal rows are in alarm"]


def test_one_false_incident_is_allowed_and_another_for_each_ten_thousand_rows():
    two = (5, 6), (50, 51)
    assert judge(np.zeros(10_000), result(10_000, *two)) == []
    assert judge(np.zeros(9_999), result(9_999, *two)) == [
        "2 false incidents open, with 1 allowed, first at rows [5, 50]"
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_fixes_a_situation_and_others_vary_it(kind):
    variants = [generate(kind, seed) for seed in range(20)]
    np.testing.assert_array_equal(variants[0].values, generate(kind, 0).values)
    assert len({len(own.values) for own in variants}) > 5
    assert len({int(np.sum(np.diff(own.expect == 1, prepend=False) & (own.expect == 1))) for own in variants}) == 1
    for own in variants:
        assert own.values.shape == (len(own.expect), len(own.channels))
        assert (np.diff(np.concatenate([*own.history_times, own.times])) > 0).all()
        assert np.mean(own.expect == 0) > 0.15


def test_the_suite_judges_a_folder_of_cases_and_its_own(tmp_path):
    values, expect = np.random.default_rng(0).normal(size=1500), np.repeat([0, 1, 2], [1400, 10, 90])
    values[1400:1410] += 50
    stamps = pl.Series(1_700_000_000_000_000 + 60_000_000 * np.arange(1500)).cast(pl.Datetime("us"))
    pl.DataFrame({"timestamp": stamps, "load": values, "expect": expect}).write_parquet(tmp_path / "burst.parquet")
    (tmp_path / "index.csv").write_text("file,history_rows,situation\nburst.parquet,700,A burst\n")
    (case,) = read_cases(tmp_path)
    assert (case.channels, len(case.histories[0]), case.expect[700]) == (("load",), 700, 1)
    flags = "--suites situations --series burst rounding_step --seeds 2 --option epochs=2 --workers 1"
    places = ["--cases", tmp_path, "--cache", tmp_path / "cache", "--json", tmp_path / "figures.json"]
    assert main([*flags.split(), *map(str, places)]) == 0
    from_files, generated = json.loads((tmp_path / "figures.json").read_text())
    assert from_files["rows"] == [["burst", "1 of 1", ""]]
    assert [(own["kind"], own["seed"]) for own in generated["details"]] == [("rounding_step", 0), ("rounding_step", 1)]
