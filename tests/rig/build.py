"""Shared libraries from C++ text, cached between runs."""

import functools
import hashlib
import importlib.util
import os
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "rig"
# The fortified longjmp refuses to change stacks.
COMPILER = ["g++", "-std=c++17", "-O1", "-w", "-fPIC", "-fpermissive", "-U_FORTIFY_SOURCE"]


@functools.cache
def _stamp():
    return "".join(path.read_text() for path in sorted(HERE.rglob("*.h")))


def _cached(text, flags, suffix):
    name = hashlib.sha256(f"{text}{flags}{_stamp()}".encode()).hexdigest()[:24]
    target = CACHE / f"{name}{suffix}"
    if not target.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        own = CACHE / f"{name}.{os.getpid()}"  # other workers may be building the same
        (source := Path(f"{own}.cpp")).write_text(text)
        command = [*COMPILER, *flags, source, "-o", own]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        source.unlink()
        if done.returncode:
            raise RuntimeError(f"the rig cannot build a kernel: {done.stderr[:2000]}")
        own.replace(target)
    return target


def library(text, *flags):
    return _cached(text, ["-shared", "-I", str(HERE), *flags, "-x", "c++"], ".so")


@functools.cache
def cupy_flags():
    """CuPy's headers, precompiled: they would take most of each kernel's time."""
    theirs = Path(importlib.util.find_spec("cupy").origin).parent / "_core" / "include"
    paths = ["-I", str(HERE), "-I", str(theirs), "-I", str(HERE / "include")]
    header = _cached('#include "for_cupy.h"', [*paths, "-x", "c++-header"], ".h.gch")
    return *paths, "-include", str(header.with_suffix(""))
