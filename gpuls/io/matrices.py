"""Arrays in .npy, .npz, .mat, HDF5, .cfl and Matrix Market files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from gpuls.io.cfl import read_cfl
from gpuls.io.files import InputError, blaming, check_size, kind_of, plain_lines, unpacked
from gpuls.io.hdf5 import read_hdf5

ARCHIVES = (".npz", ".mat", ".h5", ".hdf5")
KINDS = (".npy", *ARCHIVES, ".mtx", ".mm", ".cfl")


class _Wanted(NamedTuple):
    name: str | None
    usual: Sequence[str]
    may_be_alone: bool

    def among(self, path: Path, names: Sequence[str]) -> str:
        sought = {self.name.lstrip("/")} if self.name else set(self.usual)
        found = [n for n in names if n in sought] or [
            n for n in names if n.split("/")[-1] in sought
        ]
        if not self.name and self.may_be_alone and len(names) == 1:
            return names[0]
        if len(found) != 1:
            wanted = repr(self.name) if self.name else f"exactly one of {', '.join(self.usual)}"
            raise InputError(
                f"{path}: needs an array called {wanted}, but has {', '.join(names) or 'none'}. "
                "Name A with --matrix, and d with --response or a second file."
            )
        return found[0]


def read_array(
    path: Path, name: str | None, usual: Sequence[str], may_be_alone: bool = True
) -> Any:
    """The array called `name`, or else by one of the usual names, or the file's only one."""
    wanted = _Wanted(name, usual, may_be_alone)
    kind = kind_of(path)
    with unpacked(path) as plain, blaming(path, kind):
        if kind == ".npy":
            with plain.open("rb") as file:
                array = _read_npy(path, file, plain.stat().st_size)
        elif kind == ".cfl":
            array = read_cfl(path, plain)
        elif kind == ".npz":
            array = _read_npz(path, plain, wanted)
        elif kind in ARCHIVES[2:] or (kind == ".mat" and _is_hdf5(plain)):
            array = read_hdf5(path, plain, lambda names: wanted.among(path, names), wanted.name)
        elif kind == ".mat":
            array = _read_mat(path, plain, wanted)
        else:
            array = _read_market(path, plain)
        if scipy.sparse.issparse(array):
            check_size(path, 8 * sum(array.shape), f"a sparse matrix of shape {array.shape}")
            # SciPy's products trust the indices.
            if array.format in ("csr", "csc", "bsr"):
                array.check_format(full_check=True)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path}: holds values of type {array.dtype}, not numbers")
    return array


def npy_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    version = np.lib.format.read_magic(file)
    is_first = version == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"{path}: holds pickled objects, which are never loaded")
    return shape, is_fortran, dtype


def _check_npy(path: Path, file: IO[bytes], size: int) -> None:
    shape, _, dtype = npy_header(path, file)
    check_size(path, math.prod(shape) * dtype.itemsize / 8, f"shape {shape}")
    require_entries(path, shape, dtype, size)


def require_entries(path: Path, shape: tuple[int, ...], dtype: np.dtype, size: int) -> None:
    """Refuse a .npy file whose `size` bytes cannot hold what its header declares."""
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{path}: its header declares shape {shape}, but it has {size} bytes")


def _read_npy(path: Path, file: IO[bytes], size: int) -> Any:
    _check_npy(path, file, size)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_npz(path: Path, plain: Path, wanted: _Wanted) -> Any:
    with zipfile.ZipFile(plain) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if {"format", "shape", "data"} <= members.keys() and wanted.may_be_alone:
            for info in members.values():
                with archive.open(info) as file:
                    _check_npy(path, file, info.file_size)
            return scipy.sparse.load_npz(plain)
        info = members[wanted.among(path, list(members))]
        with archive.open(info) as file:
            return _read_npy(path, file, info.file_size)


def _is_hdf5(plain: Path) -> bool:
    return bool(scipy.io.matlab.matfile_version(str(plain), appendmat=False)[0] == 2)


def _read_mat(path: Path, plain: Path, wanted: _Wanted) -> Any:
    listed = {entry[0]: entry[1:] for entry in scipy.io.whosmat(str(plain), appendmat=False)}
    if wanted.name and "." in wanted.name:
        return _read_field(path, plain, wanted.name, list(listed))
    name = wanted.among(path, list(listed))
    shape, kind = listed[name]
    if kind == "struct":
        raise InputError(f"{path}: {name} is a MATLAB struct; name a field, as in {name}.A")
    if kind in ("cell", "object", "char", "function", "opaque"):
        raise InputError(f"{path}: {name} is a MATLAB {kind}, not a matrix")
    check_size(path, (sum if kind in ("sparse", "logical") else math.prod)(shape), f"shape {shape}")
    return scipy.io.loadmat(str(plain), appendmat=False, variable_names=[name])[name]


def _read_field(path: Path, plain: Path, name: str, variables: list[str]) -> Any:
    """A field of a struct, at any depth."""
    variable, *fields = name.split(".")
    _Wanted(variable, (), may_be_alone=False).among(path, variables)
    value = scipy.io.loadmat(str(plain), appendmat=False, variable_names=[variable])[variable]
    for field in fields:
        known = value.dtype.names or ()
        if field not in known:
            raise InputError(
                f"{path}: {name}: no field {field!r} among {', '.join(known) or 'none'}"
            )
        if value.size != 1:
            raise InputError(f"{path}: {name} is in an array of {value.size} structs, not in one")
        value = value[field].item()
    return value


def _read_market(path: Path, plain: Path) -> Any:
    text = b"\n".join(plain_lines(plain.read_bytes())) + b"\n"
    rows, columns, entries, layout, _, symmetry = scipy.io.mminfo(BytesIO(text))
    declared = f"{rows} x {columns} with {entries} entries"
    check_size(path, rows * columns if layout == "array" else entries + rows + columns, declared)
    # An entry takes two characters at least, and a symmetric array lists about half of them.
    if (entries - rows) * (2 if symmetry == "general" else 1) > len(text):
        raise InputError(f"{path}: its header declares {declared}, but it has {len(text)} bytes")
    # SciPy reads a number as far as it can, so "1,5" would become 1 in silence.
    if odd := re.search(rb"^(?!%)[^\n]*?([^\s\d.eE+-]|\.\d*\.)[^\n]*", text, re.MULTILINE):
        line = text.count(b"\n", 0, odd.start()) + 1
        raise InputError(f"{path}: line {line}: {odd[0].decode()!r} is not a row of numbers")
    return scipy.io.mmread(BytesIO(text))
