"""A PSF from the stars of undersampled exposures. Lengths are detector pixels.

Each star is an aliased sample of the PSF, so the PSF is fitted to all of them at once, on a grid that is fine enough
for the optics. A star's place comes from all the exposures that show it; from one alone it would follow the pixels.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from mpimcom.arrays import Float64, Integers, Mask
from mpimcom.geometry.ramp import ramp
from mpimcom.psf.band_limited import aperture_psf, cut_at, radii

LEAST_STARS = 25  # images of them, for a PSF to be measured
_FOR_SLOPES, _FOR_CURVATURE = 150, 900  # images, for the PSF to vary over the detector
_MODEL_ERROR = 0.015  # of a pixel's light, which keeps the brightest star from outweighing all the others
_PRIOR_WIDTH = 1.0  # by which share the PSF is expected to differ from the aperture's
_WINGS_REACH = 2.4  # times the measured radius
_EVEN_PEAK = 30.0  # σ: a star that is no brighter has pixels of equal weight
_PASSES = 5
_SAME_STAR = 0.8  # pixels


@dataclass(frozen=True)
class StarStamps:
    """Squares of pixels round bright, lone sources, in units of their noise, and where they lie."""

    values: Float64  # (star, y, x)
    good: Mask
    photons: Float64  # (star,): the variance that each unit of light adds
    exposure: Integers
    on_detector: Float64  # (star, 2): from −1 to 1
    on_sky: Float64  # (star, 2): of the middle pixel, in nominal pixels on one plane
    to_sky: Float64  # (star, 2, 2): d(on_sky) / d(x, y)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, chosen: Mask | Integers) -> "StarStamps":
        return StarStamps(*(part[chosen] for part in vars(self).values()))

    @property
    def radius(self) -> int:
        return self.values.shape[1] // 2


@dataclass(frozen=True)
class Optics:
    """NaN is unknown."""

    lambda_over_d: float
    obscuration: float
    cutoff: float


@dataclass(frozen=True)
class MeasuredPsf:
    planes: Float64  # Legendre, with the pixel response
    stars: int  # the images that it rests on
    is_model: bool  # True if they were too few, and only an aperture's blur was fitted


@dataclass
class _Fits:
    flux: Float64
    offset: Float64  # (star, 2), from the middle pixel
    level: Float64
    misfit: Float64  # rms, over the noise
    blur: Float64  # by which variance a source is wider than the PSF
    error: Float64  # of the offset


class _Grid:
    """A band-limited PSF, as its values at even steps."""

    def __init__(self, radius: int, cutoff: float) -> None:
        self.radius, self.step = radius, 0.5 / cutoff
        reach = int((radius + 2) / self.step)
        self.nodes = self.step * np.arange(-reach, reach + 1)

    def weights(self, places: Float64) -> Float64:
        return np.sinc((places[..., None] - self.nodes) / self.step)

    def stamp_weights(self, offsets: Float64) -> Float64:
        return self.weights(np.arange(-self.radius, self.radius + 1) - offsets[:, None])

    def sampled(self, image: Float64, oversampling: int) -> Float64:
        """The values of an oversampled image whose sum is its flux."""
        along = np.sinc(self.nodes[:, None] * oversampling - (np.arange(len(image)) - (len(image) - 1) / 2))
        return along @ image @ along.T * oversampling**2

    def draw(self, values: Float64, offsets: Float64) -> Float64:
        """`values` are for each star, or for all."""
        return self.stamp_weights(offsets[:, 1]) @ values @ self.stamp_weights(offsets[:, 0]).swapaxes(1, 2)


def _variance(stamps: StarStamps, light: Float64) -> Float64:
    light = np.maximum(light, 0)
    return 1 + stamps.photons[:, None, None] * light + (_MODEL_ERROR * light) ** 2


def _robust_weights(stamps: StarStamps, light: Float64, level: Float64, softness: float) -> Float64:
    """They fall for neighbours and cosmic rays."""
    variance = _variance(stamps, light)
    squares = (stamps.values - light - level[:, None, None]) ** 2 / variance
    return stamps.good / variance / (1 + squares / softness**2)


def _fit_stars(stamps: StarStamps, grid: _Grid, psfs: Float64, fits: _Fits, steps: int, softness: float) -> _Fits:
    """Improve each star's flux, place and level."""
    flux, offset, level, small = fits.flux, fits.offset, fits.level, 0.05
    is_core = radii(2 * grid.radius + 1, 1) < 0.35 * grid.radius
    for _ in range(steps):
        psf = grid.draw(psfs, offset)
        right, left, up, down = (
            grid.draw(psfs, offset + small * np.array(way)) for way in ((1, 0), (-1, 0), (0, 1), (0, -1))
        )
        widening = (right + left + up + down - 4 * psf) / (2 * small**2)
        terms = np.stack([psf, (right - left) / (2 * small), (up - down) / (2 * small), np.ones_like(psf), widening], 1)
        light = flux[:, None, None] * psf
        weights = _robust_weights(stamps, light, level, softness)
        design = terms.reshape(len(stamps), 5, -1)
        weighted = design * weights.reshape(len(stamps), 1, -1)
        matrix = weighted @ design.swapaxes(1, 2) + 1e-30 * np.eye(5)
        pull = weighted @ stamps.values.reshape(len(stamps), -1, 1)
        covariance = np.linalg.pinv(matrix[:, :4, :4], hermitian=True, rcond=1e-14)
        fitted = (covariance @ pull[:, :4])[..., 0]
        flux, level = np.maximum(fitted[:, 0], 1e-3), fitted[:, 3]
        offset = np.clip(offset + np.clip(fitted[:, 1:3] / flux[:, None], -0.3, 0.3), -1.5, 1.5)
    light = flux[:, None, None] * grid.draw(psfs, offset)
    squares = stamps.good * (stamps.values - light - level[:, None, None]) ** 2 / _variance(stamps, light)
    blur = (np.linalg.pinv(matrix, hermitian=True, rcond=1e-14) @ pull)[:, 4, 0] / flux
    error = np.sqrt(covariance[:, 1, 1] + covariance[:, 2, 2]) / flux
    return _Fits(flux, offset, level, np.sqrt(squares[:, is_core].mean(1)), blur, error)


