"""Copying many arrays on a GPU with one launch."""

from __future__ import annotations

from collections.abc import Sequence

import cupy

from gpuls.backends.cuda.launch import module
from gpuls.typing import Array

ARRAYS = 16  # The most that copies.cu takes at once.
WORD = 4  # The kernel copies words of this many bytes.


def copy_all(sources: Sequence[Array], targets: Sequence[Array]) -> None:
    """Each target is contiguous, with its source's shape and type, and overlaps no source."""
    jobs = []
    for source, target in zip(sources, targets, strict=True):
        if source.flags.c_contiguous and source.itemsize % WORD == 0:
            jobs.append((source.data.ptr, target.data.ptr, source.nbytes // WORD))
        else:
            target[...] = source

    for first in range(0, len(jobs), ARRAYS):
        some = jobs[first : first + ARRAYS]
        longest = max(words for _, _, words in some)
        some += [(0, 0, 0)] * (ARRAYS - len(some))
        numbers = [number for job in some for number in job]
        kernels = module(cupy.cuda.runtime.getDevice(), "copies.cu")
        kernels.over_rows("copy_all", 1, max(longest, 1), *numbers)
