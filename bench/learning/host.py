"""`serve --learn` with no settings, fed by real collectors that watch this machine."""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bench.chaos.processes import DaemonProcess
from bench.learning.collectors import collecting
from bench.learning.startup import Site

HEADER = ["Source", "Channels", "Scored after, s", "Quiet: in alarm", "Quiet: incidents", "The fault names", "After, s"]
_LONGEST_WAIT, _FAULT_SECONDS = 600.0, 30


def watch(servers: str, folder: Path, sources: Sequence[str], quiet_seconds: float) -> list[list[Any]]:
    """All at once. The quiet stretch runs from each source's first scored row until a process takes memory."""
    sites = {source: Site(servers, 1) for source in sources}
    scored_after: dict[str, float] = {}
    with ExitStack() as stack:
        began, daemons = time.time(), {}
        for source, site in sites.items():
            del site.settings["scores"]
            stack.enter_context(collecting(source, servers, site.topics["input"]))
            daemons[source] = stack.enter_context(DaemonProcess(site.settings, folder, "--learn"))
        while len(scored_after) < len(sites) and time.time() < began + _LONGEST_WAIT:
            time.sleep(5)
            for source in (each for each in sources if each not in scored_after):
                if daemons[source].metric("lkis_samples_total"):
                    scored_after[source] = time.time() - began
        time.sleep(quiet_seconds)
        fault = time.time()
        taken = f"memory = b'x' * {psutil.virtual_memory().total // 4}; time.sleep({_FAULT_SECONDS})"
        subprocess.run([sys.executable, "-c", f"import time; {taken}"], check=True)
        time.sleep(10)
    return [[source, *_outcome(site, scored_after.get(source), fault)] for source, site in sites.items()]


def _outcome(site: Site, scored_after: float | None, fault: float) -> list[Any]:
    if scored_after is None:
        return ["", "never", "", "", "", ""]
    scores = site.events("scores")
    opened = [each for each in site.events("alarms") if each["status"] == "firing"]
    false = [
        each["channels"][0]["name"] if each["channels"] else each["cause"]
        for each in opened
        if each["timestamp"] < fault
    ]
    first = next((each for each in opened if each["timestamp"] >= fault and each["channels"]), None)
    return [
        len(scores[-1]["forecast"] or ()) or "over 512",
        round(scored_after),
        f"{np.mean([each['alarm'] for each in scores if each['timestamp'] < fault]):.0%}",
        " ".join([str(len(false)), *false]),
        first["channels"][0]["name"] if first else "nothing",
        round(first["timestamp"] - fault) if first else "",
    ]
