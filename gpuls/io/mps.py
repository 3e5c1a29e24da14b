"""MPS, QPS and LP files, read by HiGHS."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuls.io.files import InputError, kind_of, need, plain_lines, unpacked
from gpuls.io.sense import without_sense


class Model(NamedTuple):
    """Minimize x'Qx / 2 + c'x + constant. The file's own objective is `sense` times that."""

    Q: Any
    c: np.ndarray
    constant: float
    constraints: dict[str, Any]
    names: list[str]
    sense: int = 1


def split_ranges(A: Any, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    """low <= A x <= high, in the solvers' keywords."""
    A = scipy.sparse.csr_array(A)
    equal = low == high
    upper = np.isfinite(high) & ~equal
    lower = np.isfinite(low) & ~equal
    return {
        "A_eq": A[equal],
        "b_eq": low[equal],
        "A_ub": scipy.sparse.vstack([A[upper], -A[lower]], format="csr"),
        "b_ub": np.concatenate([high[upper], -low[lower]]),
    }


def _plain_text(path: Path) -> tuple[bytes, int]:
    """And -1 if it has been relieved of an order to maximize, or else 1."""
    with unpacked(path) as plain:
        lines = plain_lines(plain.read_bytes())
    if kind_of(path) == ".lp":
        return _lp_text(path, lines), 1
    lines, sense = without_sense(path, lines)
    if not any(line.strip().upper() == b"ENDATA" for line in lines):
        raise InputError(f"{path}: has no ENDATA line, so it is cut short or is not an MPS file")
    _check_numbers(path, lines)
    return b"\n".join(filter(None, lines)) + b"\n", sense


def _lp_text(path: Path, lines: list[bytes]) -> bytes:
    text = b"\n".join(line.partition(b"\\")[0] for line in lines).strip()
    if not (sense := re.match(rb"(?i)(max|min)(imi[sz]e|imum)?\s", text)):
        raise InputError(f"{path}: is not in CPLEX's LP format, which starts with the sense")
    if not re.search(rb"(?i)\send$", text):
        raise InputError(f"{path}: has no End line, so it is cut short or is not an LP file")
    if comma := re.search(rb"(?<![\w(,\[])\d+,\d+", text):
        raise InputError(f"{path}: {comma[0].decode()!r} is not a number")
    return sense[1] + b"\n" + text[sense.end() :] + b"\n"


def _check_numbers(path: Path, lines: list[bytes]) -> None:
    """HiGHS reads a malformed number as far as it can, so "1,5" would become 1 in silence."""
    section = b""
    for number, line in enumerate(lines, start=1):
        fields = line.split()
        if not fields or line.startswith(b"*"):
            continue
        if len(fields) <= 2 and not line[:1].isspace():
            section = fields[0].upper()
            continue
        has_value = section in (b"COLUMNS", b"RHS", b"RANGES", b"QUADOBJ", b"QMATRIX", b"QSECTION")
        has_value |= section == b"BOUNDS" and fields[0].upper() in (b"UP", b"LO", b"FX")
        if not has_value or b"'MARKER'" in fields:
            continue
        # Five fields are a name and two pairs, unless they are fixed-column names with blanks.
        for field in [fields[-1], *(fields[2:3] if len(fields) == 5 and b"," in fields[2] else [])]:
            try:
                float(field.upper().replace(b"D", b"E"))
            except ValueError:
                raise InputError(
                    f"{path}: line {number}: {field.decode()!r} is not a number"
                ) from None


def read_model(path: Path) -> Model:
    highspy = need("highspy", "files")
    reader = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / ("model.lp" if kind_of(path) == ".lp" else "model.mps")
        log = Path(folder) / "log"
        text, sense = _plain_text(path)
        copy.write_bytes(text)
        reader.setOptionValue("log_to_console", False)
        reader.setOptionValue("log_file", str(log))
        # By default small and large entries are dropped or refused.
        reader.setOptionValue("small_matrix_value", 1e-12)
        reader.setOptionValue("large_matrix_value", 1e300)
        status = reader.readModel(str(copy))
        reader.setOptionValue("log_file", "")
        lines = log.read_text(errors="replace").splitlines()
        complaints = [line.strip() for line in lines if "ERROR" in line or "not defined" in line]
    if status == highspy.HighsStatus.kError or complaints:
        raise InputError(
            f"{path}: is not a valid MPS, QPS or LP file. {' '.join(complaints[:2])}".replace(
                str(copy), path.name
            )
        )
    model = reader.getModel()
    lp = model.lp_
    hessian = model.hessian_
    if lp.num_col_ == 0:
        raise InputError(f"{path}: defines no variables")
    if any(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
        raise InputError(
            f"{path}: has integer variables, and gpuls solves continuous problems only"
        )
    sense = -1 if lp.sense_ == highspy.ObjSense.kMaximize else sense

    def matrix(source: Any, rows: int) -> Any:
        return scipy.sparse.csc_array(
            (source.value_, source.index_, source.start_), shape=(rows, lp.num_col_), dtype=float
        )

    Q = None
    if hessian.dim_:
        triangle = sense * matrix(hessian, lp.num_col_)
        Q = triangle + scipy.sparse.tril(triangle, -1).T
    constraints = split_ranges(
        matrix(lp.a_matrix_, lp.num_row_), np.array(lp.row_lower_), np.array(lp.row_upper_)
    )
    constraints |= {"lb": np.array(lp.col_lower_), "ub": np.array(lp.col_upper_)}
    return Model(
        Q,
        sense * np.array(lp.col_cost_),
        sense * lp.offset_,
        constraints,
        list(lp.col_names_),
        sense,
    )
