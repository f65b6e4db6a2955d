"""A slow, obvious back end for the Sky kernel: it shares no loop with the real one."""

import itertools

import numpy as np

from mpimcom.kernels.sky import gridding
from mpimcom.kernels.sky.modes import inner_band, make_real
from mpimcom.kernels.sky.variation import SAWTOOTH


class PlainBackend:
    dtype = np.dtype(float)
    make_real = staticmethod(make_real)

    def put(self, pixels):
        return pixels + np.zeros(pixels.shape)

    def get(self, array):
        return array

    get_modes, put_factors = staticmethod(np.copy), put

    def put_modes(self, modes, factors=None, highest=None):
        modes = inner_band(modes, modes.shape[-1] - 1 if highest is None else highest).astype(complex)
        return modes if factors is None else modes * inner_band(factors, modes.shape[-1] - 1)

    def zeros(self, highest, terms=0, name=""):
        return np.zeros((terms,) * bool(terms) + (2 * highest + 1, highest + 1), complex)

    def dot(self, a, b):
        products = (a.conj() * b).real
        return 2 * products.sum() - products[:, 0].sum()

    def combine(self, out, keep, *terms):
        out[:] = keep * out + sum(factor * sky for factor, sky in terms)

    def scaled(self, factors, sky):
        return factors * inner_band(sky, factors.shape[1] - 1)

    def add_scaled(self, factors, sky, out):
        inner_band(out, factors.shape[1] - 1)[...] += self.scaled(factors, sky)

    def add_times_position(self, modes, axis, out):
        whole, reach = np.hstack([modes[::-1, :0:-1].conj(), modes]), len(SAWTOOTH)
        padded = np.pad(whole, reach)
        for harmonic, tap in enumerate(SAWTOOTH, 1):
            difference = np.roll(padded, harmonic, 1 - axis) - np.roll(padded, -harmonic, 1 - axis)
            out += tap / 2j * difference[reach:-reach, reach + modes.shape[1] - 1 : -reach]

    def _common(self, factors, modes):
        highest = factors.shape[2] - 1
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

    image = image_weights = to_grid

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

    def sample(self, products, places):
        return ((places[1] @ self.to_grid(places.shape[2], products)) * places[0]).sum(1)

    def spread(self, values, places, sums):
        self.add_from_grid(places[1].T @ (places[0] * values[:, None]), sums)

    def resample(self, products, places, weights, sums):
        self.spread(self.sample(products, places) * (1 if weights is None else weights), places, sums)
