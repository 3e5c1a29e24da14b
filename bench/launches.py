"""What a launch costs the host, with every launch made to return at once.

It needs the rig and no GPU:  make .venv-cuda/ready && .venv-cuda/bin/python -m bench.launches
"""

import os
import sys
import time

from tests import rig
from tests.rig import driver, machine, streams

MOST = 2  # times the host's time for CuPy's own a + a
CALLS = 2000


def stub_the_gpu():
    """The rig's own Python would be most of the time, so all of it goes but one empty call."""
    driver.launch = lambda *_: None
    streams.watch_the_pool = lambda: None
    streams.FUNCTIONS["graphLaunch"] = lambda *_: None
    rig.install()

    # These import CuPy, which must come after the rig.
    import cupy

    from tests.rig import fft, kernels

    cupy.RawModule = kernels.CheckedModule.real
    fft.Plan.fft = lambda *_: None
    machine.launch = lambda _: None


def microseconds(call):
    """The least of a few runs, for one call."""
    times = []
    for _ in range(7):
        start = time.perf_counter()
        for _ in range(CALLS):
            call()
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / CALLS


def steady_iterations():
    """For each method: a function that takes five iterations, and the kernels that those are."""
    import numpy as np

    from gpuls.backends.loops import Step
    from gpuls.backends.placement import HOST, cuda_backend
    from gpuls.backends.state import Penalty
    from gpuls.certificates.statement import Point, Statement, unbounded
    from gpuls.certificates.transform import Transform
    from gpuls.certificates.transform_gap import TransformProof
    from gpuls.maps.diagonal import Identity
    from gpuls.methods.lasso import first_order
    from gpuls.methods.transform.primal_dual import PrimalDual
    from gpuls.operators import DCT, Gradient

    backend = cuda_backend(None)
    n = 4096
    one = backend.full((1, 1), 1.0)
    penalty = Penalty(one[0], one, one, *unbounded(backend))

    A = DCT(n, np.arange(n // 4))._bind(backend, HOST)
    problem = Statement.of(A, backend.zeros((1, n // 4)), penalty)
    method = first_order.MessagePassing
    state = first_order.start(method, problem, problem.point(backend.zeros((1, n))))
    step = Step(lambda state: method.iterate(problem, state, 5, one), A.tally, 1, True)
    loop = backend.loop(step)
    yield "DCT lasso", lambda: loop.run(1, state), 31

    D = Transform(Gradient((64, 64))._bind(backend, HOST), isotropic=True)
    tv = Statement.of(Identity(backend, n), backend.zeros((1, n)), penalty, transform=D)
    denoising = PrimalDual(TransformProof(tv), Point(None), 0, 1e-4)
    yield "TV denoising", lambda: denoising.advance(5), 10


def main():
    stub_the_gpu()
    import cupy

    a = cupy.zeros(4096)
    unit = microseconds(lambda: a + a)
    print(f"a + a takes {unit:.1f} µs.\n\n| loop | graphs | µs a kernel | over a + a | |")
    print("|---" * 5 + "|")
    is_met = True
    for switch, state in (("1", "on"), ("0", "off")):
        os.environ["GPULS_CUDA_GRAPHS"] = switch
        for name, iterate, count in steady_iterations():
            each = microseconds(iterate) / count
            mark = "" if state == "off" else "met" if each <= MOST * unit else "MISSED"
            is_met &= mark != "MISSED"
            print(f"| {name} | {state} | {each:.1f} | {each / unit:.1f} | {mark} |")
    return not is_met


if __name__ == "__main__":
    sys.exit(main())
