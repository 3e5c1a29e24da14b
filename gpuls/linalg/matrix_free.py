"""Solving the system of `kkt` by products alone, through its normal equations."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, cut, diagonal_of
from gpuls.linalg.krylov import conjugate_gradient, lsmr
from gpuls.linalg.sketch import SLOW, Sketch, sketch, woodbury
from gpuls.maps.base import LinearMap
from gpuls.maps.dense import Dense
from gpuls.progress import Monitor
from gpuls.typing import Array, Product

FEW_ROWS = 100  # Up to this many constraints go into the preconditioner exactly.
MAX_FORMED = 2000  # No normal matrix of a greater order is ever formed.

# The residual must fall to this share, however loose the accuracy that is asked for.
WORST_REDUCTION = 0.3

PATIENCE = 10  # A solve may take this many steps for each that exact arithmetic would need,
MAX_STEPS = 5000  # and this many in all.
ROUGH_FROM = 1 << 22  # A matrix of this many entries is multiplied in float32,
ROUGH_REDUCTION = 1e-4  # if the solve needs no greater reduction than this.
DAMPING = 100  # A formed matrix gets this many eps of its diagonal added.


class MatrixFree(Engine):
    """CG, or LSMR on the least-squares form, for (Q + diag(a) + B' diag(w) B) v = rhs.

    B is C for the primal equations, or C' for the dual ones. The preconditioner is the diagonal.
    Constraint rows have a huge w that would swamp it, so a few of them are handled exactly, by
    the Woodbury identity. If CG is slow, a sketch of the least-squares rows joins them; and if it
    takes more products than forming a small matrix would, the matrix is formed.
    """

    is_direct = False

    def __init__(self, name: str, is_dual: bool, constant: int, monitor: Monitor) -> None:
        self.name = name
        self.is_dual = is_dual
        self.constant = constant
        self.monitor = monitor
        self._precondition: Product
        self._rows: Array | None = None
        self._sketch: Sketch | None = None
        self._may_sketch = not is_dual and constant > 0
        self._steps = self._most_steps = 0
        self._rough: LinearMap | None = None

    def factor(self, K: Kkt) -> None:
        self.K = K
        m, n = K.C.shape
        exact_steps = min(m + 1, n) if K.Q is None else n
        self.limit = min(PATIENCE * (5 + exact_steps), MAX_STEPS)

        # Either system is  diag(a) + B' diag(w) B.
        self.B = K.C.T if self.is_dual else K.C
        self.a = K.e if self.is_dual else K.h
        self.w = 1 / (K.h if self.is_dual else K.e)
        order = self.B.shape[1]
        if order <= MAX_FORMED and self._most_steps > order + 10 and self._form():
            return
        if self._may_sketch and self._most_steps > SLOW:
            backend = K.C.backend
            p = self.constant
            A = K.C.take_rows(backend.arange(p)).scaled(backend.xp.sqrt(self.w[:p]), None)
            self._sketch = sketch(A, self.monitor)
            self._may_sketch = False
        self._precondition = self._approximate()

    def _form(self) -> bool:
        """Precondition with the factor of the matrix itself, if it has one."""
        backend = self.B.backend
        Q = self.K.Q
        M = self.B.gram(self.w) if Q is None else self.B.gram(self.w) + Q.dense()
        damping = DAMPING * backend.eps * backend.xp.linalg.diagonal(M)
        factor = backend.cholesky(backend.add_diagonal(M, self.a + damping))
        self.monitor.tally.factorizations += 1
        self._precondition = factor.solve
        return bool(backend.read(factor.ok)[0])

    def _approximate(self) -> Product:
        """A preconditioner: a diagonal, with the sketch and a few constraints as low-rank terms."""
        K = self.K
        backend = self.B.backend
        xp = backend.xp
        p = self.constant
        if self.is_dual:
            self.diagonal = K.e + K.C.weighted_row_squares(self.w)
            return lambda r: r / self.diagonal
        m = K.C.shape[0]
        spread = self.w  # These are the weights of the rows that only the diagonal stands for.
        low_rank = []
        self.diagonal = K.h if K.Q is None else K.h + diagonal_of(K.Q)
        if self._sketch is not None:
            V, rest = self._sketch
            spread = xp.where(backend.arange(m) < p, 0.0, spread)
            self.diagonal = self.diagonal + rest
            low_rank.append((V, backend.full(V.shape[1], 1.0)))
        if self.name == "cg" and 0 < m - p <= FEW_ROWS:
            if self._rows is None:
                self._rows = K.C.take_rows(p + backend.arange(m - p)).T.dense()
            spread = xp.where(backend.arange(m) < p, spread, 0.0)
            low_rank.append((self._rows, K.e[p:]))
        self.diagonal = self.diagonal + K.C.weighted_squares(spread)
        if not low_rank:
            return lambda r: r / self.diagonal
        V, e = (a[0] if len(a) == 1 else xp.concat(a, axis=-1) for a in zip(*low_rank, strict=True))
        return woodbury(backend, self.diagonal, V, e)

    def _normal(self, v: Array) -> Array:
        self._steps += 1
        Qv = None if self.K.Q is None else self.K.Q.forward(v)
        return _total(self.B.backend, self.a, v, self.B.adjoint(self.w * self.B.forward(v)), Qv)

    def _rough_normal(self, v: Array) -> Array:
        """The same in float32, which for a large matrix takes a third of the time, or less."""
        backend = self.B.backend
        B = self.B
        self._steps += 1
        assert isinstance(B, Dense)
        if self._rough is None:
            self._rough = B.scaled(backend.xp.sqrt(self.w), None).in_single()
        size = backend.norm(v)
        image = self._rough.normal(backend.xp.astype(v / size, backend.single(v)))
        return _total(backend, self.a, v, size * backend.widen(image), None)

    def _may_be_rough(self, r: Array, tol: Array) -> bool:
        """For a fit alone, while quick convergence shows that rounding is not amplified."""
        B = self.B
        is_fit = self.constant == self.B.shape[0] and self.K.Q is None and not self.is_dual
        is_large = isinstance(B, Dense) and B.entries >= ROUGH_FROM
        is_quick = is_fit and is_large and self._most_steps <= SLOW
        return is_quick and B.backend.read(tol / B.backend.norm(r))[0] >= ROUGH_REDUCTION

    def _lsmr(self, B: LinearMap, r: Array, reduction: Array) -> Array:
        """The normal equations are those of |[w^1/2 B; a^1/2] v - [0; r / a^1/2]|."""
        backend = B.backend
        xp = backend.xp
        rows = B.shape[0]
        root_w = xp.sqrt(self.w)
        root_a = xp.sqrt(self.a)
        scale = 1 / xp.sqrt(self.diagonal)

        def forward(v: Array) -> Array:
            scaled = scale * v
            return _stacked(backend, root_a, scaled, root_w, B.forward(scaled))

        def adjoint(u: Array) -> Array:
            top, bottom = cut(u, r.shape[0])
            return _scaled_sum(backend, scale, root_a, top, B.adjoint(root_w * bottom))

        b = xp.concat([r / root_a, backend.zeros(rows)])
        return scale * lsmr(backend, forward, adjoint, b, reduction, self.limit, self.monitor)

    def solve(self, f: Array, g: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        B = self.B
        w = self.w
        backend = B.backend
        xp = backend.xp
        own = -g if self.is_dual else f
        other = f if self.is_dual else g
        tol = accuracy.primal if self.is_dual else accuracy.dual
        r = own + B.adjoint(w * other)
        tol = xp.minimum(tol, WORST_REDUCTION * backend.norm(r))
        if self.name == "cg":
            self._steps = 0
            normal = self._rough_normal if self._may_be_rough(r, tol) else self._normal
            v = conjugate_gradient(
                backend, normal, r, self._precondition, tol, self.limit, self.monitor
            )
            self._most_steps = max(self._most_steps, self._steps)
        else:
            v = self._lsmr(B, r, backend.ratio(tol, backend.norm(r)))
        u = w * (B.forward(v) - other)
        return (-u, v) if self.is_dual else (v, u)


@fused
def _total(xp: Vocabulary, a: Array, v: Array, BtWBv: Array, Qv: Array | None) -> Array:
    return a * v + BtWBv if Qv is None else a * v + BtWBv + Qv


@fused
def _stacked(xp: Vocabulary, root_a: Array, v: Array, root_w: Array, Bv: Array) -> Array:
    return xp.concat([root_a * v, root_w * Bv])


@fused
def _scaled_sum(xp: Vocabulary, scale: Array, root_a: Array, top: Array, Btu: Array) -> Array:
    return scale * (root_a * top + Btu)
