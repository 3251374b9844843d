"""What one run of the quality benchmark was asked to do."""

from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from bench.datasets import DataError
from bench.runner import Cache
from bench.scoring import OURS, Method


@dataclass(frozen=True)
class Settings:
    data_folder: Path | None
    tsb_ad: Path | None
    lists: list[str] | None
    methods: list[Method]
    seeds: int
    workers: int
    cache: Cache
    method_names: list[str]  # those of `methods`, and those that only the on-call suite has
    series: list[str] | None
    cases: Path | None

    def wants(self, name: str) -> bool:
        return not self.series or any(fnmatch(name, pattern) for pattern in self.series)

    @property
    def data(self) -> Path:
        if self.data_folder is None:
            raise DataError("it needs --data, a folder with on-call/, tsb-ad-u/, skab/, tep/ and lorenz/ (see --help).")
        return self.data_folder

    @property
    def ours(self) -> Method | None:
        return next((method for method in self.methods if method.name == OURS), None)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Any]]
    details: list[dict[str, Any]]  # the figures behind the rows, for the JSON file
