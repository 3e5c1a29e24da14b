"""Newton's equations for the central path, reduced to a quasi-definite system."""

from __future__ import annotations

from typing import NamedTuple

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


class Springs(NamedTuple):
    """The barrier terms of the variables that an l1 penalty has split as x = u - v."""

    h_u: Array
    h_v: Array
    index: Array
    """Which variables are split."""
    places: Array
    """For each variable, its place in `index`, or one past the end."""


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
        form = self.form
        program = form.program
        self.v = v
        h, e = _barrier(form.backend, v.s, v.z, program.e, form.places)
        Q, q = program.hessian(form.fold(v.w))
        self.system.factor(self._matrix(Kkt(Q, q, program.C, e), h))

    def _matrix(self, K: Kkt, h: Array) -> Kkt:
        form = self.form
        kinks = form.kinks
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
        backend = self.form.backend
        kinks = self.form.kinks
        if kinks is None:
            return *self.system.solve(f, g, accuracy), None
        springs = Springs(self._h_u, self._h_v, kinks.index, self.form.kink_places)
        dx, dy = self.system.solve(_on_x(backend, f, springs), g, accuracy)
        return _on_w(backend, dx, f, springs), dy, None

    def direction(self, r: Residuals, target: Array, accuracy: Accuracy) -> PrimalDual:
        """The step that removes the residuals r and changes the products s z by `target`."""
        form = self.form
        s = self.v.s
        z = self.v.z
        f, g, t = _sides(form.backend, self.folds, r, target, s, z, form.places)
        dw, dy, dz = self._solve(f, g, t, accuracy)
        dy, dz_rows = cut(dy, form.equalities)
        ds, dz = _pair_steps(form.backend, dw, dz, dz_rows, target, s, z, r.bounds, form.places)
        return PrimalDual(dw, dy, ds, dz)


@fused
def _barrier(xp: Vocabulary, s: Array, z: Array, e: Array, P: Pairs) -> tuple[Array, Array]:
    """The diagonals of the two blocks: Z/S from the bounds, and S/Z from the inequality rows."""
    return xp.take(z / s, P.lower) + xp.take(z / s, P.upper), e + xp.take(s / z, P.row)


@fused
def _sides(
    xp: Vocabulary, folds: bool, r: Residuals, target: Array, s: Array, z: Array, P: Pairs
) -> tuple[Array, Array, Array]:
    """The right-hand sides f, g and t of `Newton._solve`."""
    t = xp.cut(target / z, r.bounds)[0] - r.bounds
    f = P.spread(xp, xp.cut(z / s, r.bounds)[0] * t) - r.dual if folds else -r.dual
    g = -r.rows - xp.take(target / z, P.row)
    return f, g, t


@fused
def _pair_steps(
    xp: Vocabulary,
    dw: Array,
    dz_bounds: Array | None,
    dz_rows: Array,
    target: Array,
    s: Array,
    z: Array,
    r_bounds: Array,
    P: Pairs,
) -> tuple[Array, Array]:
    """ds and dz. In each pair, the step that is not known follows from z ds + s dz = target."""
    target_bounds, target_rows = xp.cut(target, r_bounds)
    s_bounds, s_rows = xp.cut(s, r_bounds)
    z_bounds, z_rows = xp.cut(z, r_bounds)
    ds_bounds = P.pick(xp, dw) + r_bounds
    if dz_bounds is None:
        dz_bounds = (target_bounds - z_bounds * ds_bounds) / s_bounds
    ds_rows = (target_rows - s_rows * dz_rows) / z_rows
    return xp.concat([ds_bounds, ds_rows]), xp.concat([dz_bounds, dz_rows])


@fused
def _in_series(xp: Vocabulary, h_u: Array, h_v: Array) -> Array:
    return 1 / (1 / h_u + 1 / h_v)


@fused
def _on_x(xp: Vocabulary, f: Array, springs: Springs) -> Array:
    """The right-hand side for x, from those for u and v."""
    h_u, h_v, index, places = springs
    f, f_v = xp.cut(f, places)
    kinked = (h_v * xp.take(f, index) - h_u * f_v) / (h_u + h_v)
    return xp.where(places < xp.size(index), xp.take(kinked, places), f)


@fused
def _on_w(xp: Vocabulary, dx: Array, f: Array, springs: Springs) -> Array:
    """The steps of u and v, from that of x."""
    h_u, h_v, index, places = springs
    shared = xp.take(f, index) + xp.cut(f, dx)[1]
    along = xp.take(dx, index)
    du = (shared + h_v * along) / (h_u + h_v)
    dv = (shared - h_u * along) / (h_u + h_v)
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
        form = self.form
        xp = form.backend.xp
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
    program = form.program
    C = program.C
    m, n = C.shape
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
