"""Files as spreadsheets, MATLAB, R and modelling tools write them, and files for them."""

import json
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas
import PIL.Image
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

from gpuls import solve_tv


def assert_fits(gpuls, line, A, d):
    said = gpuls(f"lsq {line} -o x.npy")
    assert np.load("x.npy") == pytest.approx(np.linalg.lstsq(A, d)[0])
    return said


def test_a_workbook(gpuls, data):
    (A, d), book = data, openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("runs")
    rows = np.column_stack([A, d]).tolist()
    rows[2] = list(map(repr, rows[2]))
    for row in [["Trial 4"], [], [*"abce", "yield"], *rows[:5], [], *rows[5:]]:
        page.append(row)
    book.save("lab.xlsx")
    assert_fits(gpuls, "lab.xlsx --sheet runs --response yield", A, d)
    assert_fits(gpuls, "lab.xlsx --response yield", A, d)
    assert "'runs'" in gpuls("lsq lab.xlsx --sheet Run --response yield", 2)


def test_parquet(gpuls, data):
    frame = pandas.DataFrame(np.column_stack(data), index=np.arange(12) ** 2, columns=[*"abcey"])
    frame.to_parquet("t.parquet")
    assert_fits(gpuls, "t.parquet --response y", *data)


def test_hdf5(gpuls, data):
    with h5py.File("t.h5", "w") as file:
        file["run/design"], file["run/d"] = data
    assert_fits(gpuls, "t.h5 --matrix run/design", *data)
    assert "run/design" in gpuls("lsq t.h5", 2)


def save_v73(name, **arrays):
    def stored(a):
        return np.rec.fromarrays([a.real, a.imag], names="real,imag") if a.dtype == complex else a

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, a in arrays.items():
            if scipy.sparse.issparse(a):
                group = file.create_group(key)
                group.update(data=stored(a.data), ir=np.uint64(a.indices), jc=np.uint64(a.indptr))
                group.attrs["MATLAB_sparse"] = np.uint64(a.shape[0])
            else:
                file[key] = stored(a.reshape(len(a), -1).T)
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("is_complex", [False, True])
def test_matlab_v73(gpuls, data, form, is_complex):
    A, d = (a + 1j * a[::-1] if is_complex else a for a in data)
    save_v73("t.mat", A=form(A), d=d)
    assert_fits(gpuls, "t.mat", A, d)


@pytest.mark.parametrize("quote", ['"', ""])
def test_rs_header_is_one_cell_short(gpuls, data, quote):
    rows = [["a", "b", "c", "e", "y"]]
    rows += [[str(i + 1), *row] for i, row in enumerate(np.column_stack(data).tolist())]
    lines = [[quote + c + quote if isinstance(c, str) else repr(c) for c in row] for row in rows]
    Path("t.txt").write_text("\n".join(map(" ".join, lines)))
    assert_fits(gpuls, "t.txt --response y", *data)


def test_incomplete_rows_are_dropped_on_request(gpuls, data):
    (A, d), frame = data, pandas.DataFrame(np.column_stack(data), columns=[*"abcey"])
    frame.iloc[0, 1] = frame.iloc[1, 4] = np.nan
    frame.to_csv("t.csv", index=False, na_rep="NA")
    assert "row 2" in gpuls("lsq t.csv --response y", 2)
    said = assert_fits(gpuls, "t.csv --response y --drop-incomplete", A[2:], d[2:])
    assert "dropped 2 " in said


@pytest.mark.parametrize("suffix", ["npy", "csv", "mat"])
@pytest.mark.parametrize("shape", [(12,), (12, 3)])
def test_a_complex_answer_reads_back(gpuls, rng, suffix, shape):
    np.savez("t.npz", A=rng.random((12, 4)) + 1j, d=rng.random(shape) - 2j)
    gpuls(f"l1 t.npz --lam 0.1 -o x.{suffix}")
    again = json.loads(gpuls(f"l1 t.npz --lam 0.1 --x0 x.{suffix} --summary -"))
    assert np.max(again["iterations"]) == 0


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("suffix", ["npy", "csv", "mat"])
def test_a_cube_gives_a_cube(gpuls, rng, axis, suffix):
    A, shares = rng.random((12, 3)), rng.random((5, 6, 3))
    np.savez("t.npz", A=A, d=np.moveaxis(shares @ A.T, -1, axis))
    gpuls(f"nnls t.npz -o first.{suffix} --plot")
    gpuls(f"nnls t.npz --x0 first.{suffix} -o x.mat")
    assert scipy.io.loadmat("x.mat")["x"] == pytest.approx(np.moveaxis(shares, -1, axis))


@pytest.mark.parametrize("shape", [(9, 11), (9, 11, 3)])
def test_a_picture_is_denoised(gpuls, rng, shape):
    PIL.Image.fromarray(levels := rng.integers(256, size=shape, dtype=np.uint8)).save("in.png")
    gpuls("tv in.png --lam 0.1 --tol 1e-7 -o out.png --plot")
    first = np.atleast_3d(levels)[..., 0] / 255
    expected = 255 * solve_tv(None, first, 0.1, first.shape, tol=1e-7).x
    assert np.atleast_3d(PIL.Image.open("out.png"))[..., 0] == pytest.approx(expected, abs=0.6)


BODY = """ROWS
 N  GAIN
 L  CAP
COLUMNS
    X         GAIN      2.0            CAP       1.0
RHS
    RHS       CAP       3.0
ENDATA
"""


@pytest.mark.parametrize(
    ("head", "objective"),
    [
        ("NAME T\nOBJSENSE MAXIMIZE\n", 6),
        ("NAME T\nOBJSENSE\n    MAXIMIZE\n", 6),
        ("NAME T\nOBJSENSE    max\n", 6),
        ("OBJSENSE\n* why\nMAX\nNAME T\n", 6),
        ("*SENSE:Maximize\nNAME T\n", 6),
        ("NAME T\nOBJSENSE MINIMIZE\n", 0),
    ],
)
@pytest.mark.parametrize("variable", ["X  ", "X 1"], ids=["free", "fixed"])
def test_the_sense_is_never_lost(gpuls, head, objective, variable):
    Path("t.mps").write_text(head + BODY.replace(" X  ", f" {variable}"))
    assert json.loads(gpuls("solve t.mps --summary -"))["objective"] == pytest.approx(objective)


def test_an_unknown_sense_is_refused(gpuls):
    Path("t.mps").write_text("NAME T\nOBJSENSE\n  UP\n" + BODY)
    assert "line 3" in gpuls("solve t.mps", 2)


@pytest.mark.parametrize("sense", ["Maximize", "MAXIMISE", "max"])
def test_lp_format(gpuls, sense):
    Path("t.lp").write_text(f"\\ a\n{sense}\n o: 2 x + y\nSubject To\n c: x + y <= 3\nEnd\n")
    assert json.loads(gpuls("solve t.lp --summary -"))["objective"] == pytest.approx(6)


@pytest.mark.parametrize(("name", "cause"), [("t.xls", "Excel 97"), ("t.rds", "R files")])
def test_a_format_that_is_not_read_is_named(gpuls, name, cause):
    Path(name).write_bytes(bytes(range(99)))
    assert cause in gpuls(f"lsq {name} --response y", 2)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet", "t.h5", "t.png"])
def test_a_damaged_file_is_named(gpuls, name):
    Path(name).write_bytes(bytes(range(200)))
    assert f"{name}: is not a valid" in gpuls(f"tv {name} --lam 1", 2)
