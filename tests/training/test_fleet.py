from contextlib import nullcontext

import numpy as np

from bench import synthetic
from lkis_stream import DataError, load
from lkis_stream.formats.history import Rows
from lkis_stream.training import fleet


def rows_of(values):
    count = len(values)
    return Rows(np.arange(count), np.zeros(count, int), np.full(count, np.nan), values[:, None], np.zeros(count, bool))


def test_a_folder_is_the_same_from_one_process_and_from_several(tmp_path, monkeypatch):
    sizes = {"a": 300, "short": 20, "b": 400}
    episodes = [(key, rows_of(synthetic.noisy_periodic(size, size).ravel())) for key, size in sizes.items()]
    corpus = fleet.Corpus(("value",), episodes, has_keys=True)
    monkeypatch.setattr(fleet, "_ROWS_WORTH_PROCESSES", 0)

    def train(cores):
        monkeypatch.setattr(fleet.joblib, "cpu_count", lambda: cores)
        stages = set()
        progress = nullcontext(lambda stage, done: stages.add(stage))
        attempts = list(fleet.train_folder(corpus, {"epochs": 1}, tmp_path / str(cores), lambda title: progress))
        assert ("calibrating" in stages) == (cores == 1)  # only work in this process is reported so finely
        return [str(made) if isinstance(made, DataError) else load(path).id for _, path, made in attempts]

    alone = train(1)
    assert train(2) == alone and len(set(alone)) == 4 and "too little history" in alone[1]
