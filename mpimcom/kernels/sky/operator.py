"""G, which turns a sky into the pixels of every exposure on a tile, and its transpose."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.kernels.sky.backend import Array, Backend, Products
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.variation import POWERS, WHOLE_ORDERS, sparse_sample, term_sizes, varying_band

# Each term of the PSF's series is an earlier one times x (0) or y (1).
_RECIPE = {1: (0, 0), 2: (0, 1), 3: (1, 1), 4: (1, 0), 5: (2, 1)}


@dataclass(frozen=True)
class View:
    """One exposure on a tile. `psf` is (term, ky, kx): its transform's series in x / period and y / period."""

    xy: Float64
    psf: Complexes
    gain: float = 1.0  # by which its weight has multiplied its PSF and its values
    gains: Reals | None = None  # of each pixel, where the view stands for several exposures

    @property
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
    """It is built once for a tile, and serves all of its targets, layers and maps, on any thread.

    The views are taken one at a time, and are kept without their PSFs' variation, which only the back end holds.
    """

    def __init__(self, modes: Modes, views: Iterable[View], backend: Backend) -> None:
        self.modes, self.backend, self.views = modes, backend, list[View]()
        self._factors, self._inner = backend.put_factors(modes.grid_factors), 0
        self._psfs, self._changes, self._sizes = list[Array](), list[Array](), np.zeros(len(POWERS))
        for view in views:
            self._take(view)
        self._terms = 1 + max(map(len, self._changes))
        if self._terms > 1:
            self._in_band = backend.put_factors(np.ones(Modes(modes.period, self._inner).shape, np.float32))
        self.places = [backend.place(view.xy, modes.period, modes.grid_size) for view in self.views]
        self._gains = [None if view.gains is None else backend.put(view.gains) for view in self.views]

    def _take(self, view: View) -> None:
        backend, changes = self.backend, ()
        self._psfs.append(backend.put_modes(view.psf[:1], self._factors))
        if len(view.psf) > 1:
            inner = varying_band(view.psf)
            changes = backend.put_modes(view.psf[1:], self._factors, inner)
            self._inner, self._sizes = max(self._inner, inner), np.maximum(self._sizes, term_sizes(view.psf))
            view = replace(view, psf=view.psf[:1].copy())
        self._changes.append(changes)
        self.views.append(view)

    def _with_terms(self, count: int) -> "SkyOperator":
        operator = copy(self)
        operator._terms = min(count, self._terms)
        return operator

    def within(self, error: float) -> "SkyOperator":
        """The same with only as much of the PSFs' variation as keeps its relative error under this."""
        return self._with_terms(next(count for count in WHOLE_ORDERS if np.linalg.norm(self._sizes[count:]) <= error))

    def steady(self) -> "SkyOperator":
        """The same with the PSFs of the tile's centre."""
        return self._with_terms(1)

    def misfits(self, psfs: Iterable[Complexes], skies: Array, model: Array) -> Iterator[Array]:
        """Yield each exposure's pixels of some skies, seen through its own stack of other PSFs, less a model's."""
        negative = (model * self.backend.dtype.type(-1))[None]
        for others, own, places in zip(psfs, self._psfs, self.places):
            yield self.backend.sample([(own, negative), (self.backend.put_modes(others, self._factors), skies)], places)

    def _products(self, exposure: int, sky: Array, series: Array) -> Products:
        products = [(self._psfs[exposure], sky[None])]
        if series is not None and len(changes := self._changes[exposure][: self._terms - 1]):
            products.append((changes, series[1 : 1 + len(changes)]))
        return products

    def _series(self, sky: Array) -> Array:
        """The sky times each power of position, or None if the PSFs are steady."""
        if self._terms == 1:
            return None
        skies = self.backend.zeros(self._inner, self._terms, "skies")
        self.backend.add_scaled(self._in_band, sky, skies[0])
        for term in range(1, self._terms):
            source, axis = _RECIPE[term]
            self.backend.add_times_position(skies[source], axis, skies[term])
        return skies

    def _empty_sums(self) -> tuple[Array, Array]:
        sums = self.backend.zeros(self._inner, self._terms, "sums") if self._terms > 1 else None
        return self.backend.zeros(self.modes.highest), sums

    def _summed(self, total: Array, sums: Array) -> Array:
        """The transpose of `_series`, added to the total."""
        if sums is not None:
            for term in range(self._terms - 1, 0, -1):
                source, axis = _RECIPE[term]
                self.backend.add_times_position(sums[term], axis, sums[source])
            self.backend.add_scaled(self._in_band, sums[0], total)
        return total

    def forward(self, sky: Array) -> Iterator[Array]:
        """Yield each exposure's pixels."""
        series = self._series(sky)
        for exposure, (places, gains) in enumerate(zip(self.places, self._gains)):
            pixels = self.backend.sample(self._products(exposure, sky, series), places)
            yield pixels if gains is None else pixels * gains

    def transposed(self, pixels: Iterable[Array]) -> Array:
        """Return GᵀI."""
        sums = self._empty_sums()
        for exposure, (part, places, gains) in enumerate(zip(pixels, self.places, self._gains)):
            self.backend.spread(part if gains is None else part * gains, places, self._products(exposure, *sums))
        return self._summed(*sums)

    def normal(self, sky: Array, weights: Sequence[Array] | None = None) -> Array:
        """Return GᵀWG s. The exposures pass through one at a time, and their pixels are never stored."""
        series, sums = self._series(sky), self._empty_sums()
        each = [None if gains is None else gains * gains for gains in self._gains] if weights is None else weights
        for exposure, (places, own) in enumerate(zip(self.places, each)):
            self.backend.resample(self._products(exposure, sky, series), places, own, self._products(exposure, *sums))
        return self._summed(*sums)
