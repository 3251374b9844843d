from functools import partial

import numpy as np

from bench import runner


def draw(values):
    return values + np.random.default_rng().random()


def test_a_job_is_repeated_only_for_other_arguments_or_sources(tmp_path):
    call = runner.Cache(tmp_path).call
    first = call([], draw, np.zeros(1))
    assert runner.Cache(tmp_path).call([], draw, np.zeros(1)) == first
    assert call([], draw, np.ones(1)) >= 1
    assert call(runner.PRODUCT, draw, np.zeros(1)) != first


def test_a_fingerprint_follows_code_and_not_prose(tmp_path):
    def fingerprint(name, text):
        (tmp_path / name).write_text(text)
        return runner.fingerprint(name, tmp_path)

    original = fingerprint("a.py", '"""Old."""\nx = 1\n')
    assert fingerprint("b.py", '"""New."""\n\nx = 1  # why\n') == original
    assert fingerprint("c.py", '"""Old."""\nx = 2\n') != original


def test_parallel_results_keep_their_order():
    assert runner.run("Squares", [partial(pow, base, 2) for base in range(5)], workers=2) == [0, 1, 4, 9, 16]
