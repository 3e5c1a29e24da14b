"""The data d and the weights of its samples, as the caller gives them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpuls.backends import arrays
from gpuls.backends.arithmetic import to_numpy
from gpuls.backends.placement import home_of


def unmasked(d: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """d as a plain array; the weights as one; and, if d is a masked array, where it is not."""
    is_seen = None
    if np.ma.isMaskedArray(d):
        is_seen = ~d.mask if d.mask.any() else None
        d = d.data
    if np.ma.isMaskedArray(sample_weight):
        sample_weight = sample_weight.filled(0)
    is_mask = isinstance(sample_weight, np.ndarray) and sample_weight.dtype == bool
    if sample_weight is not None and not is_mask:
        sample_weight = arrays.as_numeric("sample_weight", sample_weight)
    return arrays.as_numeric("d", d), sample_weight, is_seen


def flattened(a: Any, shape: tuple[int, ...], first: int = 0) -> Any:
    """An array that has these axes from axis `first` on, with one axis in their place."""
    if a is None or len(shape) < 2 or tuple(a.shape[first : first + len(shape)]) != shape:
        return a
    before = a.shape[:first]
    after = a.shape[first + len(shape) :]
    return home_of(a).xp.reshape(a, (*before, math.prod(shape), *after))


def as_samples(source: Any, d: Any, sample_weight: Any) -> tuple[Any, Any]:
    """d and its weights with one axis for the samples, checked against the shape of A."""
    d, sample_weight, is_seen = unmasked(d, sample_weight)
    shape = tuple(source.shape)
    natural = tuple(getattr(source, "_output", ()))
    if len(shape) not in (2, 3):
        raise ValueError(f"A must have two dimensions, or three for a stack, not shape {shape}")
    is_stack = len(shape) == 3
    p = shape[-2]
    given = tuple(d.shape)

    def fits(d: Any) -> bool:
        return tuple(d.shape) == shape[:2] if is_stack else d.ndim in (1, 2) and d.shape[0] == p

    if not fits(d):
        d = flattened(d, natural, is_stack)
        is_seen = flattened(is_seen, natural, is_stack)
    if not fits(d):
        raise ValueError(_misfit(shape, natural, given))
    if sample_weight is None:
        return d, is_seen

    for weights in (
        sample_weight,
        flattened(sample_weight, natural, is_stack),
        flattened(sample_weight, natural),
    ):
        if tuple(weights.shape) in ((), (p,), tuple(d.shape)):
            break
    else:
        shapes = " or ".join(map(str, dict.fromkeys([(p,), given])))
        raise ValueError(
            f"sample_weight must be a scalar or have shape {shapes}, "
            f"not {tuple(sample_weight.shape)}"
        )
    if is_seen is None:
        return d, weights
    weights = to_numpy(weights)
    is_column = weights.ndim == 1 and d.ndim == 2 and not is_stack
    return d, (weights[:, None] if is_column else weights) * is_seen


def _misfit(shape: tuple[int, ...], natural: tuple[int, ...], given: tuple[int, ...]) -> str:
    has_natural = len(natural) > 1
    if len(shape) == 3:
        other = f" or {(shape[0], *natural)}" * has_natural
        return f"d must have shape {shape[:2]}{other} for a stack A of shape {shape}, not {given}"
    axes = ", ".join(map(str, natural))
    other = f", or ({axes}) or ({axes}, k)," * has_natural
    return f"d must have shape ({shape[0]},) or ({shape[0]}, k){other} to match A, not {given}"
