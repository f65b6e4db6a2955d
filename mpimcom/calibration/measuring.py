"""All that the calibration needs of one exposure, small enough that its neighbours' can be held beside it."""

import hashlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import astuple, dataclass

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask, Rows, Stored
from mpimcom.calibration.science import science_pixels, unmasked_pixels
from mpimcom.cleaning import alignment, backgrounds, binning
from mpimcom.cleaning.noise import background_noise
from mpimcom.config.model import Config
from mpimcom.exposures.astrometry import DetectorMap, directions, window_reaching
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import DETECTOR
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.index.footprints import Footprint
from mpimcom.instruments.psf_sources import load_psf
from mpimcom.products.calibration import Correction

_NOISE_WINDOW = 1024  # pixels on a side, at most
_NOISE_MARGIN = 56
_STRIP = 511  # rows that are read at a time, in float64
_ABSURD = 1e9  # σ


@dataclass(frozen=True)
class Measurement:
    """Values are in the science layer's units, and places on the sky are pixels of the first block."""

    content: str  # a digest of the pixels that were looked at
    noise: float
    variance_scale: float
    area: float  # native pixels, of the mosaic that it covers
    stars: Rows  # their x and y in arcsec
    binned: binning.Binned | None = None
    cell_places: Float64 | None = None  # (2, cell)
    to_detector: DetectorMap | None = None

    def to_arrays(self) -> dict[str, Stored]:
        arrays = {"content": np.array(self.content), "stars": self.stars}
        arrays["numbers"] = np.array([self.noise, self.variance_scale, self.area])
        if self.binned and self.to_detector and self.cell_places is not None:
            bounds, coefficients, scale = astuple(self.to_detector)
            arrays |= vars(self.binned) | {"cell_places": self.cell_places, "coefficients": coefficients}
            arrays |= {"bounds": np.array(bounds), "scale": np.array(scale)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Stored]) -> "Measurement":
        noise, variance_scale, area = arrays["numbers"].tolist()
        if "cells" not in arrays:
            return cls(str(arrays["content"]), noise, variance_scale, area, arrays["stars"])
        binned = binning.Binned(*(arrays[name] for name in ("cells", "counts", "rows", "row_counts")))
        to_detector = DetectorMap(Window(*arrays["bounds"].tolist()), arrays["coefficients"], float(arrays["scale"]))
        return cls(
            str(arrays["content"]),
            noise,
            variance_scale,
            area,
            arrays["stars"],
            binned,
            arrays["cell_places"],
            to_detector,
        )


def _sound_pixels(exposure: Exposure, window: Window) -> tuple[Float32, Mask]:
    values = science_pixels(exposure, window, Correction())
    good = unmasked_pixels(exposure, window) & np.isfinite(values)
    if (saturated := exposure.saturated(window)) is not None:
        good &= ~saturated
    return np.where(good, values, np.float32(0)), good


def _overlap(exposure: Exposure, first: BlockGeometry) -> tuple[Window, float]:
    """Return a window that shows the noise where the exposure meets the mosaic, and the area that they share."""
    config = first.config
    mosaic = Window.square(config.blocks_per_side * config.output_size[0]).shifted(config.pad, config.pad)
    pixels = mosaic.scaled(first.stamp_side)
    if not (window := window_reaching(exposure, first.projection, pixels)):
        return Window.around(DETECTOR.y1 // 2, DETECTOR.x1 // 2, _NOISE_WINDOW // 2), 0.0
    columns, rows = (
        np.linspace(low, high, 129)[1::2] for low, high in ((window.x0, window.x1), (window.y0, window.y1))
    )
    x, y = first.projection.to_pixel(directions(exposure, columns[None, :] - 0.5, rows[:, None] - 0.5))
    middle = Window.around((window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2, _NOISE_WINDOW // 2)
    return window.grown(_NOISE_MARGIN) & middle & DETECTOR, float(pixels.holds(y, x).mean() * np.prod(window.shape))


def _whole_detector(exposure: Exposure, noise: float) -> tuple[Float32, Mask]:
    """In units of the noise."""
    image, good = np.empty(DETECTOR.shape, np.float32), np.empty(DETECTOR.shape, bool)
    for top in range(0, DETECTOR.y1, _STRIP):
        strip = Window(top, top + _STRIP, 0, DETECTOR.x1) & DETECTOR
        values, good[strip.slices] = _sound_pixels(exposure, strip)
        good[strip.slices] &= values != 0  # blank parts of a detector show neither its sky nor its stripes
        image[strip.slices] = np.clip(values, -_ABSURD * noise, _ABSURD * noise) / np.float32(noise)
    return image, good


def _stars(exposure: Exposure, first: BlockGeometry, excess: Float32, good: Mask, noise: float) -> Rows:
    stars = alignment.find_stars(excess, good, load_psf(exposure.config.psf_source, exposure))
    if stars.size:
        x, y = first.projection.to_pixel(directions(exposure, stars["x"], stars["y"]))
        stars["x"], stars["y"], stars["flux"] = x * first.pixel_arcsec, y * first.pixel_arcsec, stars["flux"] * noise
        stars["position_error"] *= first.pixel_arcsec / first.native_per_pixel
    return stars


def measure(config: Config, footprint: Footprint) -> Measurement:
    first, stars = BlockGeometry(config, 0), np.zeros(0, alignment.STAR)
    with closing(footprint.exposure(config)) as exposure:
        window, area = _overlap(exposure, first)
        values, good = _sound_pixels(exposure, window)
        with np.errstate(all="ignore"):
            stated = exposure.variance(window)
        noise = background_noise(values, None if stated is None else stated * footprint.time_scale**2, good)
        digest = hashlib.sha256(values.tobytes() + repr(noise).encode())
        if not noise.sigma or not {"background", "stripes", "align"} & {*config.cleaning}:
            return Measurement(digest.hexdigest()[:16], noise.sigma, noise.variance_scale, area, stars)
        image, good = _whole_detector(exposure, noise.sigma)
        excess = binning.excess_over_sky(image, good)
        binned = binning.bin_empty_sky(image, good, excess)
        binned = binning.Binned(
            binned.cells * np.float32(noise.sigma),
            binned.counts,
            binned.rows * np.float32(noise.sigma),
            binned.row_counts,
        )
        if "align" in config.cleaning:
            stars = _stars(exposure, first, excess, good, noise.sigma)
        cells = directions(exposure, backgrounds.CENTRES[None, :], backgrounds.CENTRES[:, None])
        places = np.array(first.projection.to_pixel(cells)).reshape(2, -1)
        to_detector = DetectorMap.fit(exposure, first.projection, DETECTOR)
    digest.update(binned.cells.tobytes() + stars.tobytes())
    return Measurement(
        digest.hexdigest()[:16], noise.sigma, noise.variance_scale, area, stars, binned, places, to_detector
    )
