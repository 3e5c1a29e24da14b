"""Fused functions as CUDA kernels: a module for each, and a launch for each stage."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import cupy

from gpuls.backends.codegen import Stage, Syntax, Writer
from gpuls.backends.cuda.launch import MAX_FIGURES, Module, grid_for, with_common
from gpuls.backends.fusion import Function
from gpuls.backends.tracing import BATCH, EACH, VECTOR, Trace
from gpuls.typing import Array

SYNTAX = Syntax(define="auto {} = {}", lazy="({} ? {} : {})", subscript="{}")
C_TYPES = {"d": "double", "f": "float", "l": "Index", "q": "Index", "i": "int", "?": "bool"}


@dataclass
class _Parameters:
    """What all the kernels of a function take. A complex array is read as pairs of reals."""

    declared: list[str] = field(default_factory=list)
    """In C."""
    given: list[str] = field(default_factory=list)
    """The launcher's value for each, in Python."""
    to_row: list[str] = field(default_factory=list)
    """The statements that move each pointer to the block's own row."""

    def add(self, declared: str, given: str) -> None:
        self.declared.append(declared)
        self.given.append(given)


def _parameters(writer: Writer) -> _Parameters:
    trace = writer.trace
    parameters = _Parameters()
    if writer.sums:
        parameters.add("double* sums", "sums")
        parameters.to_row.append(f"sums += ROW * {len(writer.sums)}")
    for i, kind in trace.arrays.items():
        parameters.add(f"const {C_TYPES[kind.code.lower()]}* a{i}", f"a{i}")
        if kind.layout in (VECTOR, BATCH):
            parameters.add(f"Index n{i}", f"n{i}")
        if kind.layout in (BATCH, EACH):
            length = f"n{i}" if kind.layout == BATCH else "1"
            parameters.add(f"Index stride{i}", f"{length} if len(a{i}) > 1 else 0")
            parameters.to_row.append(f"a{i} += ROW * stride{i} * {1 + kind.is_complex}")
    for i, number in trace.numbers.items():
        parameters.add(f"{'Index' if number is int else 'double'} a{i}", f"a{i}")
    for output in writer.outputs:
        parameters.add(f"{C_TYPES[output.code.lower()]}* {output.name}", output.name)
        parameters.to_row.append(
            f"{output.name} += ROW * {output.length or 1} * {len(output.parts)}"
        )
    return parameters


def _body(writer: Writer, stage: Stage, number: int) -> list[str]:
    names = [writer.name_of(node) for node in stage.sums]
    earlier = [writer.name_of(node) for node in writer.sums if node.stage <= number]
    lines = [f"[[maybe_unused]] double {s} = sums[{s[1:]}];" for s in earlier]
    lines += [f"double {s} = 0;" for s in names]
    lines += [f"{line};" for line in stage.before]
    for length, body in stage.loops.items():
        lines += [f"FOR_ENTRIES(j, {length}) {{", *(f"    {line};" for line in body), "}"]

    # One thread of each row goes on, to store the sums and the scalar outputs.
    if names:
        assert len(names) <= MAX_FIGURES
        maxima = sum(1 << m for m, node in enumerate(stage.sums) if node.op == "largest")
        lines.append(f"Figures<{len(names)}> figures = {{{{{', '.join(names)}}}}};")
        lines.append(f"if (!FINISHES_ROW(SumOrMax<{maxima}>, figures)) return;")
        lines += [f"{s} = sums[{s[1:]}] = figures.at[{m}];" for m, s in enumerate(names)]
    elif writer.scalars:
        lines.append("if (threadIdx.x || blockIdx.x % (unsigned)parts) return;")
    if number + 1 == writer.stages:
        lines += [f"{line};" for line in writer.ending()]
    return lines


def _generate(writer: Writer) -> tuple[str, str]:
    """The text of the module, and that of the Python function that launches its kernels."""
    parameters = _parameters(writer)
    kernels = []
    launches = [f"sums = empty(k * {len(writer.sums)})"] if writer.sums else []
    launches.append(f"args = ({', '.join(parameters.given)},)")
    for number in range(writer.stages):
        writer.forget()
        stage = writer.stage(number)
        head = f"KERNEL {writer.trace.name}_{number}(ROWS, {', '.join(parameters.declared)}) {{"
        lines = [f"{line};" for line in parameters.to_row] + _body(writer, stage, number)
        kernels.append("\n    ".join([head, *lines]) + "\n}")
        longest = f"max(1, {', '.join(stage.loops)})" if stage.loops else "1"
        launches.append(f"blocks, threads, rows = grid_for(device, k, {longest})")
        launches.append(f"kernel{number}(blocks, threads, rows + args)")
    text = with_common("// Generated from a fused function.\n" + "\n\n".join(kernels))
    return text, writer.launcher("\n    ".join(launches))


def _contiguous(a: Array) -> Array:
    return a if a.flags.c_contiguous else cupy.ascontiguousarray(a)


@functools.cache
def compiled(device: int, function: Function, kinds: tuple[object, ...]) -> Callable[..., Array]:
    writer = Writer(Trace(function, kinds), SYNTAX)
    text, launcher = _generate(writer)
    module = Module(text)
    names = {
        "device": device,
        "grid_for": grid_for,
        "pack": writer.pack(),
        "empty": cupy.ndarray,
        "contiguous": _contiguous,
    }
    for number in range(writer.stages):
        names[f"kernel{number}"] = module.kernel(f"{writer.trace.name}_{number}")
    exec(launcher, names)
    return names["run"]
