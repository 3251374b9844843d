"""Runs benchmark jobs in parallel, and keeps their results so that an interrupted run carries on."""

import argparse
import ast
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import joblib
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent
# The code that decides what a model computes. A change to it makes our cached rows stale, and no others.
CODE = (
    "lkis_stream/koopman/**/*.py",
    "lkis_stream/detection/**/*.py",
    "lkis_stream/preparation/**/*.py",
    "lkis_stream/training/**/*.py",
)
PRODUCT = (*CODE, "lkis_stream/detection/judge.safetensors")

T = TypeVar("T")


@dataclass(frozen=True)
class Cache:
    folder: Path

    def call(self, sources: Sequence[str], function: Callable[..., T], *args: Any) -> T:
        """`function(*args)`, computed once for these arguments, this function's module and these source patterns."""
        module = function.__module__.replace(".", "/") + ".py"
        key = joblib.hash((function.__name__, args, [fingerprint(pattern) for pattern in (module, *sources)]))
        path = self.folder / f"{function.__name__}-{key}.joblib"
        if path.exists():
            return joblib.load(path)
        result = function(*args)
        self.folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        joblib.dump(result, unfinished)
        unfinished.replace(path)
        return result


@cache
def fingerprint(pattern: str, root: Path = ROOT) -> str:
    """A hash of the matching modules that ignores comments, docstrings and layout."""
    if not pattern.endswith(".py"):
        return joblib.hash([path.read_bytes() for path in sorted(root.glob(pattern))])
    trees = [ast.parse(path.read_bytes()) for path in sorted(root.glob(pattern))]
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return joblib.hash([ast.dump(tree) for tree in trees])


def run(title: str, jobs: Iterable[Callable[[], T]], workers: int) -> list[T]:
    """The jobs' results in order. Each job gets one thread."""
    queue = [joblib.delayed(job)() for job in jobs]
    with threadpool_limits(1), joblib.parallel_config("loky", inner_max_num_threads=1):
        results = joblib.Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)(queue)
        return list(track(results, title, len(queue), console=Console(file=sys.stderr), refresh_per_second=1))


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=positive, default=joblib.cpu_count(), help="processes (default: one a core)")
    parser.add_argument(
        "--cache", type=Path, default=ROOT / "build/bench/cache", help="finished jobs; delete it to start afresh"
    )
