"""Arrays in HDF5 files, MATLAB's -v7.3 among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpuls.io.files import InputError, check_size, need

WHOLE_NUMBERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]

# These are MATLAB's numeric classes. The empty name stands for a dataset with no class.
NUMBERS = ("", "double", "single", "logical", *WHOLE_NUMBERS)


def _class_of(item: Any) -> str:
    return np.bytes_(item.attrs.get("MATLAB_class", "")).decode()


def read_hdf5(
    path: Path, plain: Path, choose: Callable[[Sequence[str]], str], named: str | None
) -> Any:
    h5py = need("h5py", "files")
    with h5py.File(plain, "r") as file:
        found: dict[str, Any] = {}

        def note(name: str, item: Any) -> None:
            is_part = name.startswith("#") or "MATLAB_class" in item.parent.attrs
            if not is_part and (isinstance(item, h5py.Dataset) or "MATLAB_class" in item.attrs):
                found[name] = item
            elif _class_of(item.parent) == "struct" and "." in (named or ""):
                found[name.replace("/", ".")] = item

        file.visititems(note)  # This follows no link to another file.
        item = found[name := choose(list(found))]
        kind = _class_of(item)
        if kind == "struct":
            raise InputError(f"{path}: {name} is a MATLAB struct; name a field, as in {name}.A")
        if kind not in NUMBERS or "MATLAB_empty" in item.attrs:
            raise InputError(f"{path}: {name} is an empty matrix or a MATLAB {kind}, not numbers")
        if "MATLAB_sparse" not in item.attrs:
            return _values(path, item).T if kind else _values(path, item)
        if not all(isinstance(item.get(k, getlink=True), h5py.HardLink) for k in item):
            raise InputError(f"{path}: {name} points outside itself")
        data, rows, starts = (
            _values(path, item[k]) if k in item else np.zeros(0) for k in ("data", "ir", "jc")
        )
        shape = int(item.attrs["MATLAB_sparse"]), starts.size - 1
        return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)


def _values(path: Path, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path}: {dataset.name} is stored in other files, which are not followed")
    check_size(
        path, math.prod(dataset.shape) * dataset.dtype.itemsize / 8, f"shape {dataset.shape}"
    )
    values = np.asarray(dataset[()])
    return (
        values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values
    )
