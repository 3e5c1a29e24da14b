"""A trace as loops, in the text that Numba and CUDA have in common.

There is a stage for each round of sums, and in it a loop for each length. A vector that a later
stage needs is computed again, never stored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gpuls.backends.records import rebuild
from gpuls.backends.tracing import BATCH, REDUCTIONS, VECTOR, Node, Pair, Trace, parts_of

# Both languages define these functions.
CALLS = {
    "sqrt": "sqrt({})",
    "abs": "fabs({})",
    "maximum": "larger({}, {})",
    "minimum": "smaller({}, {})",
    "where": "choose({}, {}, {})",
    "as_real": "choose({}, 1.0, 0.0)",
    "isfinite": "(fabs({}) < INF)",
    "negative": "(-{})",
    "not": "({} == 0)",
    "single": "{}",
}


class Syntax(NamedTuple):
    define: str
    """Of a name and its value."""
    lazy: str
    """Of a condition and two values, of which only one is evaluated."""
    subscript: str
    running_maximum: str = "larger"
    """The function that takes one more entry into a maximum, which started at zero."""


class Output(NamedTuple):
    name: str
    parts: list[Node]
    length: str | None
    code: str


class Stage(NamedTuple):
    before: list[str]
    loops: dict[str, list[str]]
    """The body, in j, for each length."""
    sums: list[Node]


class Writer:
    def __init__(self, trace: Trace, syntax: Syntax) -> None:
        self.trace = trace
        self.syntax = syntax
        nodes = trace.nodes()
        self.outputs = [self._output(i, value) for i, value in enumerate(trace.outputs)]
        self.vectors = [output for output in self.outputs if output.length]
        self.scalars = [output for output in self.outputs if not output.length]
        self.sums = [node for node in nodes if node.op in REDUCTIONS]
        ends = [part.stage + 1 for output in self.vectors for part in output.parts]
        self.stages = max([1, *ends, *(node.stage for node in self.sums)])
        self._same = _equal_lengths(nodes)
        self._count = 0
        self.forget()

    @staticmethod
    def _output(place: int, value: Any) -> Output:
        parts = parts_of(value)
        code = "f" if parts[0].op == "single" else "d"
        length = parts[0].length or parts[-1].length
        return Output(f"o{place}", parts, length, code.upper() if isinstance(value, Pair) else code)

    def forget(self) -> None:
        """Start a scope in which only the sums have names."""
        self._known = {(id(node), ""): self.name_of(node) for node in self.sums}

    def name_of(self, reduction: Node) -> str:
        return f"s{next(i for i, node in enumerate(self.sums) if node is reduction)}"

    def stage(self, number: int) -> Stage:
        self._outer: list[str] = []
        loops: dict[str, list[str]] = {}
        sums = [node for node in self.sums if node.stage == number + 1]
        scalars = dict(self._known)
        for length, part, statement in self._work(number, sums):
            body = loops.setdefault(length := self._same(length), [])
            self._scope = length
            body.append(statement(self._value(part, "j", body)))
        self._known = scalars | {key: name for key, name in self._known.items() if not key[1]}
        return Stage(self._outer, loops, sums)

    def _work(self, number: int, sums: list[Node]) -> Iterator[tuple[Any, Node, Callable]]:
        for node in sums:
            s = self.name_of(node)
            merge = "accumulate" if node.op == "sum" else self.syntax.running_maximum
            yield node.args[0].length, node.args[0], f"{s} = {merge}({s}, {{}})".format
        for name, parts, length, _ in self.vectors:
            if max(part.stage for part in parts) == number:
                for i, part in enumerate(parts):
                    spot = "j" if len(parts) == 1 else f"2 * j + {i}"
                    yield length, part, f"{name}[{spot}] = {{}}".format

    def ending(self) -> list[str]:
        """The lines that store the scalar outputs."""
        self._outer = []
        for name, parts, _, _ in self.scalars:
            for i, part in enumerate(parts):
                self._outer.append(f"{name}[{i}] = {self._value(part, '', None)}")
        return self._outer

    def _value(self, node: Node, at: str, lines: list[str] | None) -> str:
        """A node's entry `at`. Its steps go in `lines`, unless it is under a condition."""
        if node.op == "name":
            return node.text
        if not node.length:
            # A scalar is the same for every entry, so it is computed outside the loop.
            at = ""
            lines = self._outer
        key = id(node), at and f"{self._scope} {at}"
        if key in self._known:
            return self._known[key]
        text = self._expression(node, at, lines)
        if lines is None:
            return text
        self._count += 1
        self._known[key] = f"t{self._count}"
        lines.append(self.syntax.define.format(self._known[key], text))
        return self._known[key]

    def _expression(self, node: Node, at: str, lines: list[str] | None) -> str:
        op = node.op
        args = node.args
        lazy = self.syntax.lazy.format
        if op.startswith("load"):
            before, after = self.syntax.subscript.split("{}")
            text = node.text.replace("<", before).replace(">", after).format(f"({at or 0})")
            return text if op == "load" else f"widen({text})"
        if op == "from":
            return self._value(args[0], at if node.text == "0" else f"{at} + {node.text}", lines)
        if op == "concat":
            size = args[0].length
            first = self._value(args[0], at, None)
            second = self._value(args[1], f"{at} - {size}", None)
            return lazy(f"{at} < {size}", first, second)
        if op in ("take", "shifted"):
            spot = self._value(args[1], at, lines)
            spot = spot if op == "take" else f"{at} + {spot}"
            return lazy(f"within({spot}, {args[0].length})", self._value(args[0], spot, None), 0.0)
        values = [self._value(a, at, lines) for a in args]
        return CALLS.get(op, f"({{}} {op} {{}})").format(*values)

    def launcher(self, launch: str) -> str:
        """The Python function `run`, which makes the outputs, launches, and returns them."""
        trace = self.trace
        lines = []
        for i, kind in trace.arrays.items():
            lines += [f"n{i} = a{i}.shape[-1]"] * (kind.layout in (VECTOR, BATCH))
            lines.append(f"a{i} = a{i} if a{i}.flags.c_contiguous else contiguous(a{i})")
        rows = ", ".join(f"a{i}.shape[0]" for i in trace.batches)
        lines.append(f"k = max(1, {rows})" if rows else "k = 1")
        for name, _, length, code in self.outputs:
            shape = f"(k, {length or 1})" if rows else length or "()"
            lines.append(f"{name} = empty({shape}, {code!r})")
        names = ", ".join(output.name for output in self.outputs)
        lines += [launch, f"return pack({names})"]
        head = f"def run({', '.join(f'a{i}' for i in range(len(trace.kinds)))}):"
        return "\n    ".join([head, *lines])

    def pack(self) -> Callable[..., Any]:
        """What gives the outputs the layout in which the function returned them."""
        layout = self.trace.layout
        if layout is None:
            return lambda output: output
        if layout[0] in (tuple, list) and not any(layout[1:]):
            return (lambda *outputs: outputs) if layout[0] is tuple else lambda *outputs: [*outputs]
        return lambda *outputs: rebuild(layout, iter(outputs))


def _equal_lengths(nodes: list[Node]) -> Callable[[str], str]:
    """One name for all the lengths that meet entry by entry, so that they share a loop."""
    parent: dict[str, str] = {}

    def root(length: str) -> str:
        return root(parent[length]) if length in parent else length

    for node in nodes:
        if node.op not in ("take", "concat", "from"):
            roots = sorted(
                {root(a.length) for a in node.args if a.length}, key=lambda n: (len(n), n)
            )
            parent |= dict.fromkeys(roots[1:], roots[0]) if roots else {}
    return root
