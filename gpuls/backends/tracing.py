"""What a fused function computes, as a graph of operations on real numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpuls.backends.fusion import Vocabulary
from gpuls.backends.records import flatten

# An array has one of these layouts: (), (n,), (k, n) or (k, 1).
SCALAR, VECTOR, BATCH, EACH = range(4)

REDUCTIONS = ("sum", "largest")


class Kind(NamedTuple):
    """What a kernel depends on in an array argument."""

    code: str
    """NumPy's letter for its type."""
    layout: int

    @property
    def is_complex(self) -> bool:
        return self.code in "FD"


def kind_of(value: Any) -> Any:
    """The fields of a Kind for an array, the type of a number, and else the constant itself."""
    ndim = getattr(value, "ndim", None)
    if ndim is None:
        return type(value) if type(value) in (int, float) else value
    return value.dtype.char, EACH if ndim == 2 and value.shape[1] == 1 else ndim


def _operator(name: str, is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    def apply(a: Node, b: Any) -> Any:
        if isinstance(b, Pair):
            return NotImplemented
        return Node(name, b, a) if is_reflected else Node(name, a, b)

    return apply


class Node:
    """A real or boolean value. `length` is the expression for a vector's, and None for a scalar."""

    def __init__(self, op: str, *args: Any, text: str = "", length: str | None = None) -> None:
        self.op = op
        self.text = text
        self.args: list[Node] = [a if isinstance(a, Node) else _constant(a) for a in args]
        lengths = [a.length for a in self.args if a.length and op not in REDUCTIONS]
        self.length: str | None = length or next(iter(lengths), None)
        self.stage: int = max((a.stage for a in self.args), default=0) + (op in REDUCTIONS)
        """How many rounds of sums must end before it is known."""

    __add__ = _operator("+")
    __radd__ = _operator("+", True)
    __sub__ = _operator("-")
    __rsub__ = _operator("-", True)
    __mul__ = _operator("*")
    __rmul__ = _operator("*", True)
    __truediv__ = _operator("/")
    __rtruediv__ = _operator("/", True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __eq__, __ne__, __and__, __or__ = map(_operator, ("==", "!=", "&", "|"))
    __hash__ = object.__hash__

    def __neg__(self) -> Node:
        return Node("negative", self)

    def __invert__(self) -> Node:
        return Node("not", self)

    def __pow__(self, exponent: int) -> Node:
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on a value: use where")


def _constant(value: float) -> Node:
    return Node("name", text=repr(float(value)).replace("inf", "INF"))


class Pair:
    """A complex value."""

    def __init__(self, re: Any, im: Any) -> None:
        self.re = re
        self.im = im

    def __add__(self, b: Any) -> Pair:
        return Pair(self.re + _pair(b).re, self.im + _pair(b).im)

    def __sub__(self, b: Any) -> Pair:
        return Pair(self.re - _pair(b).re, self.im - _pair(b).im)

    def __rsub__(self, a: Any) -> Pair:
        return Pair(a - self.re, -self.im)

    def __mul__(self, b: Any) -> Pair:
        if not isinstance(b, Pair):
            return Pair(self.re * b, self.im * b)
        return Pair(self.re * b.re - self.im * b.im, self.re * b.im + self.im * b.re)

    def __truediv__(self, b: Node | float) -> Pair:
        return self * (1.0 / b)

    def __neg__(self) -> Pair:
        return Pair(-self.re, -self.im)

    __radd__ = __add__
    __rmul__ = __mul__


def _pair(a: Any) -> Pair:
    return a if isinstance(a, Pair) else Pair(a, 0.0)


def parts_of(a: Any) -> list[Node]:
    return [a.re, a.im] if isinstance(a, Pair) else [a]


def _partwise(function: Callable[..., Node], *values: Any) -> Any:
    if not any(isinstance(a, Pair) for a in values):
        return function(*values)
    pairs = [_pair(a) for a in values]
    return Pair(function(*(a.re for a in pairs)), function(*(a.im for a in pairs)))


class Tracer(Vocabulary):
    """`Portable`, on nodes."""

    def __getattr__(self, name: str) -> Any:
        if name not in ("sqrt", "maximum", "minimum", "isfinite", "as_real"):
            return super().__getattr__(name)
        return lambda *args: Node(name, *args)

    def abs(self, a: Any) -> Node:
        return self.sqrt(self.inner(a, a)) if isinstance(a, Pair) else Node("abs", a)

    def where(self, condition: Node, a: Any, b: Any) -> Any:
        return _partwise(lambda a, b: Node("where", condition, a, b), a, b)

    def real(self, a: Any) -> Node:
        return _pair(a).re

    def conj(self, a: Any) -> Any:
        return Pair(a.re, -a.im) if isinstance(a, Pair) else a

    def inner(self, a: Any, b: Any) -> Node:
        products = [p * q for p, q in zip(parts_of(a), parts_of(b), strict=False)]
        return sum(products[1:], products[0])

    def single(self, a: Any) -> Any:
        return _partwise(lambda a: Node("single", a), a)

    def size(self, a: Any) -> Node:
        return Node("name", text=self.real(a).length or "1")

    def sum(self, a: Any) -> Any:
        return _partwise(lambda a: Node("sum", a) if a.length else a, a)

    def largest(self, a: Node) -> Node:
        return Node("largest", a) if a.length else self.maximum(a, 0.0)

    def concat(self, parts: Sequence[Any]) -> Any:
        def join(a: Node, b: Node) -> Node:
            return Node("concat", a, b, length=f"({a.length} + {b.length})")

        return parts[0] if len(parts) == 1 else _partwise(join, parts[0], self.concat(parts[1:]))

    def cut(self, a: Node, like: Node) -> tuple[Node, Node]:
        rest = f"({a.length} - {like.length})"
        head = Node("from", a, text="0", length=like.length)
        return head, Node("from", a, text=str(like.length), length=rest)

    def take(self, a: Any, index: Node) -> Any:
        def taken(a: Node) -> Node:
            if not a.length:  # The row has only one entry.
                return Node("where", index < 1, a, 0.0)
            return Node("take", a, index, length=index.length)

        return _partwise(taken, a)

    def shifted(self, a: Any, offset: Node) -> Any:
        return _partwise(lambda a: Node("shifted", a, offset) if a.length else 0.0 * a, a)


def _argument(place: int, kind: Any) -> Any:
    if kind in (int, float):
        return Node("name", text=f"a{place}")
    if not isinstance(kind, Kind):
        return kind
    length = f"n{place}" if kind.layout in (VECTOR, BATCH) else None
    spots = ["2 * {}", "2 * {} + 1"] if kind.is_complex else ["{}"]
    op = "load" if kind.code != "f" and kind.code != "F" else "load single"
    loads = [Node(op, text=f"a{place}[<{spot}>]", length=length) for spot in spots]
    return Pair(*loads) if kind.is_complex else loads[0]


class Trace:
    """A fused function's outputs, for arguments of these kinds."""

    def __init__(self, function: Callable[..., Any], kinds: Sequence[Any]) -> None:
        self.name = function.__name__.strip("_")
        self.kinds = [Kind(*kind) if isinstance(kind, tuple) else kind for kind in kinds]
        self.arrays = {i: kind for i, kind in enumerate(self.kinds) if isinstance(kind, Kind)}
        self.numbers = {i: kind for i, kind in enumerate(self.kinds) if kind in (int, float)}
        self.batches = [i for i, kind in self.arrays.items() if kind.layout >= BATCH]
        self.outputs: list[Any] = []
        answer = function(Tracer(), *map(_argument, range(len(kinds)), self.kinds))
        self.layout = flatten(answer, self.outputs)

    def nodes(self) -> list[Node]:
        """Each once, after its arguments."""
        found: dict[int, Node] = {}

        def visit(node: Node) -> None:
            if id(node) not in found:
                for a in node.args:
                    visit(a)
                found[id(node)] = node

        for output in self.outputs:
            for part in parts_of(output):
                visit(part)
        return list(found.values())