def _first_guess(stamps: StarStamps) -> _Fits:
    count, near = len(stamps), radii(2 * stamps.radius + 1, 1) < 0.35 * stamps.radius
    light = stamps.values * stamps.good * near
    flux, steps = np.maximum(light.sum((1, 2)), 1e-3), np.arange(-stamps.radius, stamps.radius + 1)
    offset = np.clip(np.stack([light.sum(1) @ steps, light.sum(2) @ steps], 1) / flux[:, None], -0.7, 0.7)
    return _Fits(1.3 * flux, offset, np.zeros(count), np.zeros(count), np.zeros(count), np.ones(count))


def _stellar(fits: _Fits) -> Mask:
    """Stars are the narrowest sources that are alike. Cosmic rays are narrower still, but each in its own way."""
    order = np.sort(fits.blur)
    spans = order[len(order) // 3 :] - order[: len(order) - len(order) // 3]
    start = int(spans.argmin())
    middle = np.median(order[start : start + len(order) // 3 + 1])
    is_alike = np.abs(fits.blur - middle) <= max(4 * spans[start], 0.05)
    return is_alike & (fits.misfit <= 2.5 * np.median(fits.misfit[is_alike]))


def same_stars(stamps: StarStamps, offset: Float64) -> tuple[Integers, Float64]:
    """Return a number that the images of one star share, and each image's place on the sky."""
    places = stamps.on_sky + (stamps.to_sky @ offset[..., None])[..., 0]
    pairs = KDTree(places).query_pairs(_SAME_STAR, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(places),) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1], places


def _tie(stamps: StarStamps, fits: _Fits) -> None:
    """Give each image the place that its star has in all exposures, if their WCSs are good enough for that."""
    star, places = same_stars(stamps, fits.offset)
    weights, shifts = 1 / (fits.error**2 + 0.01**2), np.zeros_like(places)

    def mean_by(labels: Integers, values: Float64, weights: Float64) -> Float64:
        totals = np.maximum(np.bincount(labels, weights), 1e-30)
        return np.stack([np.bincount(labels, weights * along) / totals for along in values.T], 1)[labels]

    is_shared = np.bincount(star)[star] > 1
    for _ in range(8):
        moves = mean_by(star, places - shifts, weights) + shifts - places
        shifts = shifts - mean_by(stamps.exposure, moves, weights * is_shared)
    is_close = np.hypot(*moves.T) < 0.1 + 3 * fits.error
    if is_shared.any() and is_close[is_shared].mean() > 0.7:
        fits.offset += is_close[:, None] * np.linalg.solve(stamps.to_sky, moves[..., None])[..., 0]


def _fit_aperture(stamps: StarStamps, grid: _Grid, optics: Optics, width: float) -> tuple[float, float]:
    """Return the λ/D and the blur with which a round mirror fits the brightest stars best."""
    some = stamps.only(np.argsort(-stamps.values[:, stamps.radius, stamps.radius])[:40])
    # The cores must decide. Real rings are brighter than a round mirror's, and would call for too much blur.
    peaks = some.values[:, some.radius, some.radius, None, None]
    some = replace(some, values=some.values * np.minimum(_EVEN_PEAK / peaks, 1), photons=0 * some.photons)
    lambda_over_d = optics.lambda_over_d if optics.lambda_over_d > 0 else 0.6 * width

    def cost(blur: float) -> float:
        psf = grid.sampled(aperture_psf(8 * grid.radius + 24, 4, lambda_over_d, optics.obscuration, blur), 4)
        return float(np.median(_fit_stars(some, grid, psf, _first_guess(some), 3, 20.0).misfit))

    widest = (width / 2.355) ** 2
    from scipy import optimize  # slow to import, and few runs come here

    return lambda_over_d, optimize.minimize_scalar(cost, bounds=(0, widest), options={"xatol": 0.01 * widest}).x


def _legendre(stamps: StarStamps) -> tuple[Float64, list[int], int]:
    """Return the terms that so many stars can fix, their places among a full set of planes, and that set's order."""
    is_spread = stamps.on_detector.std(0).min() > 0.3
    order = 0 if not is_spread else 2 if len(stamps) >= _FOR_CURVATURE else 1 if len(stamps) >= _FOR_SLOPES else 0
    kept = [j * (order + 1) + i for j in range(order + 1) for i in range(order + 1 - j)]
    terms = np.asarray(
        np.polynomial.legendre.legvander2d(stamps.on_detector[:, 1], stamps.on_detector[:, 0], [order] * 2), np.float64
    )
    return terms[:, kept], kept, order


def _fit_values(
    stamps: StarStamps, grid: _Grid, fits: _Fits, terms: Float64, values: Float64, prior: Float64, softness: float
) -> Float64:
    """Least squares for the PSF, held towards `prior` where the stars say little."""
    along_x, along_y = (grid.stamp_weights(offsets) for offsets in fits.offset.T)
    factors = terms * fits.flux[:, None]

    def light(values: Float64) -> Float64:
        return along_y @ np.tensordot(factors, values, 1) @ along_x.swapaxes(1, 2)

    def transposed(images: Float64) -> Float64:
        return np.tensordot(factors.T, along_y.swapaxes(1, 2) @ images @ along_x, 1)

    weights = _robust_weights(stamps, light(values), fits.level, softness)
    distance = np.hypot(grid.nodes[:, None], grid.nodes)
    envelope = prior.max() / (1 + (distance / (0.12 * grid.radius)) ** 3)
    widths = _PRIOR_WIDTH * envelope * np.array([1.0] + [0.1] * (terms.shape[1] - 1))[:, None, None]
    diagonal = np.tensordot(factors.T**2, (along_y**2).swapaxes(1, 2) @ weights @ along_x**2, 1) + widths**-2
    centre = np.zeros_like(values)
    centre[0] = prior

    def normal(flat: Float64) -> Float64:
        trial = flat.reshape(values.shape)
        return (transposed(weights * light(trial)) + trial / widths**2).ravel()

    residuals = stamps.values - fits.level[:, None, None] - light(values)
    pull = transposed(weights * residuals) + (centre - values) / widths**2
    matrix = LinearOperator((values.size,) * 2, normal, dtype=float)
    step = cg(matrix, pull.ravel(), rtol=1e-3, maxiter=25, M=sparse.diags_array(1 / diagonal.ravel()))[0]
    return values + step.reshape(values.shape)


def _with_wings(grid: _Grid, values: Float64, oversampling: int) -> Float64:
    """Continue the PSF as r⁻³, the fall of any sharp-edged mirror's, at the strength that its outer half shows."""
    inner, outer = grid.radius, _WINGS_REACH * grid.radius
    side = 2 * int(outer) * oversampling + 1
    radius, offsets = radii(side, oversampling), (np.arange(side) - side // 2) / oversampling
    along = grid.weights(offsets)
    planes = along @ values @ along.T
    ring = (radius > 0.5 * inner) & (radius < inner)
    design = np.array([radius[ring] ** -3, np.ones(ring.sum())]) * radius[ring]
    strength, level = np.linalg.lstsq(design.T, planes[0][ring] * radius[ring])[0]
    most = 0.15 * planes[0][radius < inner].sum() / oversampling**2 * inner / (2 * np.pi)
    if not 0 <= strength <= most:
        strength = np.clip(strength, 0, most)
        level = np.mean((planes[0] - strength / np.maximum(radius, 1) ** 3)[ring & (radius > 0.75 * inner)])
    planes[0] -= level  # the stars' own wings were taken for part of their sky
    measured = ramp((inner - radius) / (0.3 * inner))
    planes *= measured
    planes[0] += (1 - measured) * strength / np.maximum(radius, 1) ** 3 * (radius < outer)
    total = planes[0].sum() + 2 * np.pi * strength / outer * oversampling**2
    planes[1:] -= planes[1:].sum((1, 2), keepdims=True) * planes[0] / planes[0].sum()  # no flux is lost anywhere
    return planes * ramp((outer - radius) / 4) / total


def _centres(grid: _Grid, values: Float64, width: float) -> Float64:
    """The (x, y) of the light of the core, in each plane."""
    weighted = values * np.exp(-0.5 * (np.hypot(grid.nodes[:, None], grid.nodes) / width) ** 2)
    return np.stack([weighted.sum(1) @ grid.nodes, weighted.sum(2) @ grid.nodes], 1) / weighted[0].sum()


def _regauged(grid: _Grid, values: Float64, fits: _Fits, terms: Float64, width: float) -> Float64:
    """Take out of the PSF what belongs to the stars: a shift, and a flux that changes over the detector."""
    is_core = np.hypot(grid.nodes[:, None], grid.nodes) < 0.5 * grid.radius
    shares = values[:, is_core].sum(1) / values[0, is_core].sum()
    values = np.concatenate([values[:1], values[1:] - shares[1:, None, None] * values[0]])
    shifts = 1.3 * _centres(grid, values, width)  # a weighted centre falls short by about this much
    along_x, along_y = (grid.weights(grid.nodes + 0.01) - grid.weights(grid.nodes - 0.01),) * 2
    slopes = np.array([values[0] @ along_x.T, along_y @ values[0]]) / 0.02
    fits.flux, fits.offset = fits.flux * (terms @ shares), fits.offset + terms @ shifts
    return values + np.tensordot(shifts, slopes, 1)


def modelled_psf(optics: Optics, blur: float, oversampling: int, radius: float) -> Float64:
    side = 2 * int(radius) * oversampling + 1
    psf = aperture_psf(side, oversampling, optics.lambda_over_d, optics.obscuration, blur)
    return (psf * ramp((radius - radii(side, oversampling)) / 4))[None]


def psf_from_stars(stamps: StarStamps, optics: Optics, width: float, oversampling: int) -> MeasuredPsf:
    """`width` is the stars' rough FWHM. With too few stars, the result is an aperture's PSF with a fitted blur."""
    cutoff = float(np.nanmin([optics.cutoff, 2.1 / width]))
    grid = _Grid(stamps.radius, cutoff)
    lambda_over_d, blur = _fit_aperture(stamps, grid, optics, width)
    model = modelled_psf(replace(optics, lambda_over_d=lambda_over_d), blur, oversampling, _WINGS_REACH * grid.radius)
    prior = grid.sampled(model[0], oversampling)
    fits = _fit_stars(stamps, grid, prior, _first_guess(stamps), 4, 20.0)
    is_star = _stellar(fits)
    if is_star.sum() < LEAST_STARS:
        return MeasuredPsf(model, int(is_star.sum()), is_model=True)
    values = prior[None]
    for number in range(_PASSES):
        if number in (0, 2):  # the measured PSF tells stars from galaxies better than the model did
            is_star = _stellar(fits)
            stamps, fits = stamps.only(is_star), _Fits(*(part[is_star] for part in vars(fits).values()))
            terms, kept, order = _legendre(stamps)
            values = np.concatenate([values[:1], np.zeros((len(kept) - 1, *prior.shape))])
        softness = 20.0 if number == 0 else 4.0
        _tie(stamps, fits)
        values = _fit_values(stamps, grid, fits, terms, values, prior, softness)
        for _ in range(3):
            values = _regauged(grid, values, fits, terms, width)
        fits = _fit_stars(stamps, grid, np.tensordot(terms, values, 1), fits, 2, softness)
    measured = cut_at(_with_wings(grid, values, oversampling), oversampling, cutoff)
    planes = np.zeros(((order + 1) ** 2, *measured.shape[1:]))
    planes[kept] = measured
    return MeasuredPsf(planes, len(stamps), is_model=False)
