"""The real CuPy and nvmath-python on two pretend GPUs, executing on the host.

CuPy's Cython modules reach CUDA through the function tables of its `runtime` and `driver` modules,
which are pointed at Python here. g++ builds the kernels, CuPy's own and ours. SciPy stands behind
the raw-pointer calls of NVIDIA's libraries. This uses private names, so the Makefile pins both
packages. It affects only the process that calls `install`, which must come before `import cupy`.
"""

import functools
import os


@functools.cache
def install():
    from tests.rig import driver, runtime, streams

    os.environ["CUPY_PYLOPS"] = "0"  # or PyLops would compile kernels of its own
    driver.install()
    runtime.install()

    from tests.rig import algorithms, cudss, dense, fft, kernels, sparse

    for part in (kernels, dense, sparse, fft, algorithms, cudss):
        part.install()
    streams.watch_the_pool()
