"""All that the calibration needs of one exposure, small enough that its neighbours' can be held beside it."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cache

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask, Stored
from mpimcom.exposures.astrometry import DetectorMap, directions, window_reaching
from mpimcom.exposures.cutout import Cutout, PixelFlag
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprint
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.model.mosaic import backgrounds, binning, stripes
from mpimcom.model.mosaic.backgrounds import Freedom
from mpimcom.model.mosaic.cells import COARSE, Cells
from mpimcom.model.mosaic.exposure_sources import ExposureSources, sources_to_arrays
from mpimcom.model.noise import Noise, background_noise
from mpimcom.model.science import corrected_cutout
from mpimcom.model.sky_level import sky_level
from mpimcom.psf.given import Given
from mpimcom.recipe.recipe import Recipe

_NOISE_WINDOW = 1024  # pixels on a side, at most
_NOISE_MARGIN = 56
_STRIP_PIXELS = 1 << 20  # that are read at a time, in float64
_ROUNDING = 2e-6  # of the sky's level, below which scatter is that of float32
_CLIP = 1e9  # σ
_BEYOND_STAMP = 8  # pixels, to which the PSF is kept for the fits of stars
_LEAST_EMPTY = 0.3  # of an exposure's pixels, for its rows to tell their stripes without a model of the sky
_SMALL_IMAGE, _SMALL_CELL = 512, 8  # pixels: the longer side of an image that tiles see most of, and that of its cells
_shared_cells = cache(Cells)  # exposures of one detector share the tables that it works out


@dataclass(frozen=True)
class Facts:
    """Values are in the science layer's units, and places are native pixels on the mosaic's plane."""

    noise: float = 0.0
    variance_scale: float = 0.0
    area: float = 0.0  # of the mosaic that it covers
    pivot_x: float = 0.0  # the middle of that area
    pivot_y: float = 0.0
    is_tied: bool = False
    is_blank: bool = False
    lacks_errors: bool = False  # although the file has a place for them
    fwhm: float = 0.0  # of its PSF, if its stars were looked for
    level: float = 0.0  # of its empty sky, above what its reader has subtracted
    level_error: float = math.inf
    seconds: float = math.nan


@dataclass(frozen=True)
class Summary:
    """What every rank knows of an exposure's measurement."""

    content: str = ""
    facts: Facts = Facts()
    coarse_shape: tuple[int, int] = (0, 0)  # rows of cells, and channels; none if it was not binned
    has_offsets: bool = False
    error: str = ""
    left_out: str = ""


@dataclass(frozen=True)
class Survey:
    """An exposure's empty sky, in units of its noise, and how it lies on the mosaic's plane."""

    cells: Cells
    binned: binning.Binned
    freedom: Freedom
    nodes: Float64  # (2, node, node), in pixels of the first block
    to_detector: DetectorMap


@dataclass(frozen=True)
class Measurement:
    content: str  # a digest of the pixels that were looked at
    facts: Facts
    survey: Survey | None = None

    def to_arrays(self) -> dict[str, Stored]:
        arrays = {"content": np.array(self.content), "facts": np.array(astuple(self.facts))}
        if survey := self.survey:
            bounds, coefficients, scale = astuple(survey.to_detector)
            arrays |= vars(survey.binned) | {"nodes": survey.nodes, "freedom": np.array(survey.freedom)}
            arrays |= {"bounds": np.array(bounds), "coefficients": coefficients, "scale": np.array(scale)}
            arrays["layout"] = np.array([*survey.cells.bounds.shape, survey.cells.side, *survey.cells.channel_edges])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Stored]) -> "Measurement":
        survey = None
        if "layout" in arrays:
            height, width, side, *edges = arrays["layout"].tolist()
            survey = Survey(
                _shared_cells(Window(0, height, 0, width), tuple(edges), side),
                binning.Binned(arrays["means"], arrays["counts"], arrays["alternation"]),
                Freedom(*arrays["freedom"].tolist()),
                arrays["nodes"],
                DetectorMap(Window(*arrays["bounds"].tolist()), arrays["coefficients"], float(arrays["scale"])),
            )
        return cls(str(arrays["content"]), Facts(*arrays["facts"].tolist()), survey)


def _sound_pixels(cutout: Cutout) -> tuple[Float32, Mask]:
    """Return the image, with zeros where it is not to be measured, and the mask of the other pixels."""
    good = ~cutout.has(PixelFlag.REJECTED | PixelFlag.SATURATED) & np.isfinite(cutout.image)
    return np.where(good, cutout.image, np.float32(0)), good


