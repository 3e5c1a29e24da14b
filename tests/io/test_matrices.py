import io
import zipfile

import numpy as np
import pytest
import scipy.io

from gpuls.io.files import InputError
from gpuls.io.matrices import read_array

MARKET = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.5\n2 1 -3\n"


def read(path, data=None):
    if data is not None:
        path.write_bytes(data)
    return read_array(path, None, ["A"])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_nothing_is_unpickled(tmp_path, save, name):
    save(tmp_path / name, np.array([Trap(tmp_path / "sprung")]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("size", [10**4, 10**9])
def test_impossible_sizes_are_refused_at_once(tmp_path, size):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (size, size)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    files = {
        "a.npy": header.getvalue(),
        "a.npz": None,
        "dense.mtx": f"%%MatrixMarket matrix array real general\n{size} {size}\n1\n".encode(),
        "sparse.mtx": MARKET.replace("2 2 2", f"{size} {size} {size**2}").encode(),
    }
    for name, data in files.items():
        with pytest.raises(InputError, match="header declares"):
            read(tmp_path / name, data)


def test_indices_out_of_range_are_refused(tmp_path):
    parts = {"data": [1.0], "indices": [99], "indptr": [0, 1], "shape": (1, 2), "format": "csr"}
    np.savez(tmp_path / "a.npz", **parts)
    with pytest.raises(InputError, match="not a valid"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.mtx", "a.npy.gz"])
@pytest.mark.parametrize("data", [b"", b"\x1f\x8b" + b"junk" * 50, b"junk" * 50])
def test_damaged_files_are_named(tmp_path, name, data):
    with pytest.raises(InputError, match=name):
        read(tmp_path / name, data)


def test_a_cut_mat_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": np.ones((50, 50))})
    with pytest.raises(InputError, match="not a valid"):
        read(tmp_path / "a.mat", (tmp_path / "a.mat").read_bytes()[:999])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrix_market_from_windows(tmp_path, encoding):
    data = MARKET.replace("\n", "\r\n").encode(encoding)
    assert read(tmp_path / "a.mtx", data).toarray().tolist() == [[1.5, 0], [-3, 0]]


def test_a_decimal_comma_in_matrix_market_is_not_misread(tmp_path):
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path / "a.mtx", MARKET.replace("1.5", "1,5").encode())
