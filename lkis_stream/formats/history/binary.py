"""Parquet, NumPy arrays and workbooks."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from lkis_stream.errors import DataError
from lkis_stream.formats.history.grid import Numbered, first_rows, grid_table
from lkis_stream.formats.history.header import is_datum
from lkis_stream.formats.history.read_options import ReadOptions
from lkis_stream.formats.history.table import CellBlock, Cells, Oddities, Table, block_rows, check_width, number_text
from lkis_stream.names import fold, listing, quote, tidy

_BLOCKS_PER_READ = 16
_POLARS_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)


def parquet_table(path: Path) -> Table:
    def fetch(start: int, count: int) -> pl.DataFrame:
        try:
            frame = pl.scan_parquet(path, glob=False, hive_partitioning=False).slice(start, count).collect()
        except _POLARS_FAULTS as error:
            raise DataError(f"the Parquet file is cut short or damaged: {str(error).splitlines()[0]}") from None
        return pl.DataFrame([leaf for column in frame for leaf in _leaves(column)])

    def read(_: Oddities) -> Iterator[CellBlock]:
        size, start = block_rows(len(names)), 0
        while len(frame := fetch(start, size * _BLOCKS_PER_READ)):
            for part in frame.iter_slices(size):
                yield CellBlock([_series_cells(column) for column in part], range(start + 1, start + len(part) + 1))
                start += len(part)

    names = [tidy(name) for name in fetch(0, 0).columns]
    return Table("Parquet", names, read)


def _leaves(column: pl.Series) -> list[pl.Series]:
    if column.dtype != pl.Struct:
        return [column]
    return [leaf for inner in column.struct.unnest() for leaf in _leaves(inner.alias(f"{column.name}.{inner.name}"))]


def _series_cells(column: pl.Series) -> Cells:
    kind = column.dtype
    if kind in (pl.Datetime, pl.Date, pl.Duration) or (kind in (pl.Int64, pl.UInt64) and not column.null_count()):
        return column.to_numpy()
    if kind.is_numeric() or kind == pl.Boolean:
        return column.cast(pl.Float64).to_numpy()
    if kind.is_nested() or kind == pl.Binary:
        return ["[...]"] * len(column)
    return column.cast(pl.String).fill_null("").to_list()


def npy_table(path: Path) -> Table:
    def mapped() -> Any:
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, SyntaxError, TokenError):
            raise DataError("the .npy file is cut short, or holds Python objects; save an array of numbers") from None

    array = mapped()
    fields = array.dtype.names
    kinds = {array.dtype[name].kind for name in fields} if fields else {array.dtype.kind}
    if array.ndim not in ((1,) if fields else (1, 2)) or not kinds <= set("biufMmUS"):
        raise DataError(
            f"the array has the shape {array.shape} and the type {array.dtype}; "
            "it must hold real numbers as (rows,) or (rows, channels)"
        )
    length, width = len(array), len(fields) if fields else 1 if array.ndim == 1 else array.shape[1]
    check_width(width)

    def read(_: Oddities) -> Iterator[CellBlock]:
        for start in range(0, length, block_rows(width)):
            part = np.array(mapped()[start : start + block_rows(width)])  # mapped anew, so that pages are let go
            columns = [part[name] for name in fields] if fields else part.reshape(len(part), width).T
            yield CellBlock([_array_cells(column) for column in columns], range(start + 1, start + len(part) + 1))

    return Table("NumPy array", [tidy(name) for name in fields] if fields else [""] * width, read)


def _array_cells(column: Any) -> Cells:
    if column.dtype.kind == "S":
        return [cell.decode(errors="replace") for cell in column.tolist()]
    return column.tolist() if column.dtype.kind == "U" else column.astype(float) if column.dtype == bool else column


def workbook_table(path: Path, options: ReadOptions, expected: Sequence[str]) -> Table:
    try:
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if options.sheet is not None:
            names = [name for number, name in enumerate(names, 1) if fold(options.sheet) in (fold(name), str(number))]
            if not names:
                raise DataError(f"no sheet {quote(options.sheet)}; there are {listing(workbook.sheet_names)}")
        sheets = {name: workbook.get_sheet_by_name(name) for name in names}
    except CalamineError as error:
        raise DataError(f"not a workbook that can be read ({error}); save it as .xlsx without a password") from None

    def rows(name: str) -> Iterator[Numbered]:
        if sheets[name].start is not None:
            for number, row in enumerate(sheets[name].iter_rows(), 1):
                yield number, [_sheet_cell(cell) for cell in row]

    def rows_of_data(name: str) -> int:
        return sum(any(map(is_datum, row)) for _, row in first_rows(rows(name)))

    # A cover sheet may hold a date or two.
    counts = {name: rows_of_data(name) for name in names}
    chosen = next(name for name in names if 2 * counts[name] >= max(counts.values()))
    kind = f"workbook, sheet {quote(chosen)}"
    table = grid_table(kind, lambda: rows(chosen), options.header, expected, line_word="row")
    if others := [name for name in names if name != chosen and counts[name]]:
        table.notes.append(f"sheets that were not read: {listing(others)}; choose with --sheet")
    return table


def _sheet_cell(cell: Any) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    return number_text(cell) if isinstance(cell, float) else str(cell)