def _overlap(exposure: Exposure, first: BlockGeometry) -> tuple[Window, float, complex]:
    """Return a window that shows the noise where the exposure meets the mosaic, the area they share, and its middle."""
    grid, scale = first.grid, first.native_per_pixel
    pixels = Window.square(grid.blocks_per_side * grid.block_stamps).shifted(grid.pad, grid.pad).scaled(grid.stamp_side)
    window = window_reaching(exposure, first.projection, pixels) or exposure.surroundings
    columns, rows = (np.linspace(*ends, 129)[1::2] for ends in ((window.x0, window.x1), (window.y0, window.y1)))
    x, y = first.projection.to_pixel(directions(exposure, columns[None, :] - 0.5, rows[:, None] - 0.5))
    is_inside = pixels.holds(y, x)
    pivot = complex(np.average(x + 1j * y, weights=is_inside + 1e-9)) * scale
    sample = window.grown(_NOISE_MARGIN) & window.middle_pixel.grown(_NOISE_WINDOW // 2) & exposure.surroundings
    return sample, float(is_inside.mean() * np.prod(window.shape)), pivot


def measured_noise(exposure: Exposure, window: Window, rejects_blank: bool) -> tuple[Noise, bool, bytes]:
    """Also return whether the file's errors are of no use, and the pixels that were looked at."""
    cutout = corrected_cutout(exposure, window, rejects_blank, with_variance=True)
    values, good = _sound_pixels(cutout)
    stated = cutout.variance
    noise = background_noise(values, None if stated is None else stated * exposure.correction.scale**2, good)
    if not noise.variance_scale and noise.sigma < _ROUNDING * abs(exposure.subtracted_sky(window)):
        noise = Noise(0.0, 0.0, is_noiseless=True)
    return noise, stated is not None and not noise.variance_scale and bool(good.any()), values.tobytes()


def whole_detector(exposure: Exposure, noise: Noise, rejects_blank: bool) -> tuple[Float32, Mask]:
    """In units of the noise."""
    image, good = np.zeros(exposure.bounds.shape, np.float32), np.zeros(exposure.bounds.shape, bool)
    around, limit = exposure.surroundings, _CLIP * noise.sigma
    height = max(_STRIP_PIXELS // around.shape[1], 1)
    for top in range(around.y0, around.y1, height):
        strip = Window(top, top + height, around.x0, around.x1) & around
        values, good[strip.slices] = _sound_pixels(corrected_cutout(exposure, strip, rejects_blank))
        # Blank parts of a detector show neither its sky nor its stripes.
        if not (noise.is_noiseless or noise.has_few_photons):
            good[strip.slices] &= values != 0
        np.divide(np.clip(values, -limit, limit, out=values), np.float32(noise.sigma), out=image[strip.slices])
    return image, good


def native_plane(first: BlockGeometry) -> Projection:
    """Return the first block's projection, in native pixels."""
    plane, scale = first.projection, first.native_per_pixel
    return replace(plane, pixel_arcsec=plane.pixel_arcsec / scale, x0=plane.x0 * scale, y0=plane.y0 * scale)


def measure(recipe: Recipe, footprint: Footprint) -> tuple[Measurement, dict[str, dict[str, Stored]]]:
    """Also return by name the large parts, which only one step needs: the `fine` cells, and the `sources`."""
    first = recipe.geometry(0)
    parts: dict[str, dict[str, Stored]] = {}
    steps = set(recipe.cleaning)
    rejects_blank = recipe.weighs_exposures
    with footprint.opened() as exposure:
        window, area, pivot = _overlap(exposure, first)
        noise, lacks_errors, seen = measured_noise(exposure, window, rejects_blank)
        is_blank = not noise.sigma and not corrected_cutout(exposure, exposure.surroundings, rejects_blank).usable.any()
        lacks_errors = lacks_errors and math.isnan(exposure.flux_per_electron())
        is_tied = exposure.is_tied_to_sky()
        facts = Facts(noise.sigma, noise.variance_scale, area, pivot.real, pivot.imag, is_tied, is_blank, lacks_errors)
        digest = hashlib.sha256(seen + repr(facts).encode())
        facts = replace(facts, seconds=exposure.timing().seconds)
        if not noise.sigma or not steps & {"background", "stripes", "align"}:
            return Measurement(digest.hexdigest()[:16], facts), parts
        # A small image has too little empty sky for more than a plane. The tiles' model of the sky finds the rest.
        is_small = recipe.rejects_outliers and max(exposure.shape) <= _SMALL_IMAGE
        cells = _shared_cells(exposure.bounds, exposure.channel_edges(), _SMALL_CELL if is_small else COARSE)
        image, good = whole_detector(exposure, noise, rejects_blank)
        excess = binning.excess_over_sky(image, good, _shared_cells(exposure.bounds, exposure.channel_edges(), COARSE))
        model = recipe.psf.load(exposure) if recipe.reads_psf else None
        if "background" in steps and exposure.options.background == "median" and not noise.is_noiseless:
            level, error = sky_level(image, good, noise.has_few_photons, model)
            facts = replace(facts, level=level * noise.sigma, level_error=error * noise.sigma)
        if "align" in steps and model:
            sources = ExposureSources.find(exposure, image, excess, good, noise.sigma, native_plane(first))
            sources = replace(sources, stamps=sources.stamps.without_neighbours(model.planes[0], model.oversampling))
            psf = Given.of(model, sources.stamps.radius + _BEYOND_STAMP)
            facts = replace(facts, fwhm=psf.fwhm)
            parts["sources"] = sources_to_arrays(sources, psf)
        nodes = np.array(first.projection.to_pixel(directions(exposure, *cells.nodes)))
        to_detector = DetectorMap.fit(exposure, first.projection, exposure.bounds)
    empty = binning.empty_sky(good, excess)
    binned = binning.bin_coarsely(image, empty, excess, cells)
    freedom = Freedom()
    if "stripes" in steps:
        fine = binning.bin_finely(image, empty, cells)
        with np.errstate(over="ignore"):
            parts["fine"] = {name: part.astype(np.float16) for name, part in vars(fine).items()}
        if not (is_small or noise.is_noiseless) and np.count_nonzero(empty) > _LEAST_EMPTY * np.count_nonzero(good):
            has_rows, has_channel_rows = stripes.own_stripes(fine)
            is_uneven = backgrounds.has_uneven_channels(
                backgrounds.coarse_map(cells, binned.means, binned.counts, 1), 1
            )
            freedom = Freedom(has_rows or has_channel_rows, is_uneven or has_channel_rows, has_channel_rows)
    digest.update(binned.means.tobytes())
    return Measurement(digest.hexdigest()[:16], facts, Survey(cells, binned, freedom, nodes, to_detector)), parts
