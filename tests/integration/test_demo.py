import os
import re
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import lkis_stream
from bench.chaos.processes import wait_for
from lkis_stream.demo.hosts import FAULTY
from lkis_stream.formats.web import Api

DEMO = [sys.executable, "-m", "lkis_stream", "demo", "--fast"]


def test_the_demo_finds_the_collapses_and_leaves_a_report_and_no_process(tmp_path):
    done = subprocess.run(DEMO, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    folder = tmp_path / "lkis-demo"

    alarm = lkis_stream.load(folder / "laser.lkis").detect(np.loadtxt(folder / "live.csv", skiprows=1)).alarm
    opened = 5000 + np.flatnonzero(np.diff(alarm.astype(int), prepend=0) == 1)
    assert [int(row) for row in re.findall(r"row +(\d+) +FIRING", done.stdout)] == opened.tolist()
    assert "Santa Fe laser" in (folder / "report.html").read_text()

    ports = re.findall(r"127\.0\.0\.1:(\d+)", done.stdout)
    assert len(ports) == 2
    for port in [*ports, re.search(r"Console: http://localhost:(\d+)", done.stdout)[1]]:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", int(port)))

    caught, others = re.search(r"Alarmed on (\d+) of 13 collapses .* with (\d+) other", done.stdout).groups()
    assert int(caught) >= 12
    assert int(others) <= 5


def test_the_demo_does_not_write_over_other_files(tmp_path):
    (tmp_path / "history.csv").write_text("mine")
    done = subprocess.run([*DEMO, "--output", tmp_path], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "not the demo's" in done.stderr
    assert (tmp_path / "history.csv").read_text() == "mine"


def read_screen(screen, said):
    with suppress(OSError):  # once the demo has ended
        if select.select([screen], [], [], 600)[0] and (text := os.read(screen, 1 << 16)):
            return text.decode(errors="replace")
    pytest.fail(f"the demo did not leave the console open:\n{said}")


def test_the_fleet_demo_learns_from_nothing_accepts_the_change_and_catches_the_fault(tmp_path):
    """At a terminal, where it then leaves the console open."""
    screen, terminal = os.openpty()
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name} | {"BROWSER": "true"}
    streams, said = dict.fromkeys(("stdin", "stdout", "stderr"), terminal), ""
    with subprocess.Popen([*DEMO, "--fleet"], cwd=tmp_path, env=environment, **streams) as demo:
        os.close(terminal)
        try:
            while not (link := re.search(r"is open at (\S+)\. Press", said)):
                said += read_screen(screen, said)
            console = Api(link[1], 30, 1 << 24)
            wait_for(lambda: FAULTY in str(console.get("/api/incidents").document), "the fault on the console")
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()
            os.close(screen)
    assert "The fault was caught. The lasting change was reported and then accepted." in said
    assert "(first). Accepted" in said and "(growth)." in said
    assert int(re.search(r"(\d+) after the first week", said)[1]) <= 2
