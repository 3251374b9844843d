import io
import json
import shlex
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from lkis_stream.cli.main import build_app
from lkis_stream.errors import LkisError
from lkis_stream.formats.history import ReadOptions, open_history
from lkis_stream.formats.records import Decoder
from lkis_stream.kafka import connect
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics
from lkis_stream.kafka.recording import Recording
from lkis_stream.kafka.settings import KafkaSettings

START = 1_709_251_200


@pytest.fixture
def client(bootstrap_servers):
    return connect(KafkaSettings(bootstrap_servers=bootstrap_servers))


@pytest.fixture
def run(bootstrap_servers, unique, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    where = ["--bootstrap-servers", bootstrap_servers, "--topic", unique]
    return lambda command: CliRunner().invoke(build_app(), [*shlex.split(command), *where], catch_exceptions=False)


def read(path, **options):
    with open_history(path, ReadOptions(**options)) as history:
        rows = history.read_all()
    return history.channels, [history.streams[stream] for stream in rows.streams], rows.times, rows.values


def test_a_file_is_the_same_on_the_topic_and_recorded_back(run, client, unique):
    values = np.random.default_rng(0).normal(size=(2, 300))
    values[0, 5] = values[:, 9] = np.nan
    times = START + np.arange(300) // 2 * 0.25
    times[20] = np.nan
    fleet = pd.DataFrame({"ts": times, "unit": ["=a", "b"] * 150, "+temp": values[0], "Flow Rate": values[1]})
    fleet.to_csv("fleet.csv", sep=";", decimal=",")
    assert "Sent 300 samples of 2 streams" in run("replay fleet.csv --key-column unit --rate 3000").stderr
    original = read("fleet.csv", key_column="unit")

    with closing(client.reader(unique)) as reader:
        streams, times, values = zip(*Recording(reader, 1).samples(Decoder(original[0])), strict=True)
    np.testing.assert_equal([np.concatenate(parts) for parts in (streams, times, values)], list(original[1:]))

    run("record -o back.csv")
    assert "'+temp" in (text := pd.read_csv("back.csv")) and text.stream[0] == "'=a"
    assert read("back.csv")[:2] == original[:2]
    np.testing.assert_array_equal(read("back.csv")[3], original[3])
    for name in ("back.parquet", "back.csv.gz"):
        run(f"record -o {name} --key b")
        np.testing.assert_array_equal(read(name)[2], original[2][1::2])


def test_replay_and_record_follow_the_input_section(run):
    Path("serve.yaml").write_text("input: {time: meta.at, time_unit: ms, channels: {temp: readings.0}}")
    Path("pump.csv").write_text(f"time,temp\n{START},21.5\n{START + 0.25},22\n")
    run("replay pump.csv --config serve.yaml")
    run("record -o back.csv --config serve.yaml")
    np.testing.assert_equal(read("back.csv"), read("pump.csv"))


def test_record_keeps_a_range_and_reports_what_it_skips(run, client, unique):
    with pytest.raises(LkisError, match="there is no topic"):
        run("record -o -")
    with closing(client.admin()) as admin:
        ensure_topics(admin, [TopicSpec(unique, 3)])
    with closing(client.producer()) as producer:
        for partition in (0, 1):
            lines = [b"pump,host=a temp=%di %d" % (i, (START + i) * 10**9) for i in range(partition, 100, 2)]
            producer.send(unique, [None] * 50, lines, partition=partition)
        late = {"name": "pump", "tags": {"host": "b"}, "fields": {"rpm": 9}, "timestamp": START + 30}
        producer.send(unique, [b"x", b"x", None], [None, b"{", json.dumps(late).encode()], partition=0)
        producer.flush()

    result = run("record -o - --from '2024-03-01 00:00:10' --to 2024-03-01T00:01")
    saved = pd.read_csv(io.StringIO(result.stdout))
    assert saved.temp.dropna().tolist() == list(range(10, 60))
    assert saved.stream[saved.rpm == 9].tolist() == ["pump,host=b"]
    for remark in ("skipped as malformed (first: partition 0, offset 51", "partitions: 'pump,host=a'", "tombstones"):
        assert remark in result.stderr
    with pytest.raises(LkisError, match="101 samples lie outside"):
        run("record -o - --from 1h")
