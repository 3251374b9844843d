"""train, inspect and detect, run as a user runs them."""

import gzip
import io
import json
import random
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lkis_stream
from bench.fake_kafka import FakeKafka
from lkis_stream.cli.main import main
from lkis_stream.cli.support.train_config import TrainConfig, load_train_config

START = 1_709_251_200  # 2024-03-01
QUICK = "preset: paper\nepochs: 2\nrestarts: 1\ndelay: 4\nobservables: 4\n"
EXAMPLE = Path(__file__).parents[2] / "configs" / "train.yaml"


def plant(count=800, seed=0, level=20.0):
    noise, phase = np.random.default_rng(seed).normal(0, 0.02, (2, count)), np.arange(count) / 5
    channels = {"temp": level + np.sin(phase) + noise[0], "rpm": 9 + np.cos(phase) + noise[1]}
    return pd.DataFrame({"time": START + 60 * np.arange(count), **channels})


@pytest.fixture(scope="module")
def model_path(tmp_path_factory):
    path, history = tmp_path_factory.mktemp("model") / "pump.lkis", plant()
    lkis_stream.train(history[["temp", "rpm"]], times=history.time.to_numpy(), epochs=2, restarts=1).save(path)
    return path


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("quick.yaml").write_text(QUICK)

    def run(command, status=0, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["lkis-stream", *shlex.split(command)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as ended:
            main()
        output = capsys.readouterr()
        assert (ended.value.code or 0) == status, output.err
        return output

    return run


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_train_gives_the_model_that_python_gives(run):
    first, second = plant(), plant(seed=1)
    second["anomaly"] = (second.index // 10 == 30).astype(int)
    first.assign(anomaly=0).to_csv("a.csv")
    second[["rpm", "anomaly", "temp", "time"]].rename(columns=str.upper).to_csv("b.csv", sep=";", decimal=",")
    output = run(
        "train a.csv b.csv -o m.lkis --config quick.yaml --seed 3 --label-column anomaly --min-deviation TEMP=0.1 "
        "--false-alarms 1/day --exclude '2024-03-01 01:00..2024-03-01 01:09' --exclude 2020-01-01..2020-01-02"
    )
    in_range = first.index // 10 == 6
    expected = lkis_stream.train(
        [frame[["temp", "rpm"]] for frame in (first, second)],
        times=[first.time.to_numpy()] * 2,
        exclude=[in_range, in_range | (second.anomaly == 1).to_numpy()],
        **{"preset": "paper", "epochs": 2, "restarts": 1, "delay": 4, "observables": 4},
        **{"seed": 3, "false_alarms": "1/day", "min_deviation": {"temp": 0.1}},
    )
    assert lkis_stream.load("m.lkis").id == expected.id
    assert output.out.splitlines()[-1] == expected.verdict()[-1]
    assert "20 rows left out" in output.err and "no row lies in the excluded range '2020" in output.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train nowhere.csv -o m.lkis", "nowhere.csv: no such file"),
        ("train a.csv -o a.csv", "would destroy"),
        ("train a.csv -o no/m.lkis", "there is no folder no"),
        ("train a.csv -o m.lkis --config typo.yaml", "did you mean 'false_alarms'"),
        ("train a.csv -o m.lkis --preset fast", "preset: should be 'default' or 'paper'"),
        ("train a.csv -o m.lkis --min-deviation tmp=1", "no channel 'tmp'"),
        ("train a.csv -o m.lkis --direction tmp=up", "direction: there is no channel 'tmp'"),
        ("train a.csv -o m.lkis --direction temp", "write 'temp' as CHANNEL=up or CHANNEL=down"),
        ("train a.csv -o m.lkis --direction up", "write it as CHANNEL=up"),
        ("train a.csv -o m.lkis --direction temp=up --direction TEMP=down", "both up and down"),
        ("train a.csv -o m.lkis --counters temp,bytes", "counters: there is no channel 'bytes'"),
        ("train a.csv -o m.lkis --counters ''", "write it as A,B or as none"),
        ("train a.csv -o m.lkis --timezone Europe/Berln", "did you mean 'Europe/Berlin'"),
        ("train a.csv -o m.lkis --accept-after soon", "'soon' is no duration"),
        ("train a.csv -o m.lkis --exclude yesterday", "is not a range"),
        ("train a.csv -o models --per-key", "needs --key-column"),
        ("detect a.csv a.csv", "not an lkis-stream model"),
        ("detect MODEL MODEL", "this is a model"),
        ("detect MODEL a.csv --ignore rpm", "the model needs 'rpm'"),
        ("detect MODEL a.csv --encoding klingon", "name of an encoding"),
        ("detect MODEL a.csv -o a.csv", "would destroy"),
        ("inspect .", "holds no .lkis file"),
        ("replay a.csv --rate 0", "--rate"),
        ("record -o x.csv --from soon", "is not a time"),
    ],
)
def test_mistakes_get_one_clear_line(run, model_path, command, message):
    plant(50).to_csv("a.csv", index=False)
    Path("typo.yaml").write_text("false_alarm: 1/day")
    last = run(command.replace("MODEL", str(model_path)), status=1).err.splitlines()[-1]
    assert last.startswith("error: ") and message in last


def test_inspect(run, model_path):
    model = lkis_stream.load(model_path)
    facts = json.loads(run(f"inspect {model_path} --json").out)
    assert (facts["id"], facts["verdict"]) == (model.id, model.verdict())
    text = run(f"inspect {model_path}").out
    assert "temp, rpm" in text and "1 min" in text and text.splitlines()[-1] == model.verdict()[-1]


def test_detect_equals_python_across_blocks_and_names_the_channel(run, model_path):
    data = plant(17_000, seed=2).drop(index=[500, 501])
    data.loc[16_380:16_390, "rpm"] += 5
    data.loc[700, "temp"], data.loc[800, "temp"] = np.nan, np.inf
    output = run(f"detect {model_path} - --horizon 2", stdin=gzip.compress(data.to_csv(index=False).encode()))
    scores = table(output.out)
    result = lkis_stream.load(model_path).detect(data[["temp", "rpm"]], times=data.time.to_numpy())
    np.testing.assert_allclose(scores.score, result.score, rtol=1e-6)
    np.testing.assert_allclose(scores.forecast_2_rpm, result.forecast[:, 1, 1], rtol=1e-6)
    assert scores.alarm.tolist() == result.alarm.tolist()
    assert scores["flags"].dropna().to_dict() == {500: "bridged", 698: "missing", 798: "missing"}
    assert (scores.timestamp[1], scores.channels[16_378][:3]) == ("2024-03-01T00:01:00Z", "rpm")
    assert re.search(r"2024-03-12 09:00:00 to .*: rpm ", output.err) and "short gaps bridged: 1" in output.err
    opened = next(change for change in result.transitions if change.row == 16_378 and change.status == "firing")
    assert f"    {opened.summary} It " in output.err


def test_detect_says_why_the_model_never_warmed_up(run, model_path):
    plant(100).assign(time=lambda data: START + 3600 * data.index).to_csv("slow.csv")
    err = run(f"detect {model_path} slow.csv -o scores.csv").err
    assert "one every 1 h; the model expects one every 1 min" in err
    assert re.search("never warmed up.* 99 gaps", err)
    assert pd.read_csv("scores.csv").phi.isna().tolist() == [True] * 100


def test_detect_reports_drift(run, model_path):
    worn = plant(2500, seed=4)
    worn[["temp", "rpm"]] += np.random.default_rng(0).normal(0, 0.3, (len(worn), 2))
    mended = pd.concat([worn, plant(7500, seed=4)[2500:]])
    fleet = {"worn": worn, "sound": plant(2500, seed=5), "mended": mended}
    pd.concat(fleet, names=["machine"]).reset_index(0).to_csv("fleet.csv", index=False)
    err = run(f"detect {model_path} fleet.csv --key-column machine -o scores.csv").err
    drift = lkis_stream.load(model_path).detect(worn[["temp", "rpm"]], times=worn.time.to_numpy()).drift
    began = pd.Timestamp(worn.time[drift.argmax()], unit="s")
    first, second = (line for line in err.splitlines() if line.startswith("drift"))
    assert re.search(f"'worn' .* {drift.sum():,} samples, from {began}.* Retrain", first)
    assert re.search("'mended' .* fits again", second)


def test_the_paper_preset_without_torch_names_an_install_that_exists(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert "pip install '.[train]'" in run("train a.csv -o m.lkis --preset paper", status=1).err


def test_labels_reach_the_report(run, model_path):
    data = plant(seed=3).assign(label=0)
    data.loc[600:610, ["temp", "label"]] += 1
    data.to_csv("labelled.csv")
    data.drop(columns="label").to_csv("plain.csv")
    for name in ("labelled", "plain"):
        run(f"detect {model_path} {name}.csv --report {name}.html")
    assert Path("labelled.html").read_text().count("AUC") > Path("plain.html").read_text().count("AUC")


def test_a_fleet_gets_a_folder_and_each_key_its_own_model(run):
    machines = {"=cmd|'/c calc'!A1": plant(), "../b": plant(level=70).assign(rpm=np.nan), "new": plant(3)}
    pd.concat(machines, names=["machine"]).reset_index(0).sort_values("time").to_csv("fleet.csv", index=False)
    assert (
        "no model for 'new'" in run("train fleet.csv -o models --key-column machine --per-key --config quick.yaml").err
    )
    assert len(list(Path("models").iterdir())) == 3 and Path("models/_default.lkis").exists()
    scores = table(run("detect models fleet.csv --key-column machine").out)
    assert set(scores.stream) == {"'=cmd|'/c calc'!A1", "../b", "new"}
    own, data = lkis_stream.load("models/%2E.%2Fb.lkis"), machines["../b"]
    assert own.channels == ("temp",)
    expected = own.detect(data[["temp"]], times=data.time.to_numpy()).score
    np.testing.assert_allclose(scores.score[scores.stream == "../b"], expected, rtol=1e-6)


@pytest.fixture
def trainings(monkeypatch, model_path):
    """The keywords of each call of `train`."""
    calls, model = [], replace(lkis_stream.load(model_path), period=None)  # so that nothing is added to it
    monkeypatch.setattr(lkis_stream, "train", lambda _, **given: calls.append(given) or model)
    return calls


def test_what_matters_reaches_each_key_for_the_channels_that_it_has(run, trainings):
    machines = {"a": plant(), "b": plant().assign(rpm=np.nan)}
    pd.concat(machines, names=["machine"]).reset_index(0).to_csv("fleet.csv", index=False)
    Path("own.yaml").write_text("direction: {Temp: up, rpm: up}\naccept_after: never\ncounters: [temp]")
    run(
        "train fleet.csv -o models --key-column machine --per-key --config own.yaml "
        "--timezone europe/berlin --accept-after 12h --direction RPM=Down --counters R_P_M"
    )
    whole, partial = ({"temp": "up", "rpm": "down"}, ("rpm",)), ({"temp": "up"}, ())
    assert [(call["direction"], call["counters"]) for call in trainings] == [whole, partial, whole]
    assert {(call["timezone"], call["accept_after"]) for call in trainings} == {("Europe/Berlin", "12h")}


@pytest.mark.parametrize(
    ("flags", "counters"),
    [
        ("", None),
        ("--counters none", ()),
        ("--config none.yaml", ()),
        ("--counters 'RPM, temp'", ("rpm", "temp")),
        ("--counters 'in, out' --counters rpm", ("in, out", "rpm")),
    ],
)
def test_counters_are_found_named_or_none(run, trainings, flags, counters):
    plant().assign(**{"in, out": 1.5}).to_csv("a.csv", index=False)
    Path("none.yaml").write_text("counters: none")
    run(f"train a.csv -o m.lkis {flags}")
    assert trainings[0].get("counters") == counters


def test_the_example_config_holds_the_defaults_and_real_keys(tmp_path):
    assert load_train_config(EXAMPLE, {}, []).model_dump() == TrainConfig().model_dump()
    path = tmp_path / "all.yaml"
    path.write_text(re.sub(r"(?m)^# (?=[a-z_]+:|  )", "", EXAMPLE.read_text()))
    config = load_train_config(path, {"seed": 5, "signal": "fused"}, ["rpm=2"])  # φ alone has no direction
    assert (config.seed, config.decimal, config.min_deviation) == (5, ",", {"temp": 0.5, "rpm": 2})
    assert config.excluded_ranges()[1][2] == pytest.approx(START + 10 * 86_400, abs=1e-3)


def test_detect_reads_a_file_as_train_did(run):
    def save(data, name):
        when = pd.to_datetime(data.time, unit="s").dt.strftime("%m/%d/%Y %H:%M")
        fleet = pd.concat({key: data.assign(time=data.index * 2, when=when) for key in "ab"}, names=["machine"])
        fleet.reset_index(0).sort_values("time").to_csv(name, index=False)

    save(plant(), "a.csv")
    save(plant(100, seed=1), "b.csv")
    run("train a.csv -o m.lkis --config quick.yaml --time-column when --date-order mdy --key-column machine")
    scores = table(run("detect m.lkis b.csv").out)
    assert (scores.timestamp[2], set(scores.stream)) == ("2024-03-01T00:01:00Z", {"a", "b"})
    assert "time column 'when'; date format 'm/d/y'" in run("inspect m.lkis").out
    plant(100).assign(machine="a").to_csv("one.csv")
    assert "streams:" not in run("detect m.lkis one.csv --key b").err


def test_how_the_history_was_read_is_guarded_but_no_part_of_the_id(run, model_path):
    model = lkis_stream.load(model_path)
    replace(model, reading={"time_column": ["clock"]}).save("m.lkis")
    loaded = lkis_stream.load("m.lkis")
    assert (loaded.id, loaded.reading, model.reading) == (model.id, {"time_column": ["clock"]}, None)
    Path("m.lkis").write_bytes(Path("m.lkis").read_bytes().replace(b"clock", b"block"))
    assert "damaged" in run("inspect m.lkis", status=1).err


def test_detect_warns_of_a_file_without_the_times_that_the_model_had(run, model_path):
    plant(50).drop(columns="time").to_csv("a.csv", index=False)
    assert "trained with times" in run(f"detect {model_path} a.csv").err
    assert "trained with times" not in run(f"detect {model_path} a.csv --time-column none").err


@pytest.mark.parametrize(("flags", "keys"), [("", [b"7", b"8"]), ("--key pump", [b"pump"] * 2)])
def test_replay_reads_a_file_as_its_model_remembers(run, model_path, monkeypatch, flags, keys):
    kafka = FakeKafka(random.Random(0))
    monkeypatch.setattr("lkis_stream.kafka.connect", lambda _: kafka)
    reading = {"time_column": ["sent"], "time_unit": "ms", "key_column": ["line"]}
    replace(lkis_stream.load(model_path), reading=reading).save("m.lkis")
    Path("a.csv").write_text("sent,line,temp,rpm\n250,7,20.5,9\n500,8,21.5,8\n")
    run(f"replay a.csv --topic t --model m.lkis {flags}")
    assert [(record.key, json.loads(record.value)) for record in kafka.records("t", 0)] == [
        (keys[0], {"timestamp": 0.25, "temp": 20.5, "rpm": 9}),
        (keys[1], {"timestamp": 0.5, "temp": 21.5, "rpm": 8}),
    ]


def test_detect_with_feedback_answers_as_the_model_does(run, model_path):
    frame = plant(2400).iloc[900:].reset_index(drop=True).assign(label=0)
    frame.loc[[300, 600, 900], "temp"] += 3
    frame.loc[1200:1204, ["temp", "label"]] = 10, 1
    frame.to_csv("a.csv", index=False)
    output = run(f"detect {model_path} a.csv --feedback")
    result = lkis_stream.load(model_path).detect(frame, feedback=frame.label)
    np.testing.assert_array_equal(table(output.out).alarm, result.alarm)
    assert result.alarm[[300, 600, 900, 1200]].tolist() == [True, False, False, True]
    assert "The operator gave 1 answer: 1 dismissed, 0 confirmed and 0 missed." in output.err
    frame.drop(columns="label").to_csv("b.csv", index=False)
    assert "--feedback needs labels" in run(f"detect {model_path} b.csv --feedback", status=1).err
