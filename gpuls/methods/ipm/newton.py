"""Newton's equations for the central path, reduced to a quasi-definite system."""

from __future__ import annotations

from gpuls.linalg.engines import cheapest_solver, make_engine
from gpuls.linalg.kkt import Accuracy, Engine, Kkt, cut
from gpuls.linalg.matrix_free import FEW_ROWS
from gpuls.linalg.refinement import Regularized
from gpuls.maps.sparse import as_sparse, stack_sparse
from gpuls.methods.ipm.form import Form, PrimalDual, Residuals
from gpuls.methods.ipm.scaling import first_guess
from gpuls.progress import Monitor
from gpuls.typing import Array

LINEAR_SOLVERS = ("auto", "ldl", "ldl-bounded", "cholesky", "cg", "lsmr")


class Newton:
    """The reduced form, in which the bounds add Z/S to the Hessian's diagonal."""

    def __init__(self, form: Form, engine: Engine, monitor: Monitor) -> None:
        self.form = form
        self.system = Regularized(engine, form.backend, monitor, self._soft_rows())

    def _soft_rows(self) -> Array:
        """1 for the rows that need no regularization."""
        form = self.form
        return form.backend.as_real(form.backend.arange(form.m) < form.program.fitted)

    def factor(self, v: PrimalDual) -> None:
        form, program = self.form, self.form.program
        self.v, (self.theta, theta_rows) = v, cut(v.z / v.s, form.bounds)
        Q, q = program.hessian(form.fold(v.w))
        self.system.factor(
            self._matrix(Kkt(Q, q, program.C, program.e + form.on_rows(1 / theta_rows)))
        )

    def _matrix(self, K: Kkt) -> Kkt:
        form, kinks = self.form, self.form.kinks
        h = form.P.weighted_squares(self.theta)
        if kinks is not None:
            # u and v enter only through x = u - v, so their barrier terms combine like springs.
            h, self._h_v = cut(h, form.n)
            self._h_u = kinks.forward(h)
            h = form.backend.put(h, kinks.index, 1 / (1 / self._h_u + 1 / self._h_v))
        return Kkt(K.Q, K.h + h, K.C, K.e)

    def _solve(
        self, f: Array, g: Array, t: Array, accuracy: Accuracy
    ) -> tuple[Array, Array, Array]:
        """H dw + C'dy - P'dz = f,  C dw - E dy = g,  P dw + (S/Z) dz = t."""
        form, kinks, put = self.form, self.form.kinks, self.form.backend.put
        f = f + form.P.adjoint(self.theta * t)
        if kinks is None:
            dw, dy = self.system.solve(f, g, accuracy)
        else:
            (f, f_v), h_u, h_v = cut(f, form.n), self._h_u, self._h_v
            f_u, total = kinks.forward(f), h_u + h_v
            dx, dy = self.system.solve(
                put(f, kinks.index, (h_v * f_u - h_u * f_v) / total), g, accuracy
            )
            shared, along = f_u + f_v, kinks.forward(dx)
            du = put(dx, kinks.index, (shared + h_v * along) / total)
            dw = form.backend.xp.concat([du, (shared - h_u * along) / total])
        return dw, dy, self.theta * (t - form.P.forward(dw))

    def direction(self, r: Residuals, target: Array, accuracy: Accuracy) -> PrimalDual:
        """The step that removes the residuals r and changes the products s z by `target`."""
        form, xp, v = self.form, self.form.backend.xp, self.v
        t_bounds, t_rows = cut(target / v.z, form.bounds)
        dw, dy, dz = self._solve(
            -r.dual, -r.rows - form.on_rows(t_rows), t_bounds - r.bounds, accuracy
        )
        dy, dz_rows = cut(dy, form.equalities)
        ds_rows = t_rows - cut(v.s / v.z, form.bounds)[1] * dz_rows
        return PrimalDual(
            dw, dy, xp.concat([form.P.forward(dw) + r.bounds, ds_rows]), xp.concat([dz, dz_rows])
        )


class BoundedNewton(Newton):
    """Dehghani and Orban's form (3.3): the bounds stay as rows Z^1/2 P, with S on the diagonal.

    Its condition number stays bounded under strict complementarity.
    """

    def __init__(self, form: Form, engine: Engine, monitor: Monitor) -> None:
        super().__init__(form, engine, monitor)
        self._rows = stack_sparse([as_sparse(form.program.C), form.P])

    def _soft_rows(self) -> Array:
        backend = self.form.backend
        return backend.xp.concat([super()._soft_rows(), backend.full(self.form.bounds, 1.0)])

    def _matrix(self, K: Kkt) -> Kkt:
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
    if name == "auto":
        # CG is reliable with a curved objective or few constraints, and else a last resort.
        name = cheapest_solver(Q, C, program.phi is not None or m - program.fitted <= FEW_ROWS)
    # The dual equations suit an interior solution; a sparse one leaves them ill-conditioned.
    by_rows = Q is None and m < n and (is_dual or (program.phi is not None and m > FEW_ROWS))
    engine = make_engine(name, C, program.fitted, by_rows, monitor)
    if name == "ldl-bounded" and engine.name == "ldl" and form.kinks is None:
        engine.name = name
        return BoundedNewton(form, engine, monitor)
    return Newton(form, engine, monitor)
