"""The released version, from the repository's history, so that a run can begin with it and upgrade."""

import os
import subprocess
import sys
from pathlib import Path

COMMIT = "57ac2ff"
_REPOSITORY = Path(__file__).parents[2]
_TRAIN = "import sys; from bench.chaos.workload import train_model; train_model(int(sys.argv[1])).save(sys.argv[2])"


def unpack(folder: Path) -> Path:
    """Returns the root of its source."""
    archive = subprocess.run(["git", "archive", COMMIT, "lkis_stream", "bench"], cwd=_REPOSITORY, capture_output=True)
    if archive.returncode:
        sys.exit(f"error: the upgrade needs commit {COMMIT}: fetch the history, or pass --no-upgrade")
    (source := folder.resolve() / "release").mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    return source


def train_model(source: Path, channels: int, path: Path) -> None:
    """With the release's own code, since it cannot open a newer model file."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    subprocess.run([sys.executable, "-c", _TRAIN, str(channels), path], cwd=source, env=environment, check=True)
