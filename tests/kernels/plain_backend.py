"""A slow, obvious back end for the Sky kernel: it shares no loop with the real one."""

import numpy as np

from mpimcom.kernels.sky import gridding
from mpimcom.kernels.sky.modes import inner_band, make_real
from mpimcom.kernels.sky.variation import SAWTOOTH


class PlainBackend:
    dtype = np.dtype(float)
    make_real = staticmethod(make_real)

    def put(self, array):
        return array + np.zeros(array.shape)

    def get(self, array):
        return array

    def zeros(self, shape, name=""):
        return np.zeros(shape, complex)

    def dot(self, a, b):
        products = (a.conj() * b).real
        return 2 * products.sum() - products[:, 0].sum()

    def combine(self, out, keep, factor, other):
        out[:] = keep * out + factor * other

    def add_times_position(self, modes, axis, out):
        whole, reach = np.hstack([modes[::-1, :0:-1].conj(), modes]), len(SAWTOOTH)
        padded = np.pad(whole, reach)
        for harmonic, tap in enumerate(SAWTOOTH, 1):
            difference = np.roll(padded, harmonic, 1 - axis) - np.roll(padded, -harmonic, 1 - axis)
            out += tap / 2j * difference[reach:-reach, reach + modes.shape[1] - 1 : -reach]

    def _band(self, factors):
        highest = factors.shape[2] - 1
        return np.arange(-highest, highest + 1), slice(highest + 1)

    def to_grid(self, size, products):
        half = np.zeros((size, size // 2 + 1), complex)
        for factors, skies in products:
            half[self._band(factors)] += (factors * inner_band(skies, factors.shape[2] - 1)).sum(0)
        return np.fft.irfft2(half, norm="forward")

    def add_from_grid(self, grid, products):
        for factors, sums in products:
            inner_band(sums, factors.shape[2] - 1)[:] += factors.conj() * np.fft.rfft2(grid)[self._band(factors)]

    def place(self, cells, size):
        distance = (cells[:, :, None] - np.arange(size) + size / 2) % size - size / 2
        return gridding._kernel(distance) * (np.abs(distance) < gridding.GHOST)

    def sample(self, grid, places):
        return ((places[1] @ grid) * places[0]).sum(1)

    def spread(self, size, places, values):
        return places[1].T @ (places[0] * values[:, None])

    def resample(self, grid, places, weights=None):
        return self.spread(len(grid), places, self.sample(grid, places) * (1 if weights is None else weights))
