"""The optimality conditions of one call, in float64, with a row for each problem."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gpuls
from gpuls.operators import as_operator
from gpuls.operators.base import is_operator
from gpuls.operators.stacks import is_operator_list
from gpuls.torch.products import Matrix, dense, shape_of, times

ACTIVE = 1e-7  # A slack under this share of its row's terms is zero.
# A slack is also zero if it is under this share of what releasing its multiplier would move.
PRESSED = 1e-4
FORMED_ENTRIES = 1 << 22  # An operator of up to this many entries is solved with as its matrix.
PROBES = 8  # The diagonal of a larger one's Hessian is estimated from this many probes.


class Conditions:
    def __init__(self, given: dict[str, Any], result: gpuls.Result, like: Tensor) -> None:
        self.given = given
        self.device = like.device
        self.rounding = float(torch.finfo(like.dtype).eps)
        self.matrices = {name: self._matrix(given.get(name)) for name in ("A", "Q", "A_eq", "A_ub")}
        self.is_stack = any(
            isinstance(M, list) or getattr(M, "ndim", 0) == 3 for M in self.matrices.values()
        )
        self.A = self.matrices["A"]
        self.Q = self.matrices["Q"]
        self.x = self._rows(result.x)
        self.z = self._rows(result.z)
        self.multipliers = {"eq": self._rows(result.y_eq), "ub": self._rows(result.y_ub)}
        self.l2 = self._argument("l2", 0.0)
        if self.A is not None:
            self.d, self.sample_weight = self._samples(shape_of(self.A)[0])

    def _tensor(self, a: Any) -> Tensor:
        a = torch.as_tensor(a, dtype=torch.float64, device=self.device)
        return a.to_dense() if a.layout != torch.strided else a

    def _rows(self, a: Any) -> Tensor:
        a = self._tensor(a)
        return a.reshape(1, -1) if a.ndim < 2 else a if self.is_stack else a.T

    def _argument(self, name: str, default: float) -> Tensor:
        return self._rows(default if self.given.get(name) is None else self.given[name])

    def _matrix(self, M: Any) -> Matrix | None:
        if M is None:
            return None
        if is_operator_list(M):
            return [as_operator(member) for member in M]
        if is_operator(M) or hasattr(M, "tocsr"):
            operator = as_operator(M)
            is_small = operator.shape[0] * operator.shape[1] <= FORMED_ENTRIES
            return (
                dense(operator, self._tensor(0.0))
                if is_small and operator.shape[1] < 2048
                else operator
            )
        return torch.atleast_2d(self._tensor(M))

    def _samples(self, p: int) -> tuple[Tensor, Tensor]:
        """d, with zeros for what is missing, and its weights."""

        def as_rows(a: Any) -> Tensor:
            a = self._tensor(a)
            if a.numel() in (1, p):
                return a.reshape(1, -1)
            return a.reshape(-1, p) if self.is_stack else a.reshape(p, -1).T

        d = self.given["d"]
        weights = self.given.get("sample_weight")
        weights = as_rows(1.0 if weights is None else weights)
        if isinstance(d, np.ma.MaskedArray):
            weights = weights * as_rows(~np.ma.getmaskarray(d))
            d = d.data
        return torch.nan_to_num(as_rows(d), 0.0, 0.0, 0.0), weights

    def hessian_times(self, v: Tensor) -> Tensor:
        if self.A is None:
            assert self.Q is not None
            return (times(self.Q, v) + times(self.Q, v, transposed=True)) / 2
        return times(self.A, self.sample_weight * times(self.A, v), transposed=True) + self.l2 * v

    @functools.cached_property
    @torch.no_grad()
    def curvatures(self) -> Tensor:
        """The Hessian's diagonal; for an operator, an estimate that is true to each one's units."""
        if isinstance(self.Q, Tensor):
            return self.Q.diagonal(dim1=-2, dim2=-1) + torch.zeros_like(self.x)
        if self.A is None:
            return torch.ones_like(self.x)
        weights = self.sample_weight.expand(len(self.x), shape_of(self.A)[0])
        if isinstance(self.A, Tensor):
            return times(self.A**2, weights, transposed=True) + self.l2
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(PROBES, weights.shape[1], generator=generator).to(weights)
        images = (times(self.A, weights.sqrt() * probe, transposed=True) for probe in probes)
        return sum(image**2 for image in images) / PROBES + self.l2

    def stationarity(self) -> tuple[Tensor, Tensor, Tensor]:
        """The objective's gradient, which variables are held, and where."""
        x = self.x
        slope = self._argument("c", 0.0) + self.l2 * x
        if self.A is None:
            slope = slope + self.hessian_times(x)
        else:
            slope = slope + times(
                self.A, self.sample_weight * (times(self.A, x) - self.d), transposed=True
            )
        is_held = torch.zeros_like(x, dtype=torch.bool)
        place = torch.zeros_like(x)
        if "lam" in self.given:
            level = self._tensor(self.given["lam"]).reshape(-1, 1) * self._argument("weights", 1.0)
            slope = slope + level * x.sign()
            is_held = (x == 0) & (level > 0)

        # A variable that is at a kink or at both its bounds follows the one that it presses on.
        for name, press in (("lb", self.z), ("ub", -self.z)):
            if self.given.get(name) is not None:
                bound = self._rows(self.given[name])
                room = (x - bound).abs()
                is_pressed = (
                    (press > 0) & (room * self.curvatures < PRESSED * press) & (self.curvatures > 0)
                )
                is_on = (room <= self.rounding * x.abs()) | is_pressed
                place = torch.where(is_on & (~is_held | (press > 0)), bound, place)
                is_held = is_held | is_on
        return slope, is_held, place

    def constraints(self) -> tuple[Tensor, Tensor, Tensor | float]:
        """C, C x - b and C'y, with the rows that do not bind made zero."""
        x = self.x
        k, n = x.shape
        blocks = [x.new_zeros(k, 0, n)]
        misses = [x.new_zeros(k, 0)]
        pull: Tensor | float = 0.0
        for kind, y in self.multipliers.items():
            if (given := self.matrices[f"A_{kind}"]) is None:
                continue
            C = dense(given, x)
            b = self._rows(self.given[f"b_{kind}"])
            miss = times(C, x) - b
            binds = torch.ones_like(y, dtype=torch.bool)
            if kind == "ub":
                binds = self._binds(C.detach(), b.detach(), -miss.detach(), y)
            blocks.append(C.detach() * binds[..., None])
            misses.append(torch.where(binds, miss, 0.0))
            pull = pull + times(C, y * binds, transposed=True)
        return torch.cat(blocks, 1), torch.cat(misses, 1), pull

    def _binds(self, C: Tensor, b: Tensor, slack: Tensor, y: Tensor) -> Tensor:
        terms = times(C.abs(), self.x.abs()) + b.abs()
        is_met = slack <= max(ACTIVE, 8 * self.rounding) * terms
        # A row such as -x <= 0 has no terms to measure its slack against.
        compliance = times(C**2, torch.where(self.curvatures > 0, 1 / self.curvatures, 0.0))
        return (y > 0) & b.isfinite() & (is_met | (slack <= PRESSED * y * compliance))
