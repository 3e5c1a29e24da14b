"""The faster forms that a kind of backend has for some maps, loaded when first needed."""

from __future__ import annotations

import functools
import importlib
from typing import Any

FORMS = {
    ("cpu", "dense"): "make_dense",
    ("cpu", "sparse"): "from_arrays",
    ("cpu", "dct"): "make_dct",
    ("cuda", "sparse"): "CudaSparse",
    ("cuda", "wavelet"): "CudaWavelet",
    ("cuda", "dct"): "make_dct",
}


@functools.cache
def form(kind: str, name: str, portable: Any) -> Any:
    """What builds the map `name` on this kind of backend."""
    if (kind, name) not in FORMS:
        return portable
    return getattr(importlib.import_module(f"{__package__}.{kind}.{name}"), FORMS[kind, name])
