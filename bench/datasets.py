"""Loaders for the public data sets. None of the data ships with the project."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import argrelmax, correlate

from lkis_stream.demo import laser as santa_fe

SOURCES = {
    "on-call": "the sources in docs/quality.md (as index.csv and a Parquet file for each series)",
    "more-machines": "https://github.com/NetManAIOps/OmniAnomaly (in the layout of on-call)",
    "tsb-ad-u": "https://github.com/TheDatumOrg/TSB-AD",
    "skab": "https://github.com/waico/SKAB (its data folder)",
    "tep": "https://github.com/camaramm/tennessee-eastman-profBraatz",
    "lorenz": "https://github.com/thetak11/learning-kis (train.txt, val.txt and test.txt)",
}
SKAB_TRAINING_ROWS = 400
TEP_FAULTS = range(1, 22)
TEP_FAULT_START = 160


class DataError(Exception):
    """A data set is absent or is not laid out as its publisher lays it out."""


@dataclass(frozen=True)
class Labelled:
    """A series whose first `training_rows` rows are for fitting."""

    values: np.ndarray  # (T, r)
    labels: np.ndarray  # (T,) bool
    training_rows: int
    window: int  # the longest buffer of VUS-PR

    @property
    def training(self) -> np.ndarray:
        return self.values[: self.training_rows]


@dataclass(frozen=True)
class OnCallEntry:
    name: str  # such as kpi/05f10d3a.parquet
    path: Path
    history_rows: int
    half: int  # 0 or 1, by turns within its folder

    @property
    def folder(self) -> str:
        return self.name.partition("/")[0]


@dataclass(frozen=True)
class Timed:
    channels: tuple[str, ...]
    values: np.ndarray  # (T, r)
    times: np.ndarray  # (T,) epoch seconds
    labels: np.ndarray  # (T,) bool


def folder(data: Path, name: str) -> Path:
    if not (data / name).is_dir():
        raise DataError(f"{data / name} is not a folder. The set is published at {SOURCES[name]}.")
    return data / name


def on_call_index(data: Path, name: str = "on-call") -> list[OnCallEntry]:
    root, entries, seen = folder(data, name), [], Counter()
    with (root / "index.csv").open(newline="") as lines:
        for row in csv.DictReader(lines):
            group = row["file"].partition("/")[0]
            entries.append(OnCallEntry(row["file"], root / row["file"], int(row["history_rows"]), seen[group] % 2))
            seen[group] += 1
    return entries


def on_call(path: Path) -> Timed:
    channels, values, times, labels = timed_table(path, "label")
    return Timed(channels, values, times, labels > 0)


def timed_table(path: Path, marks: str) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The channels, values, epoch seconds and the column `marks` of a Parquet file with a `timestamp`."""
    table = pl.read_parquet(path)
    if absent := {"timestamp", marks} - set(table.columns):
        raise DataError(f"{path} has no column {min(absent)!r}.")
    channels, times = (
        table.drop("timestamp", marks).cast(pl.Float64),
        table["timestamp"].dt.epoch("us").to_numpy() / 1e6,
    )
    return tuple(channels.columns), np.ascontiguousarray(channels.to_numpy()), times, table[marks].to_numpy()


def buffer_length(channel: np.ndarray) -> int:
    """TSB-AD's period estimate: the lag of the highest autocorrelation peak, or 125 if that is implausible."""
    centred = channel[:20_000] - channel[:20_000].mean()
    autocorrelation = correlate(centred, centred, method="fft")[len(centred) - 1 :][3:401]
    (peaks,) = argrelmax(autocorrelation)
    if not len(peaks):
        return 125
    best = int(peaks[np.argmax(autocorrelation[peaks])])
    return best + 3 if 3 <= best <= 300 else 125


def tsb_ad(path: Path) -> Labelled:
    """One TSB-AD file, univariate or not. A windows.csv beside its folder overrides the computed buffer length."""
    split = re.search(r"_tr_(\d+)_", path.name)
    if not split:
        raise DataError(f"{path}: a TSB-AD file name gives the training length, as in ..._tr_1007_1st_2014.csv")
    table = pl.read_csv(path, infer_schema=False).cast(pl.Float64).to_numpy()
    table = table[~np.isnan(table).any(axis=1)]  # as TSB-AD's own runner does
    values = np.ascontiguousarray(table[:, :-1])
    window = _listed_windows(path.parent.parent / "windows.csv").get(path.name)
    return Labelled(values, table[:, -1] > 0, int(split[1]), buffer_length(values[:, 0]) if window is None else window)


def _listed_windows(path: Path) -> dict[str, int]:
    if not path.exists():
        return {}
    with path.open(newline="") as lines:
        return {row["file"]: int(row["window"]) for row in csv.DictReader(lines)}


def tsb_ad_lists(root: Path) -> dict[str, list[Path]]:
    """The files of each list in a copy of TSB-AD, given the repository or its Datasets folder.

    Without File_List/, every folder of series under `root` is one list.
    """
    root = root / "Datasets" if (root / "Datasets").is_dir() else root
    lists = {}
    for listing in sorted(root.glob("File_List/TSB-AD-[UM]*.csv")):
        series = root / listing.stem[: len("TSB-AD-U")]
        if series.is_dir():
            with listing.open(newline="") as lines:
                lists[listing.stem] = [series / row["file_name"] for row in csv.DictReader(lines)]
    if not lists:
        for path in sorted(root.glob("*/*_tr_*.csv")):
            lists.setdefault(path.parent.name, []).append(path)
    if not lists:
        raise DataError(f"{root} holds no folder of TSB-AD series. They are published at {SOURCES['tsb-ad-u']}.")
    return lists


def skab_runs(data: Path) -> list[Path]:
    return sorted(path for path in folder(data, "skab").glob("*/*.csv") if path.parent.name != "anomaly-free")


def skab(path: Path) -> Labelled:
    table = pl.read_csv(path, separator=";", infer_schema=False).drop("datetime", "changepoint").cast(pl.Float64)
    values = np.ascontiguousarray(table.drop("anomaly").to_numpy())
    return Labelled(values, table["anomaly"].to_numpy() > 0, SKAB_TRAINING_ROWS, buffer_length(values[:, 0]))


def tennessee_eastman(data: Path) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The training run, the fault-free test run and the 21 faulty runs."""
    root = folder(data, "tep")
    runs = [np.loadtxt(root / f"d{fault:02}_te.dat") for fault in (0, *TEP_FAULTS)]
    return np.ascontiguousarray(np.loadtxt(root / "d00.dat").T), runs[0], runs[1:]


def laser() -> Labelled:
    """The Santa Fe laser series that reservoirpy ships, with rule-labelled collapses."""
    series = santa_fe.load_series()
    return Labelled(series[:, None], santa_fe.label_collapses(series), santa_fe.TRAINING_ROWS, buffer_length(series))


def lorenz(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The training, validation and test parts of the paper's own Lorenz-x series."""
    training, validation, test = (
        np.loadtxt(folder(data, "lorenz") / f"{part}.txt") for part in ("train", "val", "test")
    )
    return training, validation, test
