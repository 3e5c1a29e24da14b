"""cuDSS under the real DirectSolver. It stays failed after a failure, and only `info` says so."""

import contextlib
import importlib
from types import SimpleNamespace

import cupy
import numpy as np
import qdldl
import scipy.sparse

from tests.rig import machine
from tests.rig.library import held, hold, take_over, vector
from tests.rig.machine import counts

INT32 = 10  # cudaDataType


def _create():
    counts.handles += 1
    return hold(None)


def _destroy(handle):
    counts.handles -= 1
    del held[handle]


def _csr(m, n, entries, indptr, ends, indices, data, _, index_kind, kind, symmetry, part, base):
    assert (symmetry.name, part.name, int(kind)) == ("SYMMETRIC", "LOWER", 1)
    index = "i4" if int(index_kind) == INT32 else "i8"
    arrays = vector(data, entries), vector(indices, entries, index), vector(indptr, m + 1, index)
    assert scipy.sparse.triu(scipy.sparse.csr_array(arrays, (m, n)), 1).nnz == 0
    return hold(arrays)


def analyse():
    counts.analyses += 1


def factorize(data, arrays, n):
    try:
        data.ldl = qdldl.Solver(scipy.sparse.csc_matrix(arrays, (n, n), copy=True), upper=True)
    except (RuntimeError, ValueError):
        data.info = 1
    else:
        L, pivots, _ = data.ldl.factors()
        data.lu_nnz, data.inertia = L.nnz + n, ((pivots > 0).sum(), (pivots < 0).sum())


def _execute(handle, phase, config, data, A, x, b):
    machine.launch(f"cudss {phase.name}")
    data, n = held[data], held[b].size
    if phase.name == "FACTORIZATION":
        factorize(data, held[A], n)
    elif phase.name == "SOLVE":
        rhs = vector(held[b].pointer, n).copy()
        vector(held[x].pointer, n)[...] = rhs if data.info else data.ldl.solve(rhs)
    else:
        analyse()


def _get(handle, data, name, pointer, size, written):
    counts.syncs += 1
    value = np.atleast_1d(getattr(held[data], name.name.lower()))
    vector(pointer, value.size, f"i{size // value.size}")[...] = value
    vector(written, 1, "u8")[0] = size


FUNCTIONS = {
    "create": _create,
    "destroy": _destroy,
    "config_create": lambda: hold(None),
    "data_create": lambda _: hold(SimpleNamespace(info=0, npivots=0, inertia=(0, 0), lu_nnz=0)),
    "config_destroy matrix_destroy": held.pop,
    "data_destroy": lambda handle, data: held.pop(data),
    "set_stream set_threading_layer config_set config_get": lambda *_: None,
    "matrix_create_csr": _csr,
    "matrix_create_dn": lambda m, n, lead, x, *_: hold(SimpleNamespace(pointer=x, size=m)),
    "matrix_set_values": lambda dense, pointer: setattr(held[dense], "pointer", pointer),
    "execute": _execute,
    "data_get": _get,
}


def install():
    from nvmath.bindings import cudss
    from nvmath.internal import package_ifc, utils

    solver = importlib.import_module("nvmath.sparse.advanced.direct_solver")
    on_host = {n: f for n, f in vars(cudss).items() if n.startswith("get_")}
    take_over(cudss, [], on_host | FUNCTIONS)

    # nvmath enters devices and streams through cuda.core, which would want a driver.
    class Stream(package_ifc.StreamHolder):
        ctx, ptr, obj = contextlib.nullcontext(), 0, None

        def __init__(self):
            pass

    scopes = SimpleNamespace(
        device_scope=contextlib.nullcontext(),
        launch_scope=lambda *_, **__: contextlib.nullcontext((None, None)),
    )
    solver.ThreadLocalCudaScopes = lambda *_: SimpleNamespace(local=scopes)
    solver.create_stream_resolver_for_stateful_api = lambda **_: lambda stream: Stream()
    solver.set_async_workspace_allocator = lambda *_: None
    utils.device_ctx = cupy.cuda.Device
