"""A slow, obvious back end for the Sky kernel: it shares no loop with the real one."""

import itertools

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

    def scale(self, factors, sky):
        sky *= factors
        return sky

    def add_times_position(self, modes, axis, out):
        whole, reach = np.hstack([modes[::-1, :0:-1].conj(), modes]), len(SAWTOOTH)
        padded = np.pad(whole, reach)
        for harmonic, tap in enumerate(SAWTOOTH, 1):
            difference = np.roll(padded, harmonic, 1 - axis) - np.roll(padded, -harmonic, 1 - axis)
            out += tap / 2j * difference[reach:-reach, reach + modes.shape[1] - 1 : -reach]

    def _common(self, factors, modes):
        highest = min(factors.shape[2], modes.shape[2]) - 1
        band = np.arange(-highest, highest + 1), slice(highest + 1)
        return inner_band(factors, highest), inner_band(modes, highest), band

    def to_grid(self, size, products):
        half = np.zeros((size, size // 2 + 1), complex)
        for factors, skies, band in itertools.starmap(self._common, products):
            half[band] += (factors * skies).sum(0)
        return np.fft.irfft2(half, norm="forward")

    def add_from_grid(self, grid, products):
        for factors, sums, band in itertools.starmap(self._common, products):
            sums += factors.conj() * np.fft.rfft2(grid)[band]

    image = to_grid

    def weights(self, image):
        return image

    def add_weighted(self, factors, weights, sky, out):
        grid = self.to_grid(len(weights), [(factors[None], sky[None])])
        self.add_from_grid(weights * grid, [(factors[None], out[None])])

    def weighted_squares(self, factors, weights, sky):
        squares = (weights * self.to_grid(len(weights), [(factors[None], sky[None])])) ** 2
        return squares.sum(), squares.max()

    def place(self, xy, period, size):
        distance = (xy[:, :, None] / period * size - np.arange(size)) % size - size / 2
        return gridding.kernel(distance) * (np.abs(distance) < gridding.WIDTH / 2)

    def sample(self, grid, places):
        return ((places[1] @ grid) * places[0]).sum(1)

    def spread(self, size, pixels):
        return sum(places[1].T @ (places[0] * values[:, None]) for places, values in pixels)

    def resample(self, grid, places, weights=None):
        return self.spread(len(grid), [(places, self.sample(grid, places) * (1 if weights is None else weights))])
