"""Writes samples as a history file that `train` reads without a flag."""

import gzip
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import polars as pl

from lkis_stream.arrays import Floats
from lkis_stream.errors import ConfigError
from lkis_stream.formats.csv_output import CsvWriter
from lkis_stream.formats.escaping import escape

Samples = tuple[Sequence[str], Floats, Floats]  # streams, times, values
_UNWRITTEN = (".xlsx", ".xls", ".npy", ".json", ".jsonl", ".ndjson", ".tsv", ".zip")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() in _UNWRITTEN:
        raise ConfigError(f"cannot write {path.suffix} files; name the file .csv, .csv.gz or .parquet")


class HistoryWriter:
    """Collects samples in temporary files, so that they can be put in time order if they need to be."""

    def __init__(
        self,
        channels: Sequence[str],
        blocks: Iterable[Samples],
        statuses: Sequence[int] = (),
        words: Sequence[str] = (),
    ) -> None:
        """The values of the `statuses` columns are places in `words`."""
        taken = ("timestamp", "stream")
        names = [f"fields.{name}" if name.lower() in taken else name for name in channels]
        self._folder = tempfile.TemporaryDirectory(prefix="lkis-")
        self._parts: list[Path] = []
        for streams, times, values in blocks:
            columns: dict[str, object] = dict(zip(names, values.T, strict=True))
            for column in statuses:
                texts = [words[int(place)] if math.isfinite(place) else None for place in values[:, column].tolist()]
                columns[names[column]] = pl.Series(texts, dtype=pl.String)
            frame = pl.DataFrame({"timestamp": times, "stream": streams} | columns)
            self._parts.append(Path(self._folder.name) / f"{len(self._parts)}.arrow")
            frame.write_ipc(self._parts[-1])

    def close(self) -> None:
        self._folder.cleanup()

    def write(self, file: IO[bytes], suffix: str, *, by_time: bool) -> None:
        frames = pl.scan_ipc(self._parts, glob=False)
        frames = frames.sort("timestamp", maintain_order=True) if by_time else frames
        if suffix.lower() == ".parquet":
            frames.sink_parquet(file)
        elif suffix.lower() == ".gz":
            with gzip.open(file, "wb", compresslevel=6) as packed:
                self._write_csv(packed, frames, by_time)  # type: ignore[arg-type]
        else:
            self._write_csv(file, frames, by_time)

    def _write_csv(self, file: IO[bytes], frames: pl.LazyFrame, by_time: bool) -> None:
        output = CsvWriter(file)
        parts: Iterator[pl.DataFrame] = frames.collect().iter_slices() if by_time else map(pl.read_ipc, self._parts)
        for frame in parts:
            columns: dict[str, object] = {
                column.name: pl.Series([text and escape(text) for text in column], dtype=pl.String)
                if column.dtype == pl.String
                else column.to_numpy()
                for column in frame
            }
            output.write(columns | {"timestamp": output.times(frame["timestamp"].to_numpy())})
