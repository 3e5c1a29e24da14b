"""CSV as people save it. The layout is worked out here, and pandas reads the cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuls.io import sheets
from gpuls.io.files import InputError, kind_of, marked_encoding, need, unix_text, unpacked
from gpuls.io.numerals import is_numeral, to_numbers

SAMPLE = 200  # The layout is judged from this many rows.
NO_DELIMITER = "\x1f"  # No file holds this character, so each line is then one cell.
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "?", "-", "."}
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}


@dataclass(frozen=True)
class Dialect:
    """What the user has said about a file. None means: work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    """Counted from 1; 0 means that there is no header."""
    sheet: str | None = None
    allows_gaps: bool = False
    """Whether a missing value is read as NaN."""
    named: tuple[str, ...] = ()
    """The columns that the user has asked for."""


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Table:
    """The cells of a file. `notes` says what had to be assumed."""

    def __init__(self, path: Path, dialect: Dialect, known_column: str | None = None) -> None:
        self.path = path
        self.dialect = dialect
        self.notes: list[str] = []
        with unpacked(path) as plain:
            if (kind := kind_of(path)) in sheets.KINDS:
                self._text = sheets.as_text(
                    path, plain, kind, dialect.sheet, dialect.named, self.notes
                )
                row = 1 if kind in sheets.KINDS[2:] else dialect.header_row
                dialect = self.dialect = replace(dialect, delimiter="\t", header_row=row)
                is_guess = False
            else:
                self._text, is_guess = self._decode(plain.read_bytes())
        self._delimiter = self._find_delimiter()
        rows = self._sample(self._delimiter)
        if not any(rows):
            raise InputError(f"{path}: is empty")
        self._start, header = self._find_header(rows, known_column)
        self._width = max(map(len, rows[max(self._start - 1, 0) :]))
        self._cells = self._read(float if self._delimiter != ";" else str)
        self.has_header = header is not None
        self._header = [*(header or []), *[""] * self._width][: self._width]
        if is_guess and not "".join(self._header).isascii():
            self.notes.append(f"{path}: names were read as Windows-1252; if wrong, give --encoding")
        is_header_guessed = not known_column and dialect.header_row is None
        if header and is_header_guessed and any(map(is_numeral, header)):
            self.notes.append(
                f"{path}: row {self._start} has text among its numbers, so it is the header; "
                "if it is data, give --header-row 0"
            )
        self.columns = self._data_columns()
        """The places of the columns that hold data."""

    def _decode(self, data: bytes) -> tuple[str, bool]:
        encoding = marked_encoding(data) or self.dialect.encoding
        try:
            text = data.decode(encoding or "utf-8")
            is_guess = False
        except (UnicodeError, LookupError) as error:
            if encoding:
                raise InputError(f"{self.path}: cannot be read as {encoding}: {error}") from None
            # Numbers are the same in every code page, so a wrong guess can only spoil names.
            text = data.decode("cp1252", "replace")
            is_guess = True
        if "\0" in (text := unix_text(text)):
            raise InputError(f"{self.path}: is not text; its suffix must name its format")
        return text, is_guess

    def _sample(self, delimiter: str) -> list[list[str]]:
        """The first rows, trimmed, and without empty cells at their ends."""
        reader = csv.reader(io.StringIO(self._text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [[cell.strip() for cell in row] for row in itertools.islice(reader, SAMPLE)]
        except csv.Error:
            return [[]]
        for row in rows:
            while row and not row[-1]:
                row.pop()
        return rows

    def _find_delimiter(self) -> str:
        declared = re.match(r'"?sep=(.)"?\n', self._text)  # Excel may write this hint.
        if delimiter := self.dialect.delimiter or (declared and declared[1]):
            return delimiter
        for delimiter in "\t;|, ":
            rows = [row for row in self._sample(delimiter) if any(map(is_numeral, row))]
            if sum(len(row) > 1 for row in rows) > len(rows) / 2:
                is_mark = delimiter == self.dialect.decimal and self.could_be_one_column(rows)
                return NO_DELIMITER if is_mark else delimiter
        # One column, perhaps with a delimiter after each cell.
        return next((d for d in "\t;," if re.search(rf"\d{d}\n", self._text[:9999])), NO_DELIMITER)

    def could_be_one_column(self, rows: Sequence[Sequence[str]] | None = None) -> bool:
        """Whether the commas that part two columns might be decimal marks instead."""
        if rows is None:
            if (
                self.has_header
                or self._delimiter != ","
                or self.dialect.delimiter
                or self.dialect.decimal
            ):
                return False
            rows = self._sample(",")[self._start :]
        return all(re.fullmatch(r"([+-]?\d+(,\d+)?([eE][+-]?\d+)?)?", ",".join(r)) for r in rows)

    def _find_header(
        self, rows: list[list[str]], known_column: str | None
    ) -> tuple[int, list[str] | None]:
        """The number of rows above the data, and the names. Titles are narrower than the data."""
        if (given := self.dialect.header_row) is not None:
            if not 0 <= given <= len(rows):
                raise InputError(f"{self.path}: has no row {given} to be the header")
            return given, rows[given - 1] if given else None
        body = [row for row in rows if any(map(is_numeral, row))]
        if not body:
            raise InputError(f"{self.path}: has no numbers")
        width = Counter(map(len, reversed(body))).most_common(1)[0][0]
        numeric = {j for row in body[len(body) // 2 :] for j, c in enumerate(row) if is_numeral(c)}
        wide = []
        for i, row in enumerate(rows):
            cells = [cell for j, cell in enumerate(row) if j in numeric]
            names = [row[0].lstrip("#").strip(), *row[1:]] if row else []
            names = names[1:] if row[:1] == ["#"] and len(row) > width else names
            if known_column and len(row) >= width and _key(known_column) in map(_key, names):
                return i + 1, names
            is_data = any(map(is_numeral, cells)) or (width == 1 and any(cells))
            if is_data and all(is_numeral(c) or _key(c) in MISSING for c in cells):
                break
            if (
                len(row) == width - 1
                and not any(map(is_numeral, row))
                and self._has_labels(rows, i)
            ):
                return i + 1, ["", *row]
            if len(row) >= width:
                wide.append((i + 1, names))
        # In a single column a title is as wide as the header, and the last line is the nearer.
        if wide:
            return wide[-1 if width == 1 else 0]
        above = rows[i - 1] if i else []
        if len(above) > 1 and self._delimiter != " " and not above[0].startswith("#"):
            raise InputError(
                f"{self.path}: row {i} has {len(above)} names, but the data has {width} columns. "
                "Is the decimal mark also the delimiter? If the row is a title, delete it."
            )
        counts = [cell for cell in row if cell] == [str(j) for j in range(sum(map(bool, row)))]
        if counts and len(row) > 1 and any("." in cell for cell in rows[-1]):
            raise InputError(
                f"{self.path}: row {i + 1} (0, 1, ...) could be a header or data; give "
                f"--header-row {i + 1}, or 0 for none"
            )
        return i, None

    def _has_labels(self, rows: list[list[str]], i: int) -> bool:
        """Whether the rows under row i are as R writes them, with a label that has no heading."""
        lines = self._text.split("\n", SAMPLE)[i:SAMPLE]
        body = [row for row in rows[i + 1 :] if row]
        if not rows[i] or not body or not rows[i + 1] or not any(map(is_numeral, body[0][1:])):
            return False
        is_quoted = all(line.startswith('"') for line in lines if line)
        counts = [row[0] for row in body] == [str(k + 1) for k in range(len(body))]
        is_plain = counts or not any(is_numeral(row[0]) for row in body)
        return is_quoted or (i == 0 and len(rows[i]) > 1 and is_plain and self._delimiter != ",")

    def _read(self, kind: type) -> Any:
        """The rows that are not blank, indexed by their number in the file."""
        pandas = need("pandas", "files")
        # Before 3.1, pandas's default parser could get the last digit wrong.
        is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        exact = {"float_precision": "round_trip"} if is_old else {}
        try:
            cells = pandas.read_csv(
                io.StringIO(self._text),
                sep=self._delimiter,
                header=None,
                skiprows=self._start,
                names=range(self._widest()),
                dtype=None if kind is float else object,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                **exact,
            )
        except ValueError as error:
            raise InputError(f"{self.path}: {error}".strip()) from None
        cells.index += self._start + 1
        blank = cells.isna()
        for j in cells.columns:
            if cells[j].dtype.kind not in "fiu":
                blank[j] |= cells[j].astype(str).str.strip() == ""
        cells = cells.mask(blank)[~blank.all(axis=1)]
        if cells.empty:
            raise InputError(f"{self.path}: has no rows of data")
        if (extra := cells.iloc[:, self._width :].notna().any(axis=1)).any():
            raise InputError(f"{self.path}: row {extra.idxmax()} has more cells than the others")
        return cells

    def _widest(self) -> int:
        """At least the number of cells in any row, empty ones too."""
        lines = io.StringIO(self._text)
        if self._delimiter == " ":
            return max(self._width, *(len(line.split()) + 1 for line in lines))
        return max(self._width, *(line.count(self._delimiter) + 1 for line in lines))

    def _data_columns(self) -> list[int]:
        filled = self._cells.notna()
        columns = [j for j in range(self._width) if self._header[j] or filled[j].any()]
        if self.has_header and len(columns) > 1 and not self._header[columns[0]]:
            self.notes.append(f"{self.path}: the first column has no name, and is taken as labels")
            columns = columns[1:]
        for j in columns:
            if self.has_header and not self._header[j]:
                raise InputError(
                    f"{self.path}: row {filled[j].idxmax()} has a cell in column {j + 1}, which "
                    "has no name in the header. Is the decimal mark also the delimiter?"
                )
        return columns

    def name(self, j: int) -> str:
        return self._header[j] or str(j + 1)

    def find(self, name: str) -> int:
        """The column of this name, or else of this name in another case or spacing."""
        exact = [j for j in self.columns if self.name(j) == name]
        found = exact or [j for j in self.columns if _key(self.name(j)) == _key(name)]
        if len(found) != 1:
            known = ", ".join(repr(self.name(j)) for j in self.columns[:30])
            problem = f"has {len(found) or 'no'} columns named {name!r}"
            raise InputError("; ".join([f"{self.path}: {problem}, among {known}", *self.notes]))
        return found[0]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """These columns as a matrix."""
        cells = self._cells[columns]
        is_parsed = self.dialect.decimal != "," and all(t.kind in "fiu" for t in cells.dtypes)
        if is_parsed and np.isfinite(values := cells.to_numpy(float)).all():
            return values
        text = cells if self._delimiter == ";" else self._read(str)[columns]

        def place(i: int, j: int) -> str:
            return f"{self.path}: row {text.index[i]}, column {self.name(columns[j])!r}"

        cells = text.to_numpy(object, na_value="")
        gaps = np.zeros(cells.shape, bool)
        if self.dialect.allows_gaps:
            gaps = np.vectorize(lambda cell: _key(cell) in MISSING, [bool])(cells)
        values = to_numbers(
            np.where(gaps, "0", cells), self.dialect.decimal, self._delimiter == ";", place
        )
        return np.where(gaps, np.nan, values)
