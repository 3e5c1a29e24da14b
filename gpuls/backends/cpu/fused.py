"""Fused functions as Numba loops."""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gpuls.backends.codegen import Syntax, Writer
from gpuls.backends.cpu.jit import jit
from gpuls.backends.tracing import BATCH, SCALAR, VECTOR, Trace

SYNTAX = Syntax(define="{} = {}", lazy="({1} if {0} else {2})", subscript="unsigned({})")
REAL = types.float64


# As single instructions these compile much faster than branches do, and they vectorize.


@intrinsic
def choose(_: Any, condition: Any, a: Any, b: Any) -> Any:
    return REAL(types.boolean, REAL, REAL), lambda _, builder, __, args: builder.select(*args)


def _extreme(beats: str) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        a, b = args
        keeps = builder.or_(builder.fcmp_ordered(beats, a, b), builder.fcmp_unordered("uno", a, a))
        return builder.select(keeps, a, b)

    return intrinsic(lambda _, a, b: (REAL(REAL, REAL), generate))


@intrinsic
def accumulate(_: Any, total: Any, term: Any) -> Any:
    """The one addition that may be reordered."""
    return REAL(REAL, REAL), lambda _, builder, __, args: builder.fadd(*args, flags=["reassoc"])


@intrinsic
def within(_: Any, index: Any, size: Any) -> Any:
    signature = types.boolean(types.int64, types.int64)
    return signature, lambda _, builder, __, args: builder.icmp_unsigned("<", *args)


NAMES = {
    "choose": choose, "larger": _extreme(">"), "smaller": _extreme("<"), "within": within,
    "accumulate": accumulate, "sqrt": math.sqrt, "fabs": abs, "INF": math.inf,
    "unsigned": np.uint64, "widen": np.float64, "__name__": __name__,
}  # fmt: skip


def _loop(writer: Writer) -> tuple[list[str], list[str]]:
    """The kernel's parameters, as the launcher passes them, and its body for row i."""
    trace, given, body = writer.trace, [], []
    for place, kind in trace.arrays.items():
        view = f".view({kind.code.lower()!r})" * kind.is_complex
        given.append(f"a{place}{view}")
        row = f"[i if A{place}.shape[0] > 1 else 0]" * (kind.layout >= BATCH)
        body.append(f"a{place} = A{place}{row}")
        if kind.layout in (VECTOR, BATCH):
            body.append(f"n{place} = a{place}.size" + " // 2" * kind.is_complex)
    given += [f"{kind.__name__}(a{place})" for place, kind in trace.numbers.items()]
    for name, _, length, code in writer.outputs:
        flat = ".reshape(1)" * (not length and not trace.batches)
        given.append(name + flat + f".view({code.lower()!r})" * code.isupper())
        body.append(f"{name} = {name.upper()}" + "[i]" * bool(trace.batches))
    for number in range(writer.stages):
        stage = writer.stage(number)
        body += [*stage.before, *(f"{writer.name_of(node)} = 0.0" for node in stage.sums)]
        for length, lines in stage.loops.items():
            body += [f"for j in range({length}):", *(f"    {line}" for line in lines)]
    return given, body + writer.ending()


@functools.cache
def compiled(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Callable[..., Any]:
    # A scalar is on the host already, so it goes by value.
    kinds = tuple(float if isinstance(k, tuple) and k[1] == SCALAR else k for k in kinds)
    return _compiled(function, kinds)


@functools.cache
def _compiled(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Callable[..., Any]:
    writer = Writer(trace := Trace(function, kinds), SYNTAX)
    given, body = _loop(writer)
    parameters = [f"A{i}" for i in trace.arrays] + [f"a{i}" for i in trace.numbers]
    parameters += [output.name.upper() for output in writer.outputs]
    text = f"(k, {', '.join(parameters)}):\n    for i in range(k):\n        "
    text += "\n        ".join(body)
    # Numba files its cache under the function's name, beside the file that it claims to be from.
    name = f"{trace.name}_{hashlib.sha256(f'{text}{kinds}'.encode()).hexdigest()[:16]}"
    names: dict[str, Any] = dict(NAMES)
    exec(compile(f"def {name}{text}", __file__, "exec"), names)
    names = {"kernel": jit(names[name], fastmath=False), "pack": writer.pack()}
    names |= {"empty": np.empty, "contiguous": np.ascontiguousarray}
    exec(writer.launcher(f"kernel(k, {', '.join(given)})"), names)
    return names["run"]
