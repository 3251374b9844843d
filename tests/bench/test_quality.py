import json

import numpy as np
import pytest

from bench import datasets
from bench.quality.__main__ import main

FILES = {"U": "001_X_id_1_Sensor_tr_500_1st_700.csv", "M": "002_X_id_2_Sensor_tr_500_1st_700.csv"}


@pytest.fixture
def copy(tmp_path):
    """Laid out like the TSB-AD repository."""
    root = tmp_path / "TSB-AD" / "Datasets"
    (root / "File_List").mkdir(parents=True)
    rows = np.arange(900)
    labels = (rows >= 700) & (rows < 720)
    for channels, (kind, name) in enumerate(FILES.items(), start=1):
        noise = np.random.default_rng(0).normal(size=(900, channels))
        values = np.sin(2 * np.pi * rows / 30)[:, None] + np.where(labels, 3, 0.05)[:, None] * noise
        (root / f"TSB-AD-{kind}").mkdir()
        header = ",".join([*"ab"[:channels], "Label"])
        np.savetxt(root / f"TSB-AD-{kind}" / name, np.c_[values, labels], delimiter=",", header=header, comments="")
        (root / "File_List" / f"TSB-AD-{kind}-Tuning.csv").write_text(f"file_name\n{name}\n")
    return root.parent


def run(tmp_path, *arguments):
    places = ["--cache", tmp_path / "cache", "--json", tmp_path / "figures.json", "--workers", 1]
    return main([str(argument) for argument in (*arguments, *places)])


def test_it_runs_on_a_copy_of_tsb_ad(copy, tmp_path, capsys):
    assert run(tmp_path, "--tsb-ad", copy, "--methods", "lkis", "ar", "--option", "epochs=5") == 0
    assert "### TSB-AD, TSB-AD-M-Tuning: mean of 1 series" in capsys.readouterr().out
    tables = json.loads((tmp_path / "figures.json").read_text())
    assert len(tables) == 2
    for table in tables:
        auc = {record["method"]: record["ROC AUC"] for record in table["details"]}
        assert min(auc["lkis-stream"], auc["Linear AR, our smoothing"]) > 0.85


def test_the_buffer_length_is_the_period_unless_listed(copy):
    path = copy / "Datasets" / "TSB-AD-U" / FILES["U"]
    assert abs(datasets.tsb_ad(path).window - 30) <= 1
    assert datasets.buffer_length(np.arange(1000.0)) == 125
    (copy / "Datasets" / "windows.csv").write_text(f"file,window\n{path.name},7\n")
    assert datasets.tsb_ad(path).window == 7


def test_absent_data_is_named(copy, tmp_path, capsys):
    assert run(tmp_path, "--data", tmp_path, "--suites", "skab") == 1
    assert "github.com/waico/SKAB" in capsys.readouterr().err
    assert run(tmp_path, "--tsb-ad", copy, "--lists", "nope") == 1
    assert "TSB-AD-U-Tuning" in capsys.readouterr().err
    (copy / "Datasets" / "TSB-AD-M" / FILES["M"]).unlink()
    assert run(tmp_path, "--tsb-ad", copy) == 1
    assert FILES["M"] in capsys.readouterr().err
