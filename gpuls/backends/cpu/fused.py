"""Fused functions as Numba loops.

Small work does not wait for the compiler. Until a loop is in the disk cache, its function runs as
it stands, and it is compiled once that has taken about as long as compiling would.
"""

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
from gpuls.backends.cpu.jit import unaliased
from gpuls.backends.cpu.patience import Patience
from gpuls.backends.fusion import Portable
from gpuls.backends.records import flatten
from gpuls.backends.tracing import BATCH, SCALAR, VECTOR, Trace
from gpuls.typing import Array

SYNTAX = Syntax(
    define="{} = {}",
    lazy="({1} if {0} else {2})",
    subscript="unsigned({})",
    running_maximum="larger_bits",
)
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
def larger_bits(_: Any, top: Any, term: Any) -> Any:
    """A running maximum, kept as the bits of a double that is not negative.

    Such doubles are ordered as their bits are, with NaN on top. A maximum of integers vectorizes,
    and one of doubles that keeps NaN does not.
    """

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        top, term = args
        is_nan = builder.fcmp_unordered("uno", term, term)
        term = builder.select(is_nan, context.get_constant(REAL, math.nan), term)
        bits = builder.bitcast(term, top.type)
        return builder.select(builder.icmp_signed(">", bits, top), bits, top)

    return types.int64(types.int64, REAL), generate


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(REAL))

    return REAL(types.int64), generate


@intrinsic
def within(_: Any, index: Any, size: Any) -> Any:
    signature = types.boolean(types.int64, types.int64)
    return signature, lambda _, builder, __, args: builder.icmp_unsigned("<", *args)


NAMES = {
    "choose": choose,
    "larger": _extreme(">"),
    "smaller": _extreme("<"),
    "within": within,
    "accumulate": accumulate,
    "larger_bits": larger_bits,
    "from_bits": from_bits,
    "sqrt": math.sqrt,
    "fabs": abs,
    "INF": math.inf,
    "unsigned": np.uint64,
    "widen": np.float64,
    "__name__": __name__,
}


def _loop(writer: Writer) -> tuple[list[str], list[str]]:
    """The kernel's parameters, as the launcher passes them, and its body for row i."""
    trace = writer.trace
    given = []
    body = []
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
        totals = [writer.name_of(node) for node in stage.sums if node.op == "sum"]
        maxima = [writer.name_of(node) for node in stage.sums if node.op != "sum"]
        body += stage.before
        body += [f"{name} = 0.0" for name in totals] + [f"{name} = 0" for name in maxima]
        for length, lines in stage.loops.items():
            body += [f"for j in range({length}):", *(f"    {line}" for line in lines)]
        body += [f"{name} = from_bits({name})" for name in maxima]
    return given, body + writer.ending()


@functools.cache
def compiled(portable: Portable, function: Callable[..., Any], kinds: tuple[Any, ...]) -> Kernel:
    # A scalar is on the host already, so it goes by value.
    kinds = tuple(float if isinstance(k, tuple) and k[1] == SCALAR else k for k in kinds)
    return _compiled(portable, function, kinds)


@functools.cache
def _compiled(portable: Portable, function: Callable[..., Any], kinds: tuple[Any, ...]) -> Kernel:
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
    # Each output is a new array.
    loop = unaliased(names[name], fastmath=False)
    return Kernel(portable, function, writer, loop, given)


def _real_entries(a: Any) -> int:
    """A complex entry takes the work and the memory of two."""
    return a.size * (2 if a.dtype.kind == "c" else 1) if isinstance(a, np.ndarray) else 0


class Kernel:
    """`run` takes the function's arguments."""

    def __init__(
        self,
        portable: Portable,
        function: Callable[..., Any],
        writer: Writer,
        loop: Any,
        given: list[str],
    ) -> None:
        self._portable = portable
        self._function = function
        self._patience = Patience(loop)

        def launcher(launch: str) -> Callable[..., Any]:
            names = {"kernel": loop, "define": self._define, "pack": writer.pack()}
            names |= {"empty": np.empty, "contiguous": np.ascontiguousarray}
            exec(writer.launcher(launch), names)
            return names["run"]

        # Both ways fill the same outputs, so a caller cannot tell them apart by shape or type.
        arguments = "".join(f"a{i}, " for i in range(len(writer.trace.kinds)))
        outputs = "".join(f"{output.name}, " for output in writer.outputs)
        self._by_definition = launcher(f"define(({arguments}), ({outputs}))")
        self._by_loop = launcher(f"kernel(k, {', '.join(given)})")
        self.run = self._patiently

    def _patiently(self, *args: Any) -> Any:
        if self._patience.lasts_for(max(map(_real_entries, args))):
            return self._by_definition(*args)
        self.run = self._by_loop
        return self.run(*args)

    def _define(self, args: tuple[Any, ...], outputs: tuple[Array, ...]) -> None:
        values: list[Array] = []
        with np.errstate(all="ignore"):
            flatten(self._portable.run(self._function, args), values)
        for output, value in zip(outputs, values, strict=True):
            output[...] = value
