"""cuFFT's plans. Like them, an inverse real transform destroys its input."""

import math
import weakref

import cupy
import numpy as np
import scipy.fft
from cupy.cuda import cufft

from tests.rig import machine, streams
from tests.rig.library import view

OUTPUTS = {
    cufft.CUFFT_R2C: "c8", cufft.CUFFT_D2Z: "c16", cufft.CUFFT_C2R: "f4", cufft.CUFFT_Z2D: "f8",
    cufft.CUFFT_C2C: "c8", cufft.CUFFT_Z2Z: "c16",
}  # fmt: skip


class Plan:
    gpus = None

    def __init__(self, shape, fft_type, batch, order="C"):
        streams.forbid_in_capture()
        machine.counts.plans += 1
        self.shape, self.fft_type, self.batch, self.order = shape, fft_type, batch, order
        self._dtype = np.dtype(OUTPUTS[fft_type])
        self.work_area = cupy.cuda.alloc(math.prod(shape) * batch * self._dtype.itemsize)

    def get_output_array(self, a, order="C"):
        last = self.shape[-1] // 2 + 1 if a.dtype.kind == "f" else self.shape[-1]
        shape = a.shape if a.dtype == self._dtype else (*a.shape[:-1], last)
        return cupy.empty(shape, self._dtype, order)

    def fft(self, a, out, direction):
        assert a.data.ptr % (2 * a.real.itemsize) == 0, "CUFFT_INVALID_VALUE: not aligned"
        x = view(a)
        y = view(out)
        plan = weakref.ref(self)

        def work():
            assert plan() is not None, "a graph names a cuFFT plan that was destroyed"
            plan().transform(x, y, direction)

        addresses = [a.data.ptr, out.data.ptr, self.work_area.ptr]
        streams.enqueue(cupy.cuda.get_current_stream().ptr, "fft", work, addresses)

    def transform(self, x, y, direction):
        axes = tuple(range(1, len(self.shape) + 1))
        if self.order == "F":
            assert self.batch == 1 or x.dtype == y.dtype
            x, y = np.moveaxis(x.T, -1, 0), np.moveaxis(y.T, -1, 0)
        signals = x.reshape(self.batch, *self.shape[:-1], -1)
        if x.dtype.kind == "f":
            answer = scipy.fft.rfftn(signals, axes=axes)
        elif y.dtype.kind == "f":
            answer = scipy.fft.irfftn(signals, self.shape, axes, norm="forward")
            x[...] = np.nan
        elif direction == cufft.CUFFT_FORWARD:
            answer = scipy.fft.fftn(signals, axes=axes)
        else:
            answer = scipy.fft.ifftn(signals, axes=axes, norm="forward")
        y[...] = answer.reshape(y.shape)


class Plan1d(Plan):
    def __init__(self, size, fft_type, batch, devices=None):
        super().__init__((size,), fft_type, batch)
        self.nx = size


class PlanNd(Plan):
    def __init__(self, shape, *layout):
        super().__init__(shape, *layout[6:9])


def install():
    cufft.Plan1d, cufft.PlanNd = Plan1d, PlanNd
