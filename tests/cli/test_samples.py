"""Weights and missing samples, structs and indices, and files larger than memory."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io


def test_weights_and_masks_multiply(gpuls, data, rng):
    A, d = data
    np.save("w.npy", weights := rng.random(12))
    Path("mask.csv").write_text("0\n" + "1\n" * 11)
    np.save("d.npy", np.r_[d[0], np.nan, -999, d[3:]])
    gpuls("lsq data.npz d.npy --sample-weight w.npy --mask mask.csv --nodata -999 -o x.npy")
    roots = np.sqrt(weights[3:])
    assert np.load("x.npy") == pytest.approx(
        np.linalg.lstsq(roots[:, None] * A[3:], roots * d[3:])[0]
    )
    gpuls("l1 data.npz d.npy --nodata -999 --lam-ratio 1.0001 -o x.npy")
    assert not np.load("x.npy").any()
    gpuls("l1 data.npz d.npy --nodata -999 --lam-ratio 0.999 -o x.npy")
    assert np.count_nonzero(np.load("x.npy")) == 1


def test_a_robust_fit_takes_weights_and_missing_samples(gpuls):
    np.save("A.npy", np.ones((6, 1)))
    np.save("d.npy", [1.0, 2, 3, 4, np.nan, -999])
    np.save("w.npy", [1.0, 1, 1, 5, 9, 9])
    gpuls("lad A.npy d.npy --sample-weight w.npy --nodata -999 -o x.npy")
    assert np.load("x.npy") == pytest.approx([4])  # This is the weighted median.
    gpuls("lad A.npy d.npy --nodata -999 --tau 0.3 -o x.npy")
    assert np.load("x.npy") == pytest.approx([2])


def test_a_structs_fields_can_be_named(gpuls, data):
    A, d = data
    scipy.io.savemat("old.mat", {"data": {"A": A, "run": {"d": d}}})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["data/A"], file["data/run/d"] = A.T, d[None]
        file.visititems(
            lambda _, item: item.attrs.create(
                "MATLAB_class", np.bytes_("struct" if isinstance(item, h5py.Group) else "double")
            )
        )
        file["t"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
        file["t"].attrs["MATLAB_class"] = np.bytes_("table")
    with Path("new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
    for name in ("old.mat", "new.mat"):
        gpuls(f"lsq {name} --matrix data.A --response data.run.d -o x.npy")
        assert np.load("x.npy") == pytest.approx(np.linalg.lstsq(A, d)[0])
        assert "data.A" in gpuls(f"lsq {name} --matrix data", 2)
    assert "MATLAB table" in gpuls("lsq new.mat --matrix data.A --response t", 2)


def test_a_pandas_index_is_a_predictor_only_by_name(gpuls, data):
    A, d = data
    index = pandas.Index(A[:, 1], name="sample")
    pandas.DataFrame({"a": A[:, 0], "y": d}, index).to_parquet("t.parquet")
    for flags, count in (("", 1), ("--columns a sample", 2)):
        gpuls(f"lsq t.parquet --response y {flags} -o x.npy")
        assert np.load("x.npy") == pytest.approx(np.linalg.lstsq(A[:, :count], d)[0])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("pixels", "axis"), [((35,), 0), ((5, 7), 0), ((5, 7), -1)])
def test_a_large_file_is_solved_in_chunks(gpuls, data, rng, monkeypatch, order, pixels, axis):
    monkeypatch.setattr("gpuls.cli.large.LARGE_SHARE", 0)
    monkeypatch.setattr("gpuls.cli.large.CHUNK_ENTRIES", 100)
    planted = rng.random((*pixels, 4))
    np.save("d.npy", np.moveaxis(planted @ data[0].T, -1, axis).copy(order))
    np.save("mask.npy", mask := rng.random(pixels) < 0.7)
    said = gpuls("nnls data.npz d.npy --mask mask.npy -o x.npy --summary -")
    assert json.loads(said)["message"].startswith("35 of 35")
    assert np.moveaxis(np.load("x.npy"), axis, -1) == pytest.approx(planted * mask[..., None])
