"""A mosaic on any celestial grid. It is well sampled, so it can be interpolated without changing its PSF."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Reals, Stored
from mpimcom.errors import ConfigError, reading
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.mosaic.images import science_image
from mpimcom.mosaic.psfs import full_width, target_psf
from mpimcom.mosaic.stitching import MAX_IMAGE_SIDE, Stitched
from mpimcom.products.maps import Flag

_MARGIN = 8  # native pixels that the interpolation needs beyond the grid


@dataclass(frozen=True)
class OtherGrid:
    wcs: Any
    shape: tuple[int, int]

    @classmethod
    def of(cls, wcs: Any, shape: Any = None) -> "OtherGrid":
        """From a WCS, a header, or the path of a FITS image or of a header's text."""
        from astropy.wcs import WCS

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(wcs, str | Path):
                with reading(path := Path(wcs)), open(path, "rb") as stream:
                    if b"\n" in stream.read(200).partition(b"\x8b")[0]:
                        wcs = fits.Header.fromtextfile(path)
                    else:
                        with fits.open(path) as hdus:
                            wcs = next((hdu.header for hdu in hdus if "CTYPE1" in hdu.header), hdus[0].header).copy()
            wcs = WCS(wcs, naxis=2) if isinstance(wcs, fits.Header) else wcs
        if getattr(wcs, "pixel_n_dim", 0) != 2 or not all(
            str(k).startswith("pos") for k in wcs.world_axis_physical_types
        ):
            raise ConfigError("the output's grid must be a celestial WCS with two axes (wcs, OUTWCS)")
        shape = wcs.array_shape if shape is None else shape
        if np.shape(shape) != (2,) or not all(
            isinstance(n, int | np.integer) and 0 < n <= MAX_IMAGE_SIDE for n in shape
        ):
            raise ConfigError(f"the output's shape must be (rows, columns), each up to {MAX_IMAGE_SIDE}, not {shape}")
        return cls(wcs, (int(shape[0]), int(shape[1])))

    def vectors(self, x: Any, y: Any) -> Float64:
        from astropy.wcs.wcsapi import HighLevelWCSWrapper

        sky = HighLevelWCSWrapper(getattr(self.wcs, "low_level_wcs", self.wcs)).pixel_to_world(x, y).icrs
        return unit_vectors(sky.ra.deg, sky.dec.deg)

    def field(self, native_arcsec: float) -> tuple[list[float], tuple[float, float]]:
        """Return the centre, and the width and height in arcsec, of a mosaic that covers it."""
        vectors = self.vectors(*np.meshgrid(*(np.linspace(0, size - 1, 9) for size in self.shape[::-1])))
        if not np.isfinite(vectors).all():
            raise ConfigError("the output's grid runs off the sky (wcs, OUTWCS)")
        centre = [round(float(angle), 6) for angle in sky_angles(vectors[4, 4])]
        x, y = Projection(centre[0], centre[1], 1.0).to_pixel(vectors)
        width, height = (2 * (float(np.abs(each).max()) + _MARGIN * native_arcsec) for each in (x, y))
        return centre, (width, height)


def _turned(stamps: Stored, jacobian: Reals) -> Float64:
    """Images about their middle pixels, on pixels whose steps in theirs are the columns of `jacobian`."""
    from scipy.ndimage import map_coordinates

    half = stamps.shape[-1] // 2
    reach = math.ceil(half / np.linalg.svd(jacobian, compute_uv=False)[0])
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1][::-1]
    places = np.tensordot(jacobian, offsets, 1)[::-1] + half
    turned = [map_coordinates(each, places, float, order=5) for each in stamps.reshape(-1, *stamps.shape[-2:])]
    return np.reshape(turned, (*stamps.shape[:-2], *places.shape[1:]))


def image_on(mosaic: Stitched, grid: OtherGrid, target: int) -> Any:
    """Values are the flux in each of the grid's pixels, and are NaN near where the mosaic has none."""
    from astropy.nddata import StdDevUncertainty

    from mpimcom.kernels.resampling import Resampler

    rows, columns = grid.shape
    x, y = mosaic.projection.to_pixel(grid.vectors(*np.meshgrid(np.arange(columns + 1.0), np.arange(rows + 1.0))))
    steps = np.array([[np.diff(each, axis=1)[:-1], np.diff(each, axis=0)[:, :-1]] for each in (x, y)], np.float32)
    area, jacobian = np.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0]), steps[..., rows // 2, columns // 2]
    resampler = Resampler(full_width(target_psf(mosaic, target)) / 2.355, np.zeros((2, 2)))
    reach = mosaic.extent.grown(resampler.margin)
    x, y = np.clip(x[:-1, :-1], reach.x0, reach.x1), np.clip(y[:-1, :-1], reach.y0, reach.y1)
    window = Window.bounding(y, x).grown(resampler.margin)
    image, x, y = science_image(mosaic, window, target), x - window.x0, y - window.y0
    smooth = mosaic.stitched("SCI", window, target) * np.float32(mosaic.first.native_per_pixel**2)
    nearest = np.rint(y).astype(int), np.rint(x).astype(int)
    is_blank = resampler.spoilt(~np.isfinite(smooth))[y.astype(int), x.astype(int)] | np.isnan(image.data[nearest])
    if is_blank.all():
        raise ConfigError("the mosaic has no data on that grid (wcs, OUTWCS)")
    scale = np.where(is_blank, np.float32(np.nan), area)
    data = resampler.sample(np.nan_to_num(smooth)[None], x, y)[0] * scale
    errors = None if image.uncertainty is None else StdDevUncertainty(image.uncertainty.array[nearest] * scale)
    meta, middle_area = dict(image.meta), float(area[rows // 2, columns // 2])
    meta["pixel_arcsec"] *= middle_area**0.5
    for name, factor in (("noise_correlation", 1), ("psf_colour", middle_area)):
        meta |= {name: _turned(meta[name], jacobian) * factor} if name in meta else {}
    if "dq" in meta:
        meta["dq"] = meta["dq"][nearest] | is_blank * np.int16(Flag.NO_DATA)
    psf, mask = _turned(image.psf, jacobian) * middle_area, image.mask[nearest] | is_blank
    return type(image)(data, uncertainty=errors, mask=mask, wcs=grid.wcs, meta=meta, unit=image.unit, psf=psf)
