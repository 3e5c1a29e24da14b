import bz2
import csv
import gzip
import json
import lzma
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import Lasso

from bench import datasets
from tests.oracles import highs, least_check_loss, references

MPS = """NAME          TINY
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  WOOD
 G  ORDERS
COLUMNS
    CHAIRS    PROFIT    3.0   WOOD      1.0
    CHAIRS    ORDERS    1.0
    TABLES    PROFIT    5.0   WOOD      4.0
RHS
    RHS       WOOD      12.0  ORDERS    1.0
    RHS       PROFIT    -7.0
BOUNDS
 UP BND       CHAIRS    4.0
ENDATA
"""


def save_pair(save, suffix, convert=np.asarray):
    def write(A, d):
        save(f"A.{suffix}", convert(A))
        (np.save if suffix == "npz" else save)(f"d.{suffix}".replace("npz", "npy"), d[:, None])
        return f"A.{suffix} " + f"d.{suffix}".replace("npz", "npy")

    return write


def save_table(A, d):
    np.savetxt(
        "t.csv", np.c_[A[:, :2], d, A[:, 2:]], delimiter=",", header="a,b,y,c,e", comments=""
    )
    return "t.csv --response y"


def save_mat(A, d):
    scipy.io.savemat("m.mat", {"M": scipy.sparse.csc_array(A), "rhs": d, "note": "text"})
    return "m.mat --matrix M --response rhs"


def compressed(suffix, compress):
    def write(A, d):
        save_table(A, d)
        with open("t.csv", "rb") as plain, open(f"t.csv.{suffix}", "wb") as packed:
            packed.write(compress(plain.read()))
        return f"t.csv.{suffix} --response y"

    return write


def save_zip(A, d):
    save_table(A, d)
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv")
    return "t.zip --response y"


FORMATS = {
    "npz": lambda A, d: "data.npz",
    "npy": save_pair(np.save, "npy"),
    "sparse npz": save_pair(scipy.sparse.save_npz, "npz", scipy.sparse.csr_array),
    "mtx": save_pair(scipy.io.mmwrite, "mtx", scipy.sparse.coo_array),
    "txt": save_pair(np.savetxt, "txt"),
    "mat": save_mat,
    "table": save_table,
    "gz": compressed("gz", gzip.compress),
    "bz2": compressed("bz2", bz2.compress),
    "xz": compressed("xz", lzma.compress),
    "zip": save_zip,
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats(gpuls, data, name):
    gpuls(f"nnls {FORMATS[name](*data)} -o x.npy")
    assert np.load("x.npy") == pytest.approx(scipy.optimize.nnls(*data)[0], abs=1e-12)


def test_commands(gpuls, data):
    def solved(line):
        summary = json.loads(gpuls(f"{line} -o x.npy --summary -"))
        assert (summary["format"], summary["status"]) == (1, "optimal")
        return np.load("x.npy"), summary["objective"]

    A, d = data
    peer = Lasso(0.5 / 12, tol=1e-12).fit(A, d)
    x, _ = solved("l1 data.npz --lam 0.5 --intercept")
    assert x == pytest.approx(np.r_[peer.intercept_, peer.coef_], abs=1e-6)
    assert not solved("l1 data.npz --lam-ratio 1.001")[0].any()
    assert solved("lsq data.npz --lb -0.1 --ub 0.2")[1] == pytest.approx(
        scipy.optimize.lsq_linear(A, d, (-0.1, 0.2), "bvls").cost
    )
    assert solved("lad data.npz")[1] == pytest.approx(2 * least_check_loss(A, d, 0.5))
    assert solved("lad data.npz --tau 0.2")[1] == pytest.approx(least_check_loss(A, d, 0.2))
    np.savez("wide.npz", A=A.T, b=d[:4])
    least = highs(np.ones(24), lb=0, A_eq=np.c_[A.T, -A.T], b_eq=d[:4]).fun
    assert solved("bp wide.npz")[1] == pytest.approx(least)


def test_program(gpuls, tmp_path):
    (tmp_path / "tiny.mps").write_text(MPS)
    gpuls("solve tiny.mps -o x.csv --summary s.json")
    assert json.loads((tmp_path / "s.json").read_text())["objective"] == pytest.approx(29)
    rows = list(csv.reader((tmp_path / "x.csv").read_text().splitlines()))
    assert [(name, float(x)) for name, x in rows[1:]] == [
        ("CHAIRS", 4),
        ("TABLES", pytest.approx(2)),
    ]
    (tmp_path / "tiny.mps").write_text(
        MPS.replace("ORDERS    1.0\n    RHS", "ORDERS    9.0\n    RHS")
    )
    assert "infeasible" in gpuls("solve tiny.mps", 1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("ENDATA", "", "ENDATA"), ("12.0", "12,5", "line 13"), (" UP BND", " UI BND", "integer")],
)
def test_bad_programs(gpuls, tmp_path, old, new, cause):
    (tmp_path / "bad.mps").write_text(MPS.replace(old, new))
    assert cause in gpuls("solve bad.mps", 2)


