"""G, which turns a sky into the pixels of every exposure on a tile, and its transpose."""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.modes import Modes, inner_band
from mpimcom.kernels.sky.variation import WHOLE_ORDERS, sparse_sample, term_sizes, varying_band

# Each term of the PSF's series is an earlier one times x (0) or y (1).
_RECIPE = {1: (0, 0), 2: (0, 1), 3: (1, 1), 4: (1, 0), 5: (2, 1)}


@dataclass(frozen=True)
class View:
    """One exposure on a tile. `psf` is (term, ky, kx): its transform's series in x / period and y / period."""

    xy: Float64
    psf: Complexes
    gain: float = 1.0  # by which its weight has multiplied its PSF and its values
    gains: Reals | None = None  # of each pixel, where the view stands for several exposures

    @cached_property
    def power(self) -> Reals:
        return np.square(self.psf[0].real) + np.square(self.psf[0].imag)


def response(modes: Modes, views: Sequence[View]) -> Reals:
    """The diagonal of GᵀG."""
    total = np.zeros(modes.shape, np.float32)
    for view in views:
        weight = view.xy.shape[1] if view.gains is None else float(view.gains @ view.gains)
        total += weight / modes.period**2 * view.power
    return total


def alike(views: Sequence[View], within: float) -> list[list[int]]:
    """Group the views whose PSFs differ by less than a share, in the fine detail that aliasing depends on."""
    rows, columns = views[0].psf.shape[1:]
    detail = np.hypot(*map(sparse_sample, np.broadcast_arrays(*np.ogrid[-(rows // 2) : rows // 2 + 1, :columns])))
    shapes = [sparse_sample(view.psf[0]) * detail / view.gain for view in views]
    groups: list[list[int]] = []
    for k, shape in enumerate(shapes):
        distances = [np.linalg.norm(shape - shapes[group[0]]) for group in groups]
        if groups and min(distances) < within * np.linalg.norm(shape):
            groups[int(np.argmin(distances))].append(k)
        else:
            groups.append([k])
    return groups


def mean_psf(views: Sequence[View]) -> tuple[Complexes, float]:
    """Without the gains; and the weight of all the pixels."""
    weight = sum(view.xy.shape[1] * view.gain**2 for view in views)
    mean = np.zeros_like(views[0].psf[0])
    for view in views:
        mean += float(view.xy.shape[1] * view.gain / weight) * view.psf[0]
    return mean, float(weight)


def blended(views: Sequence[View]) -> View:
    """One view for several, which then share their FFTs. Its PSF has their mean phase and their mean power."""
    (psf, weight), counts = mean_psf(views), [view.xy.shape[1] for view in views]
    if len(views) > 1:
        power = sum(count / weight * view.power for count, view in zip(counts, views))
        psf *= np.sqrt(power / np.maximum(np.square(psf.real) + np.square(psf.imag), np.float32(1e-30)))
    gains = np.repeat(np.array([view.gain for view in views], np.float32), counts)
    return View(np.hstack([view.xy for view in views]), psf[None], 1.0, gains)


class SkyOperator:
    """It is built once for a tile, and serves all of its layers and maps, on any thread."""

    def __init__(self, modes: Modes, views: Sequence[View], backend: Backend) -> None:
        self.modes, self.backend, self._terms = modes, backend, max(len(view.psf) for view in views)
        self._inner = varying_band([view.psf for view in views])
        self._sizes = np.max([term_sizes(view.psf) for view in views], 0)
        self._factors = backend.put(modes.to_grid)
        self._inner_factors = backend.put(inner_band(modes.to_grid, self._inner))
        self._psfs = [backend.put(view.psf) for view in views]
        self.places = [backend.place(view.xy, modes.period, modes.grid_size) for view in views]
        self._gains = [None if view.gains is None else backend.put(view.gains) for view in views]
        self._weights = [None if gains is None else gains * gains for gains in self._gains]

    def within(self, error: float) -> "SkyOperator":
        """The same with only as much of the PSFs' variation as keeps its relative error under this."""
        operator = copy(self)
        counts = (count for count in WHOLE_ORDERS if np.linalg.norm(self._sizes[count:]) <= error)
        operator._terms = min(next(counts), self._terms)
        return operator

    def seeing_through(self, psfs: Sequence[Complexes]) -> "SkyOperator":
        """The same pixels with other PSFs, which are steady."""
        operator = self.within(math.inf)
        operator._psfs = [self.backend.put(psf[None]) for psf in psfs]
        return operator

    def _series(self, name: str) -> Array:
        return self.backend.zeros((self._terms, 2 * self._inner + 1, self._inner + 1), name)

    def _products(self, exposure: int, sky: Array, series: Array) -> list[tuple[Array, Array]]:
        psf = self._psfs[exposure][: self._terms]
        return [(psf[:1], sky[None])] + ([(psf[1:], series[1 : len(psf)])] if len(psf) > 1 else [])

    def _scale(self, series: Array) -> None:
        for term in series[1:]:
            self.backend.scale(self._inner_factors, term)

    def _grids(self, sky: Array) -> Iterator[Array]:
        skies = None
        if self._terms > 1:
            skies = self._series("skies")
            skies[0] = inner_band(sky, self._inner)
            for term in range(1, self._terms):
                source, axis = _RECIPE[term]
                self.backend.add_times_position(skies[source], axis, skies[term])
            self._scale(skies)
        sky = self.backend.scale(self._factors, sky.copy())
        for exposure in range(len(self._psfs)):
            yield self.backend.to_grid(self.modes.grid_size, self._products(exposure, sky, skies))

    def _gather(self, grids: Iterable[Array]) -> Array:
        total, sums = self.backend.zeros(self.modes.shape), self._series("sums") if self._terms > 1 else None
        for exposure, grid in enumerate(grids):
            if grid is not None:
                self.backend.add_from_grid(grid, self._products(exposure, total, sums))
        self.backend.scale(self._factors, total)
        if sums is not None:
            self._scale(sums)
            for term in range(self._terms - 1, 0, -1):
                source, axis = _RECIPE[term]
                self.backend.add_times_position(sums[term], axis, sums[source])
            inner_band(total, self._inner)[...] += sums[0]
        return total

    def forward(self, sky: Array) -> Iterator[Array]:
        """Yield each exposure's pixels."""
        return self._with_gains(map(self.backend.sample, self._grids(sky), self.places))

    def _with_gains(self, pixels: Iterable[Array]) -> Iterator[Array]:
        return (part if gains is None or part is None else part * gains for part, gains in zip(pixels, self._gains))

    def transposed(self, pixels: Iterable[Array]) -> Array:
        """Return GᵀI. An exposure given as None is left out."""
        spread, size = self.backend.spread, self.modes.grid_size
        return self._gather(
            None if part is None else spread(size, [(at, part)])
            for at, part in zip(self.places, self._with_gains(pixels))
        )

    def normal(self, sky: Array, weights: Sequence[Array] | None = None) -> Array:
        """Return GᵀWG s. The exposures pass through one at a time, and their pixels are never stored."""
        each = self._weights if weights is None else weights
        return self._gather(map(self.backend.resample, self._grids(sky), self.places, each))
