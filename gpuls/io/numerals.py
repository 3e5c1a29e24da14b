"""Numbers as people write them: either decimal mark, and grouped thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from gpuls.io.files import InputError

_TYPOGRAPHY = str.maketrans("\u2212\uff0d\uff0e\u00a0\u202f\u2019", "--.  '")
_FORMS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _marks(cell: str) -> set[str]:
    """The decimal marks with which the cell is a number."""
    return {mark for mark, form in _FORMS.items() if form.fullmatch(cell)}


def _tidy(cell: str) -> str:
    return cell.translate(_TYPOGRAPHY).strip()


def is_numeral(cell: str) -> bool:
    return bool(_marks(_tidy(cell)))


def to_numbers(
    cells: np.ndarray, mark: str | None, doubts_points: bool, place: Callable[[int, int], str]
) -> np.ndarray:
    """A matrix of strings as numbers, all with one decimal mark.

    1,234 can be read in two ways, so some other cell must settle the mark. So must it for 1.234 if
    `doubts_points`, as in a file with semicolons.
    """
    texts = [_tidy(cell) for cell in cells.flat]

    def refuse(index: int, cause: str) -> InputError:
        return InputError(f"{place(*divmod(index, cells.shape[1]))}: {cause}")

    mark = mark or next((m.pop() for m in map(_marks, texts) if len(m) == 1), None)
    values = np.empty(len(texts))
    for index, text in enumerate(texts):
        if not _FORMS[mark or "."].fullmatch(text):
            clash = f" with the decimal mark {mark!r} of other cells" if _marks(text) else ""
            cause = f"{text!r} is not a number{clash}" if text else "the cell is empty"
            column = texts[index % cells.shape[1] :: cells.shape[1]]
            is_text = cells.shape[1] > 2 and not any(map(_marks, column))
            raise refuse(index, cause + "; --columns picks the columns to use" * is_text)
        if not mark and ("," in text or (doubts_points and "." in text)):
            raise refuse(index, f"{text!r} may have decimals or thousands; give --decimal")
        values[index] = float(text.translate(_PLAIN[mark or "."]))
        if not math.isfinite(values[index]):
            raise refuse(index, f"{text!r} is too large")
    return values.reshape(cells.shape)
