"""Writing a solution and its summary."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from gpuls.io.cfl import write_cfl
from gpuls.io.files import replacing
from gpuls.result import PER_PROBLEM, Result

SUMMARY_FORMAT = 1
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|march|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ -]?\d+$",
    re.IGNORECASE,
)


def _as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.match(name) else name


def write_solution(path: Path, x: np.ndarray, names: list[str] | None) -> None:
    """x as an array, or as CSV with a row for each variable."""
    if path.suffix.lower() == ".cfl":
        write_cfl(path, x)
        return
    with replacing(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
            return
        if path.suffix.lower() == ".mat":
            labels: Any = {} if names is None else {"names": np.array(names, object)}
            scipy.io.savemat(file, {"x": x, **labels}, oned_as="column")
            return
        x = x.reshape(len(x), -1) if x.ndim > 2 else x
        header = ["x"] if x.ndim == 1 else [f"x{j + 1}" for j in range(x.shape[1])]
        rows = [header, *(x[:, None] if x.ndim == 1 else x).tolist()]
        if names is not None:
            labels = ["name", *map(_as_text, names)]
            rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
        text = io.StringIO()
        # Quotes keep a name whole in a spreadsheet that splits at semicolons.
        quoting: Any = (
            csv.QUOTE_NONNUMERIC if re.search(r"[;\t]", "".join(names or [])) else csv.QUOTE_MINIMAL
        )
        csv.writer(text, quoting=quoting).writerows(rows)
        # Without the mark, Excel reads UTF-8 in a legacy code page.
        file.write(text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))


def summary(result: Result, **extra: Any) -> str:
    """The result as JSON, which has no spelling for NaN or infinity but null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return [plain(entry) for entry in value.tolist()]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    names = "success", "message", *PER_PROBLEM, "method", "device", "seconds"
    fields = {name: plain(getattr(result, name)) for name in names}
    return json.dumps({"format": SUMMARY_FORMAT, **extra, **fields}, indent=2) + "\n"
