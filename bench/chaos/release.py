"""The released version, from the repository's history, so that a run can begin with it and upgrade."""

import os
import subprocess
import sys
from pathlib import Path

COMMIT = "57ac2ff"
_REPOSITORY = Path(__file__).parents[2]
_TRAIN = "import sys; from bench.chaos.workload import train_model; train_model(int(sys.argv[1])).save(sys.argv[2])"


def extract(folder: Path) -> bool:
    """Put its source into an existing folder. False if the clone lacks the commit."""
    archive = subprocess.run(["git", "archive", COMMIT, "lkis_stream", "bench"], cwd=_REPOSITORY, capture_output=True)
    if not archive.returncode:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return not archive.returncode


def unpack(folder: Path) -> Path:
    """Returns the root of its source."""
    (source := folder.resolve() / "release").mkdir(exist_ok=True)
    if not extract(source):
        sys.exit(f"error: the upgrade needs commit {COMMIT}: fetch the history, or pass --no-upgrade")
    return source


def train_model(source: Path, channels: int, path: Path) -> None:
    """With the release's own code, since it cannot open a newer model file."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    subprocess.run([sys.executable, "-c", _TRAIN, str(channels), path], cwd=source, env=environment, check=True)
