"""Spreadsheets and Parquet files as CSV text, so that every table gets the same care."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpuls.io.files import InputError, blaming, check_unpacked, need
from gpuls.io.numerals import is_numeral

KINDS = (".xlsx", ".xlsm", ".parquet", ".pq")
FIRST_ROWS = 100  # A sheet with no number in this many rows is a cover.
CELL_BYTES = 20  # A number takes about this many bytes as text.


def as_text(
    path: Path, plain: Path, kind: str, sheet: str | None, wanted: Sequence[str], notes: list[str]
) -> str:
    """With tabs between the cells."""
    with blaming(path, kind), plain.open("rb") as file:
        rows = (
            _workbook(path, file, sheet, notes)
            if kind in KINDS[:2]
            else _parquet(path, file, wanted)
        )
        writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
        for row in rows:
            writer.writerow([" ".join(c.split()) if isinstance(c, str) else c for c in row])
            if text.tell() > 1 << 24 and not text.tell() % 64:
                check_unpacked(path, text.tell())
    return text.getvalue()


def _workbook(path: Path, file: Any, sheet: str | None, notes: list[str]) -> Any:
    with zipfile.ZipFile(file) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"):
        # The library warns of styles and extensions, which are not used.
        book = need("openpyxl", "files").load_workbook(file, read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise InputError(f"{path}: has no sheet {sheet!r}, only {', '.join(map(repr, pages))}")
    for page in pages.values():
        page.reset_dimensions()  # Some writers declare them wrongly.
    visible = [page for page in pages.values() if page.sheet_state == "visible"]
    page = pages[sheet] if sheet else next(filter(_has_numbers, visible), visible[0])
    if sheet is None and len(pages) > 1:
        notes.append(f"{path}: read sheet {page.title!r} of {len(pages)}; --sheet picks another")
    return page.iter_rows(values_only=True)


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=FIRST_ROWS, values_only=True)
    return any(is_numeral(str(cell)) for row in rows for cell in row)


def _parquet(path: Path, file: Any, wanted: Sequence[str]) -> Any:
    table = need("pyarrow.parquet", "files").ParquetFile(file)
    check_unpacked(path, CELL_BYTES * table.metadata.num_rows * table.metadata.num_columns)
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    check_unpacked(path, sum(group.total_byte_size for group in groups))
    # A pandas index labels the rows, and is no predictor unless it is asked for by name.
    index = (table.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    names = [
        name
        for name in table.schema_arrow.names
        if name in wanted or not (name in index or name.startswith("__index_level_"))
    ]
    yield names
    for batch in table.iter_batches(columns=names):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
