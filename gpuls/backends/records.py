"""Nested tuples and lists as flat lists of their leaves, and back.

A kernel takes and gives flat arguments, but code reads better with named records.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

# None for a leaf. For a record it is the record's type, followed by the layout of each field.
Layout: TypeAlias = tuple[Any, ...] | None

_LEAVES = {np.ndarray, float, int, bool, type(None)}


def flatten(value: Any, leaves: list[Any]) -> Layout:
    """Append the leaves of a value to `leaves`, and return what `rebuild` needs to undo that."""
    if type(value) is not list and not isinstance(value, tuple):
        leaves.append(value)
        return None
    layout: list[Any] = [type(value)]
    for field in value:
        # Most fields are leaves, and a small solve would notice a call for each.
        if type(field) in _LEAVES:
            leaves += (field,)
            layout += (None,)
        else:
            layout += (flatten(field, leaves),)
    return tuple(layout)


def rebuild(layout: Layout, leaves: Iterator[Any]) -> Any:
    """The value with this layout, from the next leaves."""
    if layout is None:
        return next(leaves)
    kind, *inner = layout
    fields = [rebuild(field, leaves) for field in inner]
    return kind(*fields) if hasattr(kind, "_fields") else kind(fields)
