"""Fused functions as CUDA kernels: a module for each, and a launch for each stage."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import cupy

from gpuls.backends.codegen import Stage, Syntax, Writer
from gpuls.backends.cuda.launch import MAX_FIGURES, Module, with_common
from gpuls.backends.tracing import BATCH, EACH, VECTOR, Trace

SYNTAX = Syntax(define="auto {} = {}", lazy="({} ? {} : {})", subscript="{}")
C_TYPES = {"d": "double", "f": "float", "l": "Index", "q": "Index", "i": "int", "?": "bool"}


def _parameters(writer: Writer) -> tuple[list[str], list[str], list[str]]:
    """The kernels' declarations, the launcher's values for them, and the lines that find a row."""
    trace, declared, given, lines = writer.trace, ["double* sums"], ["sums"], []
    for i, kind in trace.arrays.items():
        declared.append(f"const {C_TYPES[kind.code.lower()]}* a{i}")
        given.append(f"reals(a{i})" if kind.is_complex else f"a{i}")
        if kind.layout in (VECTOR, BATCH):
            declared.append(f"Index n{i}")
            given.append(f"n{i}")
        if kind.layout in (BATCH, EACH):
            declared.append(f"Index stride{i}")
            given.append(f"a{i}.shape[1] * (a{i}.shape[0] > 1)")
            lines.append(f"a{i} += ROW * stride{i} * {1 + kind.is_complex}")
    for i, number in trace.numbers.items():
        declared.append(f"{'Index' if number is int else 'double'} a{i}")
        given.append(f"a{i}")
    for name, parts, length, code in writer.outputs:
        declared.append(f"{C_TYPES[code.lower()]}* {name}")
        given.append(f"reals({name})" if code.isupper() else name)
        lines.append(f"{name} += ROW * {length or 1} * {len(parts)}")
    return declared, given, [*lines, f"sums += ROW * {len(writer.sums)}"]


def _body(writer: Writer, stage: Stage, number: int) -> list[str]:
    names, is_last = [writer.name_of(node) for node in stage.sums], number + 1 == writer.stages
    earlier = [writer.name_of(node) for node in writer.sums if node.stage <= number]
    lines = [f"[[maybe_unused]] double {s} = sums[{s[1:]}];" for s in earlier] + [
        f"double {s} = 0;" for s in names
    ]
    lines += [f"{line};" for line in stage.before]
    for length, body in stage.loops.items():
        lines += [f"FOR_ENTRIES(j, {length}) {{", *(f"    {line};" for line in body), "}"]
    if names:
        assert len(names) <= MAX_FIGURES
        largest = sum(1 << m for m, node in enumerate(stage.sums) if node.op == "largest")
        lines.append(f"Figures<{len(names)}> figures = {{{{{', '.join(names)}}}}};")
        lines.append(f"if (!FINISHES_ROW(SumOrMax<{largest}>, figures)) return;")
        lines += [f"{s} = sums[{s[1:]}] = figures.at[{m}];" for m, s in enumerate(names)]
    elif writer.scalars:
        lines.append("if (threadIdx.x || blockIdx.x % (unsigned)parts) return;")
    return lines + [f"{line};" for line in (writer.ending() if is_last else [])]


def generate(trace: Trace) -> tuple[str, str, Writer]:
    """The module's text and the launcher's."""
    writer, kernels, launches = Writer(trace, SYNTAX), [], []
    declared, given, rows = _parameters(writer)
    for number in range(writer.stages):
        writer.forget()
        stage, name = writer.stage(number), f"{trace.name}_{number}"
        lines = [f"{line};" for line in rows] + _body(writer, stage, number)
        head = f"KERNEL {name}(ROWS, {', '.join(declared)}) {{"
        kernels.append("\n    ".join([head, *lines]) + "\n}")
        longest = f"max(1, 1, {', '.join(stage.loops)})"
        launches.append(f"module.over_rows({name!r}, k, {longest}, {', '.join(given)})")
    launch = "; ".join([f"sums = empty(k * {len(writer.sums)})", *launches])
    return with_common("\n\n".join(kernels)), writer.launcher(launch), writer


def _contiguous(a: Any) -> Any:
    return a if a.flags.c_contiguous else cupy.ascontiguousarray(a)


@functools.cache
def compiled(
    device: int, function: Callable[..., Any], kinds: tuple[Any, ...]
) -> Callable[..., Any]:
    text, launcher, writer = generate(Trace(function, kinds))
    names = {
        "module": Module(text), "pack": writer.pack(), "empty": cupy.empty,
        "contiguous": _contiguous, "reals": lambda a: a.reshape(-1).view(a.dtype.char.lower()),
    }  # fmt: skip
    exec(launcher, names)
    return names["run"]
