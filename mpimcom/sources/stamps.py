"""Squares of pixels round one exposure's bright sources, and the fit of a PSF to each. Lengths are pixels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.psf.band_limited import radii
from mpimcom.psf.fitted import SHAPES, FittedPsf, field_terms

_KERNEL_REACH = 6  # samples, of the interpolator
_KERNEL_TAPER = 7.0
_MOST_OFFSET = 2.0  # of a source from its stamp's middle
_OUTLIER = 4.0  # σ, at which a pixel has half its weight
_LEAST_MODEL_ERROR = 0.002  # of a star's peak
_STAR_SCATTER = 0.004, 0.0015, 0.0015  # in size, g1 and g2, from stars' colours, brightness and companions
_WEIGHT_WIDTH = 1.4  # times the PSF's σ, for a source's moments
_NEIGHBOURS_WING = 2e-3  # of the peak of a brighter source in a stamp: how unsure it leaves the sky
_UNCROWDED = 1.3  # σ, by which noise alone may put a rim's median above its 16th percentile
_DEGENERACY = 1.5  # by which a free flux raises the error of a size
_OWN_TERMS = 6  # of each source: flux, x, y, and the level and the two slopes of its sky
USUAL_VARIANCE_PER_FLUX = 0.05  # the variance that one σ of light adds, where the gain is unknown
ANY_SHAPE = 0.5  # the prior on a source's size and shape, while it may be a galaxy


@dataclass(frozen=True)
class Stamps:
    """In units of the exposure's noise."""

    values: Float32  # (source, y, x); NaN where a pixel is bad
    on_detector: Float64  # (source, 2): x and y, from −1 to 1
    offsets: Float64  # (source, 2): a first guess at each one's position, from the middle pixel
    variance_per_flux: float  # the variance that each unit of light adds
    neighbours: Float64 | None = None  # (source, neighbour, 3): x, y, and the sum of its 3 × 3 pixels

    def __len__(self) -> int:
        return len(self.values)

    @property
    def radius(self) -> int:
        return self.values.shape[1] // 2

    def only(self, chosen: Mask | Integers) -> "Stamps":
        neighbours = None if self.neighbours is None else self.neighbours[chosen]
        parts = self.values[chosen], self.on_detector[chosen], self.offsets[chosen]
        return Stamps(*parts, self.variance_per_flux, neighbours)

    def aperture_fluxes(self) -> tuple[Float64, Float64]:
        """Return each one's light above its rim, within a circle, and the error of that as a share. It may be NaN."""
        distances = radii(2 * self.radius + 1, 1)
        rim = np.ma.median(np.ma.masked_invalid(self.values[:, distances >= self.radius]), axis=1).filled(np.nan)
        inside = self.values[:, distances < self.radius] - rim[:, None]
        fluxes = np.array(np.nansum(inside, 1), np.float64)
        fluxes[(fluxes <= 0) | (np.isnan(inside).mean(1) > 0.03)] = np.nan
        return fluxes, np.sqrt(6 * inside.shape[1] + self.variance_per_flux * fluxes) / fluxes  # most is the rim's

    def without_neighbours(self, psf: Reals, oversampling: int) -> "Stamps":
        """Take out the light of bright neighbours, each of which has the mean in rings of an image of the PSF."""
        if self.neighbours is None:
            return self
        distances = np.hypot(*(np.indices(psf.shape) - (np.array(psf.shape)[:, None, None] - 1) / 2)).ravel()
        rings = distances.astype(int)
        ring_radii, profile = (np.bincount(rings, each) / np.bincount(rings) for each in (distances, psf.ravel()))
        light_at = partial(np.interp, xp=ring_radii / oversampling, fp=profile, right=0)
        in_core = light_at(radii(3, 1)).sum()
        y, x = np.indices(self.values.shape[1:]) - self.radius
        values = self.values.copy()
        for at_x, at_y, core_sums in self.neighbours.transpose(1, 2, 0)[..., None, None]:
            values -= core_sums / in_core * light_at(np.hypot(x - at_x, y - at_y))
        return replace(self, values=values, neighbours=None)

    def cropped(self, radius: int) -> "Stamps":
        kept = slice(max(self.radius - radius, 0), self.radius + radius + 1)
        return replace(self, values=self.values[:, kept, kept])


