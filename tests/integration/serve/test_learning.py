"""The README's commands for your own data, as processes on real Kafka."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

import lkis_stream
from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.topics import create_topic, read_topic
from bench.learning.startup import Site
from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Candidate, Family
from lkis_stream.cli.main import build_app
from lkis_stream.detection.model.file import encode
from lkis_stream.errors import ConfigError
from lkis_stream.kafka import connect
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.kafka.settings import KafkaSettings
from tests.learning.plant import Machine
from tests.service.rig import model

README = (Path(__file__).parents[3] / "README.md").read_text()
OWN_DATA = re.findall(r"^lkis-stream (.*?)(?: +#.*)?$", README.partition("## With your own data")[2], re.MULTILINE)


def command(settings, folder):
    (folder / "serve.yaml").write_text(json.dumps(settings))

    def run(line):
        arguments = [*shlex.split(line), "--config", str(folder / "serve.yaml")]
        result = CliRunner().invoke(build_app(), arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


def is_running(process):
    status = Path(f"/proc/{process}/status")
    return status.exists() and "zombie" not in status.read_text()


def test_the_readme_leads_from_a_bare_topic_to_an_alarm_and_the_operator_answers(bootstrap_servers, tmp_path):
    site, pump = Site(bootstrap_servers, 2), Machine("pump-7")
    commands = {line.split()[0]: line for line in reversed(OWN_DATA)}
    serve, models, mute, accept, dismiss = map(commands.get, ("serve", "models", "mute", "accept", "dismiss"))
    serve = serve.replace("localhost:9092", bootstrap_servers).replace("measurements", site.topics["input"]).split()
    run = command(site.settings, tmp_path)

    def send(rows, noise=0.05):
        documents = (
            {"timestamp": t, "flow": a, "pressure": b} for t, (a, b) in zip(*pump.rows(rows, noise), strict=True)
        )
        site.send((b"pump-7", json.dumps(each).encode()) for each in documents)
        wait_for(lambda: daemon.metric("lkis_records_total") == pump.row, "scores", 300, step=0.2)

    def story():
        return [each["resolution"] or each["status"] for each in site.events("alarms")]

    # Only the command line names the input, and the child must hear of it.
    settings = site.settings | {"topics": site.topics | {"input": "elsewhere"}}
    with DaemonProcess(settings, tmp_path, *serve[1:]) as daemon:
        assert serve[:2] == ["serve", "--learn"]
        send(1_000)
        assert re.search(r"1 stream; 'flow', 'pressure', every 1 min\n.* in service .*\n +Accepted", run(models))
        os.kill(first_learner := daemon.learner(), signal.SIGKILL)
        pump.level = 4
        send(30)
        wait_for(lambda: story() == ["firing"], "the alarm")
        run(accept)
        wait_for(lambda: story() == ["firing", "new_normal"], "the new normal")
        send(300)
        run(mute)
        assert "mutes 'pump-*'" in run("mute --list")
        wait_for(lambda: daemon.metric("lkis_streams", state="muted"), "the mute")
        send(20, noise=3)
        run("mute pump-* --end")
        wait_for(lambda: not daemon.metric("lkis_streams", state="muted"), "the mute's end")
        assert len(story()) == 2 and "no mutes" in run("mute --list")
        send(20, noise=3)
        wait_for(lambda: story()[2:] == ["firing"], "the next alarm")
        assert "dismisses the incident of 'pump-7'" in run(dismiss.replace("ID", site.events("alarms")[-1]["id"][:8]))
        wait_for(lambda: story()[3:] == ["dismissed"], "the dismissal")
        wait_for(lambda: daemon.learner() != first_learner, "another learner")
        assert site.events("dead_letters") == [] and "Traceback" not in daemon.log()
    wait_for(lambda: not is_running(daemon.learner()), "the learner to end with its daemon")


@pytest.mark.parametrize("client_name", ["kafka-python", "confluent"])
def test_models_larger_than_a_message_are_listed_exported_pinned_and_rolled_back(
    bootstrap_servers, unique, tmp_path, client_name
):
    settings = service_settings(unique, None, bootstrap_servers, kafka={"client": client_name})
    client, name, run = (
        connect(KafkaSettings(**settings["kafka"])),
        settings["topics"]["models"],
        command(settings, tmp_path),
    )
    create_topic(client, name, 1, {"cleanup.policy": "compact", "max.message.bytes": "20000"})
    first, second, kind = model(), model(seed=1), Family.of_kind(("c0", "c1"), (), 1.0, True)
    with closing(CompactedTopic(client, name)) as topic:
        catalogue = Catalogue(topic, settings["topics"]["input"])
        catalogue.write([("family", kind.name, kind), ("stream", "pump", kind.name)])
        for each in (first, second):
            catalogue.publish(Candidate(kind.name, 1.7e9, "growth", True, "Accepted.", each.id), encode(each))

        def serving():
            catalogue.refresh()
            return catalogue.choices(kind.name)[0].model

        assert len(encode(first)) > 40_000 > 2 * max(len(each.value) for each in read_topic(client, name))
        run(f"models export pump -o {tmp_path / 'out.lkis'}")
        assert lkis_stream.load(tmp_path / "out.lkis").id == second.id
        run(f"models pin {first.id[:8]}")
        assert serving() == first.id and re.search(f"{first.id} +pinned", run("models"))
        run("models unpin")
        assert serving() == second.id
        run("models rollback pump")
        assert serving() == first.id and re.search(f"{second.id} +rolled back", run("models list"))
        for line, message in (("models rollback", "no earlier model"), ("models pin nothing", "there is no model, ")):
            with pytest.raises(ConfigError, match=message):
                run(line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mute pump", "say how long"),
        ("mute pump --for soon", "'soon' is no duration"),
        ("mute --for 2h", "name the streams"),
        ("mute pump --from 2024-03-02 --to 2024-03-01", "--to must be later than --from"),
        ("serve --model m.lkis --history h.csv", "needs --learn"),
        ("serve --learn --history nowhere.csv", "there is no file nowhere.csv"),
    ],
)
def test_a_mistake_is_named_before_any_broker_is_asked(line, message):
    done = subprocess.run([sys.executable, "-m", "lkis_stream", *line.split()], capture_output=True, text=True)
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr
