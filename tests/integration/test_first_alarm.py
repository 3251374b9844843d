import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from devtools.kafka_cluster import free_ports
from devtools.tools import require_tool

PAGE = Path(__file__).parents[2] / "docs/first-alarm.md"


def test_the_commands_on_the_page_lead_to_an_alarm(bootstrap_servers, unique, tmp_path):
    for tool in ("kcat", "curl"):
        require_tool(tool, package=tool)
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL))
    ours = {"127.0.0.1:9092": bootstrap_servers, "9464": str(free_ports(1)[0])}
    ours |= {name: f"{unique}.{name}" for name in ("measurements", "lkis.alarms", "first-alarm")}
    script = re.sub("|".join(map(re.escape, ours)), lambda name: ours[name[0]], script)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "no_proxy": "127.0.0.1",
        **{f"LKIS_TOPICS__{role.upper()}": f"{unique}.{role}" for role in ("scores", "dead_letters", "state")},
    }
    with open(tmp_path / "output", "w") as log:
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        shell = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=log, stderr=log, process_group=0)
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            shell.wait(300)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "output").read_text()
    assert shell.returncode == 0, output

    alarm = json.loads(re.search(r'\{"version".*\}', output)[0])
    assert (alarm["status"], alarm["stream"], alarm["channels"][0]["name"]) == ("firing", "pump-1", "flow")
    assert 3500 <= alarm["started_at"] - 1_700_000_000 < 3505
    assert re.search(r'lkis_incidents_total\{cause="anomaly"\} [1-9]', output)
    assert "<b>flow</b> was" in (tmp_path / "report.html").read_text()
