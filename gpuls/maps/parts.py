"""Complex maps and vectors as real ones: the real parts, and then the imaginary parts."""

from __future__ import annotations

from collections.abc import Sequence

from gpuls.backends.generic import Backend
from gpuls.maps.base import LinearMap
from gpuls.maps.composite import Composite
from gpuls.maps.dense import Dense, dense_map
from gpuls.maps.fourier import mirrored
from gpuls.maps.sparse import Sparse, stack_sparse
from gpuls.maps.structure import Basis, NormalForm
from gpuls.typing import Array


def split(backend: Backend, v: Array, axis: int = -1) -> Array:
    xp = backend.xp
    v = backend.as_complex(v)
    return xp.concat([xp.real(v), xp.imag(v)], axis=axis)


def joined(backend: Backend, v: Array) -> Array:
    half = v.shape[-1] // 2
    rest = v[..., half:] if half else v
    return backend.as_complex(v[..., :half]) + 1j * backend.as_complex(rest)


def real_form(A: LinearMap, keeps_phase: bool) -> LinearMap:
    """The map to the parts of A x: from those of x if `keeps_phase`, and else from a real x."""
    backend = A.backend
    xp = backend.xp
    if isinstance(A, Dense):
        M = backend.as_complex(A.matrix)
        M = xp.concat([M, 1j * M], axis=-1) if keeps_phase else M
        return dense_map(backend, split(backend, M, axis=-2)).counted(A.tally)
    if isinstance(A, Sparse):

        def rows(turn: complex) -> Sparse:
            data = turn * backend.as_complex(A.data)
            return stack_sparse([A.with_data(backend.copy(f(data))) for f in (xp.real, xp.imag)])

        whole = stack_sparse([rows(1).T, rows(1j).T]).T if keeps_phase else rows(1)
        return whole.counted(A.tally)
    return RealForm(A, keeps_phase)


class RealForm(Composite):
    takes_complex = False

    def __init__(self, A: LinearMap, keeps_phase: bool) -> None:
        p, n = A.shape
        super().__init__((2 * p, n * (1 + keeps_phase)), [A])
        self.A = A
        self.keeps_phase = keeps_phase
        self.is_complex = False
        self.column_bands = None if keeps_phase else A.column_bands

    def _with_parts(self, parts: Sequence[LinearMap]) -> LinearMap:
        return real_form(parts[0], self.keeps_phase)

    def _up(self, x: Array) -> Array:
        return joined(self.backend, x) if self.keeps_phase else self.backend.as_complex(x)

    def _down(self, x: Array) -> Array:
        backend = self.backend
        return split(backend, x) if self.keeps_phase else backend.contiguous(backend.xp.real(x))

    def _forward(self, x: Array) -> Array:
        return split(self.backend, self.A.forward(self._up(x)))

    def _adjoint(self, y: Array) -> Array:
        return self._down(self.A.adjoint(joined(self.backend, y)))

    def _normal(self, x: Array) -> Array:
        return self._down(self.A.normal(self._up(x)))

    def _normal_form(self, weights: Array) -> NormalForm | None:
        """For a real x, a weight on the rows must be the same for both parts of an entry."""
        xp = self.backend.xp
        p = self.A.shape[0]
        if self.keeps_phase:
            return None
        if weights.shape[1] > 1:
            if not self.backend.read(xp.all(weights[:, :p] == weights[:, p:]))[0]:
                return None
            weights = weights[:, :p]
        form = self.A._normal_form(weights)
        if form is None or form.basis is not Basis.FOURIER:
            return form
        # A real signal has the same energy at opposite frequencies.
        spectra = xp.reshape(form.values, (-1, *form.signal))
        opposite = mirrored(self.backend, spectra, tuple(axis + 1 for axis in form.axes))
        return form._replace(values=xp.reshape((spectra + opposite) / 2, form.values.shape))
