"""Opening compressed input, and writing output whole or not at all."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import importlib
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from gpuls.backends.limits import host_memory

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WRAPPERS = (".gz", ".bz2", ".xz", ".zip")
_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nii", ".tif", ".tiff", ".cfl")
TEXT_SHARE = 8  # Reading text takes about this many times its size in memory.
_NOT_READ = {
    ".xls": "Excel 97",
    ".xlsb": "binary Excel",
    ".ods": "OpenDocument",
    ".feather": "Feather",
    ".arrow": "Arrow",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
    ".sav": "SPSS",
    ".dta": "Stata",
    ".pkl": "pickle",
    ".pickle": "pickle",
    ".pt": "PyTorch",
    ".nc": "NetCDF",
    ".json": "JSON",
}

# Pictures that are not read: each one's name, and a way to convert it.
_DICOM = "DICOM", "dcm2niix converts it to NIfTI"
_FOR_THE_EYE = "save it as PNG or TIFF"
_PICTURES_NOT_READ = {
    ".dcm": _DICOM,
    ".dicom": _DICOM,
    ".ima": _DICOM,
    ".nrrd": ("NRRD", "SimpleITK converts it to NIfTI"),
    ".mha": ("MetaImage", "SimpleITK converts it to NIfTI"),
    ".mhd": ("MetaImage", "SimpleITK converts it to NIfTI"),
    ".mgz": ("FreeSurfer", "nib-convert converts it to NIfTI"),
    ".fits": ("FITS", "astropy.io.fits reads it, and numpy.save writes .npy"),
    ".czi": ("Zeiss CZI", "bfconvert converts it to TIFF"),
    ".nd2": ("Nikon ND2", "bfconvert converts it to TIFF"),
    ".lif": ("Leica LIF", "bfconvert converts it to TIFF"),
    ".jp2": ("JPEG 2000", "gdal_translate converts it to TIFF"),
    ".exr": ("OpenEXR", "oiiotool converts it to TIFF"),
    ".bmp": ("BMP", _FOR_THE_EYE),
    ".gif": ("GIF", _FOR_THE_EYE),
    ".webp": ("WebP", _FOR_THE_EYE),
    ".heic": ("HEIC", _FOR_THE_EYE),
    ".pgm": ("Netpbm", _FOR_THE_EYE),
    ".ppm": ("Netpbm", _FOR_THE_EYE),
}
DICOM_MARK = slice(128, 132)  # These bytes tell a scanner's file that has no suffix.


class InputError(ValueError):
    """A file cannot be used; the message names it and the cause."""


def need(module: str, extra: str) -> Any:
    """An optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}, which comes with gpuls's '{extra}' extra") from None


def kind_of(path: Path) -> str:
    """The suffix that names the format, under any that names a compression."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in _WRAPPERS else suffix


def check_size(path: Path, entries: float, what: str) -> None:
    """Refuse a declared size that memory could not hold, before anything is allocated."""
    if not 0 <= 8 * entries <= host_memory():
        raise InputError(
            f"{path}: its header declares {what}, which would need {8 * entries / 2**30:.3g} GiB"
        )


def check_unpacked(path: Path, size: float) -> None:
    limit = host_memory() // (1 if kind_of(path) in _BINARY else TEXT_SHARE)
    if size > limit:
        raise InputError(
            f"{path}: unpacks to {size / 2**30:.3g} GiB or more, and the memory here allows "
            f"{limit / 2**30:.3g} GiB of this format"
        )


@contextlib.contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """Readers raise errors of many classes on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: is not a valid {kind} file: {error}") from None


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    head = data[:200]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked or head.count(0) <= len(head) / 4:
        return marked
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def unix_text(text: str) -> str:
    """Without stray byte-order marks and end-of-file padding, and with one kind of line end."""
    return re.sub(r"\r\r\n|\r\n?", "\n", text.rstrip("\0\x1a").replace("\ufeff", ""))


def plain_lines(data: bytes) -> list[bytes]:
    """The lines of a text file as compiled readers want them: UTF-8, with no blanks at the end."""
    text = unix_text(data.decode(marked_encoding(data) or "utf-8", "replace"))
    return [line.rstrip() for line in text.encode().split(b"\n")]


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of its contents if it is compressed."""
    with path.open("rb") as file:
        magic = file.read(DICOM_MARK.stop)
    is_dicom = magic[DICOM_MARK] == b"DICM" and kind_of(path) not in _BINARY
    if known := _DICOM if is_dicom else _PICTURES_NOT_READ.get(kind_of(path)):
        raise InputError(f"{path}: {known[0]} files are not read; {known[1]}")
    if name := _NOT_READ.get(kind_of(path)):
        raise InputError(f"{path}: {name} files are not read; save it as CSV, Parquet or .npy")
    opener = next((o for mark, o in _COMPRESSED.items() if magic.startswith(mark)), None)
    if opener is None and path.suffix.lower() != ".zip":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / f"input{kind_of(path)}"
        try:
            with (opener or _only_member)(path) as source, plain.open("wb") as target:
                while block := source.read(1 << 24):
                    target.write(block)
                    check_unpacked(path, target.tell())
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: cannot be unpacked: {error}") from None
        yield plain


@contextlib.contextmanager
def _only_member(path: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        names = [
            n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
        ]
        if len(names) != 1:
            raise InputError(f"{path}: holds {len(names)} files, not one")
        with archive.open(names[0]) as member:
            yield member


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete."""
    if path.exists() and not path.is_file():  # It is a pipe or a device.
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