@references("qp", [path.name.split(".")[0] for path in datasets.DATA.glob("qp/qps/*")])
def test_qps_files(gpuls, row):
    reference = pytest.approx(float(row["reference_objective"]), rel=1e-6, abs=1e-6)
    for path in datasets.DATA.glob(f"qp/qps/{row['name']}.*"):
        assert json.loads(gpuls(f"solve {path} --summary -"))["objective"] == reference


def test_names_stay_text_and_the_output_reads_back(gpuls, data, tmp_path):
    names = ["=1+1", "@x", "SEPT2", "größe"]
    np.savetxt(
        "t.csv", np.c_[*data], delimiter=",", header=",".join([*names, "y"]), encoding="utf-8"
    )
    gpuls("l1 t.csv --response y --lam 0.1 -o x.csv")
    rows = list(csv.reader((tmp_path / "x.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["name", "'=1+1", "'@x", "'SEPT2", "größe"]
    again = gpuls("l1 t.csv --response y --lam 0.1 --x0 x.csv --summary -")
    assert json.loads(again)["iterations"] == 0


def test_an_unsolved_problem_still_writes_its_point(gpuls, data):
    assert "max_iter" in gpuls("lad data.npz --max-iter 1 -o x.npy", 1)
    assert np.load("x.npy").shape == (4,)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("nnls absent.npy d.npy", "absent.npy"),
        ("nnls data.npz --response e", "has A, d"),
        ("nnls data.npz -o x.xlsx", ".npy or .csv"),
        ("nnls data.npz -o nowhere/x.npy", "folder"),
        ("nnls data.npz --summary data.npz", "overwrite"),
        ("nnls data.npz --device cuda:9", "cuda:9"),
        ("l1 data.npz --lam -1", "lam"),
    ],
)
def test_bad_input(gpuls, data, line, cause):
    assert cause in gpuls(line, 2)


def test_a_spoilt_first_row_is_pointed_out(gpuls, tmp_path):
    (tmp_path / "A.csv").write_text("about 1,2\n3,4\n5,7\n")
    (tmp_path / "d.csv").write_text("1\n2\n3\n")
    message = gpuls("lsq A.csv d.csv", 2)
    assert "row 1 has text among its numbers" in message
    assert "A.csv has 2 rows of data, but d.csv has 3" in message


def test_a_failed_write_leaves_the_old_file(gpuls, data, tmp_path, monkeypatch):
    def full_disk(file, *args, **options):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "x.npy").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    gpuls("nnls data.npz -o x.npy", 2)
    assert (tmp_path / "x.npy").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"data.npz", "x.npy"}


def test_plot(gpuls, data, tmp_path):
    gpuls("lad data.npz --plot")
    assert (tmp_path / "gpuls.png").read_bytes().startswith(b"\x89PNG")


def test_demo(gpuls):
    assert "160 spikes found" in gpuls("demo --size 4096")


def test_check(gpuls, cuda):
    report = gpuls("check --device cuda --quick")
    assert report.count("\nok ") > 25
    assert "cuDSS" in report
