"""Runs tests on the lowest versions that pyproject.toml allows, in a virtual environment of their own.

What those libraries need in turn is as new as it can be, as it is for a user. Torch and the benchmarks are left out.
"""

import argparse
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parent.parent
_EXTRAS = ("avro", "demo", "fast", "msk", "protobuf")
_FOR_TESTS = (
    *("confluent-kafka[avro,protobuf,schemaregistry]", "hypothesis", "openpyxl", "pandas", "psutil", "pytest"),
    *("opentelemetry-exporter-otlp-proto-common", "opentelemetry-sdk", "scikit-learn"),
)
_TESTS = ("cli", "formats", "kafka", "kernels", "learning", "pipeline", "report", "service", "test_river.py")
_WITHOUT_TORCH = "not test_train_gives_the_model_that_python_gives and not test_a_fleet_gets_a_folder"


def lowest_requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (each for extra in _EXTRAS for each in project["optional-dependencies"][extra])
    return [each.replace(">=", "==") for each in (*project["dependencies"], *extras)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m devtools.lowest_versions", description=__doc__)
    parser.add_argument("--venv", type=Path, help="keep the environment in this folder")
    options, for_pytest = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.venv or Path(scratch)).resolve()
        venv.create(folder, with_pip=True)
        python = folder / "bin/python"
        install = [python, "-m", "pip", "install", "--quiet", *lowest_requirements(), *_FOR_TESTS]
        test = [python, "-m", "pytest", "-k", _WITHOUT_TORCH, *(for_pytest or (f"tests/{name}" for name in _TESTS))]
        sys.exit(subprocess.call(install, cwd=ROOT) or subprocess.call(test, cwd=ROOT))


if __name__ == "__main__":
    main()
