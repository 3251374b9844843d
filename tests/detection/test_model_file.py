import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

import lkis_stream
from bench.situations.wide import wide_host
from lkis_stream import ModelFileError
from lkis_stream.detection.model import file as model_file
from lkis_stream.detection.outcomes import Flag
from tests.trained import plant

FIXTURES = Path(__file__).parent / "fixtures"
MID_INCIDENT = 200  # of a fixture's later rows


@pytest.fixture
def saved(tmp_path):
    plant()[0].save(tmp_path / "plant.lkis")
    return tmp_path / "plant.lkis"


def test_a_loaded_model_is_the_same_model(saved):
    (model, values), loaded = plant(), lkis_stream.load(saved)
    assert loaded.summary() == model.summary() and loaded.verdict() == model.verdict()
    assert_array_equal(loaded.detect(values).score, model.detect(values).score)
    assert_array_equal(loaded.detect(values).upper, model.detect(values).upper)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_format_version_1_still_opens_and_scores_alike(preset):
    """The fixtures are released files: never write them again."""
    model, known = lkis_stream.load(FIXTURES / f"v1-{preset}.lkis"), np.load(FIXTURES / "v1-scores.npz")
    assert (model.channels, model.period, model.preset) == (("flow", "pressure"), 0.5, preset)
    assert_allclose(model.detect(known["values"]).score, known[preset], rtol=1e-3, atol=1e-3)


def write_fixture(version):
    """A history with a counter, a daily course and a nightly job, and later rows with a lasting change and a fault."""
    random, rows = np.random.default_rng(0), np.arange(1_200)
    load = 50 + 20 * np.sin(2 * np.pi * rows / 48) + 30 * (rows % 48 == 6) + random.normal(size=len(rows))
    load[900:] += 40
    load[1_100:1_103] -= 60
    values, times = np.column_stack([load, np.cumsum(random.poisson(100, len(rows)))]), 1.7e9 + 1_800 * rows
    options = {"delay": 6, "observables": 4, "hidden": 8, "epochs": 20, "timezone": "Europe/Berlin"}
    model = lkis_stream.train(values[:720], times=times[:720], channels=["load", "sent"], **options)
    result = model.detect(values[720:], times=times[720:])
    slot, first = (engine := model.engine(0)).add(), np.arange(MID_INCIDENT)
    engine.step(np.full(len(first), slot), times[720 + first], values[720 + first], first)
    known = {"values": values[720:], "times": times[720:], "score": result.score, "id": model.id}
    known["summaries"] = [change.summary for change in result.transitions]
    with (FIXTURES / f"v{version}-scores.npz").open("xb") as file:  # never over a released one
        np.savez_compressed(file, snapshot=np.frombuffer(engine.snapshot(slot), np.uint8), **known)
    model.save(FIXTURES / f"v{version}-default.lkis")


def opened(version):
    model, known = lkis_stream.load(FIXTURES / f"v{version}-default.lkis"), np.load(FIXTURES / f"v{version}-scores.npz")
    assert (model.id, model.counters, model.summary()["timezone"]) == (known["id"], ("sent",), "Europe/Berlin")
    return model, known


def test_format_version_2_still_opens_and_finds_the_same_faults():
    model, known = opened(2)
    result = model.detect(known["values"], times=known["times"])
    firing = [change for change in result.transitions if change.status == "firing"]
    assert [change.row for change in firing] == pytest.approx([180, 380], abs=1)
    assert (known["score"][[180, 380]] > 1).all()
    assert [change.channels[0].name for change in firing] == ["load", "load"]
    assert len(result.transitions) == len(known["summaries"]) and not (result.flags[:180] & Flag.OWN_LEVEL).any()


def test_format_version_3_still_opens_and_scores_alike():
    model, known = opened(3)
    result = model.detect(known["values"], times=known["times"])
    assert_allclose(result.score, known["score"], rtol=1e-2, atol=1e-3)
    assert [change.summary for change in result.transitions] == known["summaries"].tolist() != []


def test_a_stream_of_format_version_3_goes_on_in_mid_incident():
    model, known = opened(3)
    slot, rows = (engine := model.engine(0)).add(), np.arange(MID_INCIDENT, len(known["times"]))
    assert engine.restore(slot, known["snapshot"].tobytes())
    scored = engine.step(np.full(len(rows), slot), known["times"][rows], known["values"][rows], rows)
    assert_allclose(scored.score, known["score"][rows], rtol=1e-2, atol=1e-3)
    assert [change.summary for change in scored.transitions] == known["summaries"][1:].tolist()


def write_wide_fixture(version):
    """Two groups, lone channels and tolerances, and later rows with a fault in a lone channel."""
    names, times, values = wide_host(70, 400, seed=0)
    values[350:380, 6] = 3 * values[350:380, 6] + 50
    options = {"delay": 2, "observables": 2, "hidden": 4, "epochs": 2}
    model = lkis_stream.train(values[:300], times=times[:300], channels=names, **options)
    score = model.detect(values[300:], times=times[300:]).score
    known = {"values": values[300:], "times": times[300:], "score": score, "id": model.id}
    with (FIXTURES / f"v{version}-wide.npz").open("xb") as file:  # never over a released one
        np.savez_compressed(file, model=np.frombuffer(model_file.encode(model), np.uint8), **known)


def test_format_version_4_still_opens_and_scores_alike(tmp_path):
    known = np.load(FIXTURES / "v4-wide.npz")
    (tmp_path / "wide.lkis").write_bytes(known["model"].tobytes())
    model = lkis_stream.load(tmp_path / "wide.lkis")
    assert (model.id, model.summary()["format_version"]) == (known["id"], 4) and known["score"][60] > 1
    assert_allclose(model.detect(known["values"], times=known["times"]).score, known["score"], rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: data[:100], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: data.replace(b"value3", b"value9"), "checksum"),
        (lambda data: data.replace(b'version\\": 3', b'version\\": 5'), "version 5, newer"),
        (lambda data: pickle.dumps({"weights": [0.0] * 20}), "not an lkis-stream model"),
        (lambda data: safetensors.numpy.save({"weights": np.zeros(3)}), "not an lkis-stream model"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(saved, spoil, message):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(ModelFileError, match=f"plant.lkis.*{message}"):
        lkis_stream.load(saved)


def test_a_failed_save_leaves_the_old_file_and_no_litter(saved, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(model_file.os, "fsync", full_disk)
    with pytest.raises(ModelFileError, match="No space"):
        lkis_stream.load(FIXTURES / "v1-paper.lkis").save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_only_the_paper_preset_needs_torch(saved):
    code = f"""
import sys
import lkis_stream
print(len(lkis_stream.load({str(saved)!r}).detect([[0.0] * 8] * 99).score))
print(lkis_stream.train([0.0, 1.0, 3.0] * 99, epochs=1).preset)
assert "torch" not in sys.modules
sys.modules["torch"] = None
try: lkis_stream.train([0.0] * 999, preset="paper")
except lkis_stream.LkisError as error: print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("99\ndefault\nthe paper preset") and "need PyTorch" in done.stdout


if __name__ == "__main__":
    write_fixture(model_file.FORMAT_VERSION)
