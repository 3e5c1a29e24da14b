"""Newton's equations for the central path, reduced to a quasi-definite system."""

from __future__ import annotations

from gpuls.backends.fusion import Vocabulary, fused
from gpuls.linalg.engines import cheapest_solver, is_large_and_incoherent, make_engine
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, cut
from gpuls.linalg.matrix_free import FEW_ROWS
from gpuls.linalg.refinement import Regularized
from gpuls.maps.sparse import as_sparse, stack_sparse
from gpuls.methods.ipm.form import Form, Pairs, PrimalDual, Residuals
from gpuls.methods.ipm.scaling import first_guess
from gpuls.progress import Monitor
from gpuls.typing import Array

LINEAR_SOLVERS = ("auto", "ldl", "ldl-bounded", "cholesky", "cg", "lsmr")


class Newton:
    """The reduced form, in which the bounds add Z/S to the Hessian's diagonal."""

    folds = True

    def __init__(self, form: Form, engine: Engine, monitor: Monitor) -> None:
        self.form = form
        self.system = Regularized(engine, form.backend, monitor, self._soft_rows())

    def _soft_rows(self) -> Array:
        """1 for the rows that need no regularization."""
        form = self.form
        return form.backend.as_real(form.backend.arange(form.m) < form.program.fitted)

    def factor(self, v: PrimalDual) -> None:
        form, program = self.form, self.form.program
        h, e = _barrier(form.backend, v.s, v.z, program.e, *form.places)
        self.v, (Q, q) = v, program.hessian(form.fold(v.w))
        self.system.factor(self._matrix(Kkt(Q, q, program.C, e), h))

    def _matrix(self, K: Kkt, h: Array) -> Kkt:
        form, kinks = self.form, self.form.kinks
        if kinks is not None:
            # u and v enter only through x = u - v, so their barrier terms combine like springs.
            h, self._h_v = cut(h, form.n)
            self._h_u = kinks.forward(h)
            h = form.backend.put(h, kinks.index, _in_series(form.backend, self._h_u, self._h_v))
        return Kkt(K.Q, K.h + h, K.C, K.e)

    def _solve(
        self, f: Array, g: Array, t: Array, accuracy: Accuracy
    ) -> tuple[Array, Array, Array | None]:
        """H dw + C'dy - P'dz = f,  C dw - E dy = g,  P dw + (S/Z) dz = t.

        Here the last equation has been folded into f, and dz is left to follow from dw.
        """
        backend, kinks = self.form.backend, self.form.kinks
        if kinks is None:
            return *self.system.solve(f, g, accuracy), None
        springs = self._h_u, self._h_v, kinks.index, self.form.kink_places
        dx, dy = self.system.solve(_on_x(backend, f, *springs), g, accuracy)
        return _on_w(backend, dx, f, *springs), dy, None

    def direction(self, r: Residuals, target: Array, accuracy: Accuracy) -> PrimalDual:
        """The step that removes the residuals r and changes the products s z by `target`."""
        form, backend = self.form, self.form.backend
        shared = target, self.v.s, self.v.z, r.bounds, *form.places
        f, g, t = _sides(backend, self.folds, r.dual, r.rows, *shared)
        dw, dy, dz = self._solve(f, g, t, accuracy)
        dy, dz_rows = cut(dy, form.equalities)
        return PrimalDual(dw, dy, *_pair_steps(backend, dw, dz, dz_rows, *shared))


@fused
def _barrier(xp: Vocabulary, s: Array, z: Array, e: Array, *places: Array) -> tuple[Array, Array]:
    P = Pairs(*places)
    return xp.take(z / s, P.lower) + xp.take(z / s, P.upper), e + xp.take(s / z, P.row)


@fused
def _sides(xp: Vocabulary, folds: bool, *vectors: Array) -> tuple[Array, Array, Array]:
    dual, rows, target, s, z, bounds, *places = vectors
    P, t = Pairs(*places), xp.cut(target / z, bounds)[0] - bounds
    f = P.spread(xp, xp.cut(z / s, bounds)[0] * t) - dual if folds else -dual
    return f, -rows - xp.take(target / z, P.row), t


@fused
def _pair_steps(xp: Vocabulary, *vectors: Array) -> tuple[Array, Array]:
    dw, dz, dz_rows, target, s, z, bounds, *places = vectors
    (t, t_rows), (s, s_rows), (z, z_rows) = (xp.cut(v, bounds) for v in (target, s, z))
    ds = Pairs(*places).pick(xp, dw) + bounds
    dz = (t - z * ds) / s if dz is None else dz
    return xp.concat([ds, (t_rows - s_rows * dz_rows) / z_rows]), xp.concat([dz, dz_rows])


@fused
def _in_series(xp: Vocabulary, h_u: Array, h_v: Array) -> Array:
    return 1 / (1 / h_u + 1 / h_v)


@fused
def _on_x(xp: Vocabulary, f: Array, h_u: Array, h_v: Array, index: Array, places: Array) -> Array:
    f, f_v = xp.cut(f, places)
    kinked = (h_v * xp.take(f, index) - h_u * f_v) / (h_u + h_v)
    return xp.where(places < xp.size(index), xp.take(kinked, places), f)


@fused
def _on_w(xp: Vocabulary, dx: Array, f: Array, *springs: Array) -> Array:
    h_u, h_v, index, places = springs
    shared, along = xp.take(f, index) + xp.cut(f, dx)[1], xp.take(dx, index)
    du, dv = (shared + h_v * along) / (h_u + h_v), (shared - h_u * along) / (h_u + h_v)
    return xp.concat([xp.where(places < xp.size(index), xp.take(du, places), dx), dv])


class BoundedNewton(Newton):
    """Dehghani and Orban's form (3.3): the bounds stay as rows Z^1/2 P, with S on the diagonal.

    Its condition number stays bounded under strict complementarity.
    """

    folds = False

    def __init__(self, form: Form, engine: Engine, monitor: Monitor) -> None:
        super().__init__(form, engine, monitor)
        self._rows = stack_sparse([as_sparse(form.program.C), as_sparse(form.P)])

    def _soft_rows(self) -> Array:
        backend = self.form.backend
        return backend.xp.concat([super()._soft_rows(), backend.full(self.form.bounds, 1.0)])

    def _matrix(self, K: Kkt, h: Array) -> Kkt:
        form, xp = self.form, self.form.backend.xp
        self._root = xp.sqrt(self.v.z[: form.bounds])
        C = self._rows.scaled(xp.concat([xp.ones_like(K.e), self._root]), None)
        return Kkt(K.Q, K.h, C, xp.concat([K.e, self.v.s[: form.bounds]]))

    def _solve(
        self, f: Array, g: Array, t: Array, accuracy: Accuracy
    ) -> tuple[Array, Array, Array]:
        dw, both = self.system.solve(f, self.form.backend.xp.concat([g, self._root * t]), accuracy)
        dy, scaled_dz = cut(both, self.form.m)
        return dw, dy, -self._root * scaled_dz


def newton_for(
    form: Form, name: str, is_dual: bool, start: Array | None, monitor: Monitor
) -> Newton:
    """The Newton solver that `linear_solver` names, or the best one here for "auto"."""
    program, C, (m, n) = form.program, form.program.C, form.program.C.shape
    Q = program.hessian(first_guess(program, start))[0]
    if name.startswith("ldl") and not (C.explicit and (Q is None or Q.explicit)):
        raise ValueError(f"linear_solver={name!r} needs matrices, not operators")
    if name == "lsmr" and Q is not None:
        raise ValueError("linear_solver='lsmr' needs a diagonal Hessian; use 'cg'")
    if is_auto := name == "auto":
        # CG is reliable with a curved objective or few constraints, and else a last resort.
        name = cheapest_solver(Q, C, program.phi is not None or m - program.fitted <= FEW_ROWS)
    if is_auto and name == "cholesky" and program.l1 is not None and m == program.fitted:
        name = "cg" if is_large_and_incoherent(C) else name
    # The dual equations suit an interior solution; a sparse one leaves them ill-conditioned.
    by_rows = Q is None and m < n and (is_dual or (program.phi is not None and m > FEW_ROWS))
    engine = make_engine(name, C, program.fitted, by_rows, monitor)
    if name == "ldl-bounded" and engine.name == "ldl" and form.kinks is None:
        engine.name = name
        return BoundedNewton(form, engine, monitor)
    return Newton(form, engine, monitor)