def _kernel(distances: Float64) -> Float32:
    """A sinc in a Kaiser window."""
    is_near = np.abs(distances) < _KERNEL_REACH
    near = distances[is_near]
    window = special.i0(_KERNEL_TAPER * np.sqrt(1 - (near / _KERNEL_REACH) ** 2)) / special.i0(_KERNEL_TAPER)
    weights = np.zeros(distances.shape, np.float32)
    weights[is_near] = np.sinc(near) * window
    return weights


class Equations(NamedTuple):
    """Each source's normal equations for a step in the PSF's values, with its own terms left free."""

    matrices: Float64  # (source, value, value)
    right_sides: Float64


class StampFit:
    """Each source's flux, position and sky for one PSF. Neighbours and cosmic rays lose their weight as outliers.

    `derivatives` and `with_modes` say which of the PSF's values `normal_equations` is to cover.
    """

    def __init__(self, stamps: Stamps, psf: FittedPsf, derivatives: int = SHAPES, with_modes: bool = False) -> None:
        self.stamps = stamps
        self._psf = psf
        self._fine = psf.profile.fine
        self._reach = math.ceil((stamps.radius + _MOST_OFFSET) * self._fine) + _KERNEL_REACH
        self._images = np.ascontiguousarray(psf.at(stamps.on_detector, self._reach)[:, None], np.float32)
        self._derivatives = np.ascontiguousarray(psf.samples(self._reach, derivatives, with_modes)[1:], np.float32)
        self._is_good = np.isfinite(stamps.values).reshape(len(stamps), -1)
        self._values = np.nan_to_num(stamps.values).reshape(len(stamps), -1).astype(np.float64)
        self.offsets = stamps.offsets.copy()
        self.model_error = _LEAST_MODEL_ERROR  # the rms by which stars' cores depart from the PSF, beyond their noise

    def _interpolators(self, offsets: Float64) -> Float32:
        """Return (source, pixel, sample) along one axis. Each pixel has the same weights, on other samples."""
        pixels = np.arange(-self.stamps.radius, self.stamps.radius + 1) * self._fine
        span = 2 * self._reach
        kernels = _kernel(np.arange(-span, span + 1) - offsets[:, None] * self._fine)
        return kernels.take(pixels[:, None] - np.arange(-self._reach, self._reach + 1) + span, axis=1)

    def _drawn(self, images: Float32, offsets: Float64) -> Float32:
        """Return (source, image, pixel). The images are the same for all sources, or have an axis for them."""
        along_x, along_y = (self._interpolators(each) for each in offsets.T)
        shape = len(offsets), images.shape[-3]
        return (along_y[:, None] @ images @ along_x[:, None].swapaxes(2, 3)).reshape(*shape, -1)

    @cached_property
    def _sky_terms(self) -> Float64:
        side = 2 * self.stamps.radius + 1
        y, x = np.indices((side, side)).reshape(2, -1) / self.stamps.radius - 1
        return np.broadcast_to([np.ones_like(x), x, y], (len(self.stamps), 3, side**2))

    def _design(self) -> Float64:
        """Return (source, term, pixel): the source's own terms, and then its size, g1 and g2."""
        small = 0.02
        psf = self._drawn(self._images, self.offsets)
        moves = [(self._drawn(self._images, self.offsets + step) - psf) / small for step in small * np.eye(2)]
        shapes = self._drawn(self._derivatives[:SHAPES], self.offsets)
        return np.concatenate([psf, *moves, self._sky_terms, shapes], 1)

    def _weigh(self, light: Float64, residuals: Float64) -> None:
        """The PSF's own error is measured on the cores, and adds variance as the light's photons do."""
        light = np.maximum(light, 0)
        peaks = (light * self._is_good).max(1, keepdims=True)
        noise = 1 + self.stamps.variance_per_flux * light
        is_core = self._is_good & (light > 0.2 * peaks)
        excess = ((residuals**2 - noise) * is_core).sum(1) / np.maximum((peaks * light * is_core).sum(1), 1e-30)
        is_bright = peaks[:, 0] >= np.quantile(peaks, 0.7)  # noise hides the error in the rest
        self.model_error = math.sqrt(max(float(np.median(excess[is_bright])), _LEAST_MODEL_ERROR**2))
        variance = noise + self.model_error**2 * peaks * light
        chi = (self._is_good * residuals / np.sqrt(variance)).reshape(self.stamps.values.shape)
        sigma = self._psf.profile.sigma  # a faint neighbour stands out only in the smoothed residuals
        smoothed = ndimage.gaussian_filter(chi, (0, sigma, sigma), truncate=3) * math.sqrt(2 * np.pi) * sigma
        worst = np.maximum(chi**2, smoothed**2).reshape(len(chi), -1) / _OUTLIER**2
        # Neighbours that are too faint to stand out still make a star less sure. Noise alone gives 1.
        crowding = 2 * np.minimum(smoothed**2, _OUTLIER**2).mean((1, 2))
        self._weights = self._is_good / variance / (1 + worst**2)
        self._crowding = np.maximum(crowding, 1)

    def fit(self, steps: int, shape_scatter: float | tuple[float, ...] = _STAR_SCATTER) -> "StampFit":
        """Fit each source, whose size and shape may differ from the PSF's by about `shape_scatter`."""
        count = len(self.stamps)
        middle = self.stamps.radius
        is_near = radii(2 * middle + 1, 1).ravel() < self._psf.profile.fwhm + 1  # neighbours have no say at first
        self.fluxes = np.maximum((self._values * is_near).max(1), 1) / self._images.max((1, 2, 3))
        self._weights = self._is_good * np.where(is_near, 1, 0.01) / (1 + 0.1 * np.abs(self._values))
        for step in range(steps):
            self._columns = self._design()
            self._weighted = self._columns * self._weights[:, None]
            prior = np.zeros((count, _OWN_TERMS + SHAPES)) + 1e-12
            prior[:, _OWN_TERMS:] = np.outer(self.fluxes, shape_scatter) ** -2
            matrix = self._weighted @ self._columns.swapaxes(1, 2) + prior[:, None] * np.eye(prior.shape[1])
            self._covariance = np.linalg.inv(matrix)
            fitted = (self._covariance @ (self._weighted @ self._values[..., None]))[..., 0]
            self.fluxes = np.maximum(fitted[:, 0], 1.0)
            self._residuals = self._values - (fitted[:, None] @ self._columns)[:, 0]
            if step < steps - 1:
                moves = np.clip(fitted[:, 1:3] / self.fluxes[:, None], -0.5, 0.5)
                self.offsets = np.clip(self.offsets + moves, -_MOST_OFFSET, _MOST_OFFSET)
                self._weigh(self.fluxes[:, None] * self._columns[:, 0], self._residuals)
        self._fitted = fitted
        self._shape_cost = np.sum(prior * fitted**2, 1)
        return self

    @property
    def models(self) -> Float64:
        """(source, y, x): each as it is fitted, with its sky."""
        return (self._values - self._residuals).reshape(self.stamps.values.shape)

    @property
    def errors(self) -> tuple[Float64, Float64]:
        """Of each source's flux, as a share of that, and of its position along an axis."""
        relative = np.sqrt(np.einsum("sii->si", self._covariance)) / self.fluxes[:, None]
        return relative[:, 0], relative[:, 1:3].mean(1)

    @property
    def positions(self) -> Float64:
        """(source, 2): x and y from the middle pixel."""
        return self.offsets + np.clip(self._fitted[:, 1:3] / self.fluxes[:, None], -0.5, 0.5)

    def _log_shapes(self, light: Float64) -> Float64:
        """Return (source, 3): ln σ, g1 and g2 of the Gaussian that has the same moments under a round weight."""
        steps = np.arange(-self.stamps.radius, self.stamps.radius + 1)
        width = _WEIGHT_WIDTH * max(self._psf.profile.sigma, 0.7)
        x, y = ((steps - offsets[:, None]) / width for offsets in self.offsets.T)
        along_x, along_y = (np.exp(-(each**2) / 2)[:, None] * each[:, None] ** np.arange(3)[:, None] for each in (x, y))
        moments = along_y @ light.reshape(self.stamps.values.shape) @ along_x.swapaxes(1, 2)
        moments /= np.maximum(moments[:, :1, :1], 1e-30)
        mean = np.stack([moments[:, 0, 1], moments[:, 1, 0]], 1)
        second = np.stack([moments[:, [0, 1], [2, 1]], moments[:, [1, 2], [1, 0]]], 1)
        seen, axes = np.linalg.eigh(second - mean[:, None] * mean[..., None])
        seen = np.clip(seen, 0.02, 0.9)
        logarithm = axes * np.log(seen / (1 - seen))[:, None] @ axes.swapaxes(1, 2) / 2
        xx, xy, yy = logarithm[:, 0, 0], logarithm[:, 0, 1], logarithm[:, 1, 1]
        return np.stack([(xx + yy) / 2, (xx - yy) / 2, xy], 1)

    def _sky_of_rims(self) -> tuple[Float64, Float64]:
        """Return each stamp's sky and its error. The fitted one takes up the errors of a PSF that is far off.

        Neighbours raise the rim's median more than its lower quantiles, and the difference tells how crowded it is.
        """
        is_rim = radii(2 * self.stamps.radius + 1, 1).ravel() >= self.stamps.radius - 0.5
        without_wings = np.where(self._is_good, self._values - self.fluxes[:, None] * self._columns[:, 0], np.inf)
        ranked = np.sort(without_wings[:, is_rim])
        ranks = np.outer(np.isfinite(ranked).sum(1), [0.16, 0.5]).astype(int)
        lower, median = np.nan_to_num(np.take_along_axis(ranked, ranks, 1), posinf=0).T
        crowding = np.maximum(median - lower - _UNCROWDED, 0)
        return median - crowding, crowding / 2

    def shapes(self) -> tuple[Float64, Float64]:
        """Return each source's size, g1 and g2 less the PSF's, and their error. The fit must have left those free."""
        sky, sky_errors = self._sky_of_rims()
        light = np.where(self._is_good, self._values, self._values - self._residuals) - sky[:, None]
        # The trial PSF's own error is the same for all stars, and so is no part of this.
        noise = 1 + self.stamps.variance_per_flux * np.maximum(light, 0)
        errors = _DEGENERACY / np.sqrt((self._is_good * self._columns[:, _OWN_TERMS] ** 2 / noise).sum(1)) / self.fluxes
        peaks = np.maximum(self.fluxes * self._columns[:, 0].max(1), 1)
        sky_errors = np.hypot(sky_errors, _NEIGHBOURS_WING * np.maximum(light.max(1) - peaks, 0))
        errors = np.hypot(errors, 2 * sky_errors / peaks)
        return self._log_shapes(light) - self._log_shapes(self._columns[:, 0]), errors

    def cost(self) -> float:
        """Return a robust measure of the residuals, by which two PSFs can be compared on the same stamps."""
        peaks = self._values.max(1, keepdims=True)
        variance = 1 + (self.stamps.variance_per_flux + _LEAST_MODEL_ERROR**2 * peaks) * np.abs(self._values)
        squares = np.append(self._is_good * self._residuals**2 / variance, self._shape_cost)
        return float(np.log1p(squares / _OUTLIER**2).sum() * _OUTLIER**2)

    def normal_equations(self) -> Equations:
        count = len(self._psf.parameters)
        slopes = self._drawn(self._derivatives, self.offsets)
        over_field = field_terms(*self.stamps.on_detector.T)[:, :, None, None] * slopes[:, None, :SHAPES]
        over_field = over_field.reshape(len(slopes), -1, slopes.shape[2])
        design = np.concatenate([slopes[:, :count], over_field, slopes[:, count:]], 1, dtype=float)
        design *= self.fluxes[:, None, None]

        with_own = design @ self._weighted.swapaxes(1, 2)
        right_sides = (design @ (self._weights * self._residuals)[..., None])[..., 0]
        design *= np.sqrt(self._weights)[:, None]
        matrices = design @ design.swapaxes(1, 2) - with_own @ self._covariance @ with_own.swapaxes(1, 2)

        trust = np.minimum(np.median(self._crowding) / self._crowding, 1) / self._crowding
        unused = (0, len(self._psf.values) - right_sides.shape[1])  # the modes, if they were left out
        return Equations(
            np.pad(trust[:, None, None] * matrices, [(0, 0), unused, unused]),
            np.pad(trust[:, None] * right_sides, [(0, 0), unused]),
        )
