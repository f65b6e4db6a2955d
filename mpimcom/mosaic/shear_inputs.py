"""All that a shear code needs of a window of a mosaic. docs/catalogues.md says what each part is for."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.errors import ConfigError
from mpimcom.geometry.window import Window
from mpimcom.layers.registry import split_name
from mpimcom.mosaic.bright_sources import WIDEST_FWHMS, sky_error, wing_errors
from mpimcom.mosaic.handing_on import image_hdus
from mpimcom.mosaic.images import science_image
from mpimcom.mosaic.psfs import full_width, target_psf
from mpimcom.mosaic.stitching import Stitched
from mpimcom.products.correlation import aperture_factor
from mpimcom.products.maps import BRIGHT, HARMLESS, Flag
from mpimcom.products.writer import header, write_fits

_SKY_REACH = 512  # pixels, within which the sky's noise is measured, since a source may fill a small window
_SOURCE_FWHMS = 2  # the radius of the circle in which the weight gives the right noise
_NEEDED_MAPS = ("SIGMA", "ERR", "DQ", "MFRAC")


@dataclass(frozen=True)
class ShearInputs:
    """What a shear code needs, as `Mosaic.for_shear` returns it.

    The images are in flux per pixel, and are 0 where there are no data.

    Attributes
    ----------
    image : CCDData
        The science layer as `Mosaic.image` gives it, with its WCS, errors and PSF.
    noise : array
        A draw of the noise of the sky alone, coadded with the science layer's weights and masks.
    weight : array
        The inverse variance that independent pixels would need for the same noise in a source's flux.
    masked_fraction : array
        The fraction of the exposures' weight that was masked or rejected.
    mask : array
        The bits of DQ that spoil a pixel, and 128 around a very bright source. It is 0 where the pixel is sound.
    """

    image: Any
    noise: Float32
    weight: Float32
    masked_fraction: Float32
    mask: Integers

    @property
    def psf(self) -> Float64:
        return np.asarray(self.image.psf, np.float64)

    def write(self, path: str | Path) -> None:
        """Write a cutout with the further HDUs NOISE, WEIGHT, MFRAC and MASK."""
        hdus = image_hdus(self.image)
        wcs = dict(self.image.wcs.to_header())
        parts = {"NOISE": self.noise, "WEIGHT": self.weight, "MFRAC": self.masked_fraction, "MASK": self.mask}
        write_fits(Path(path), hdus + [fits.ImageHDU(part, header(wcs), name=name) for name, part in parts.items()])


def noise_layer(mosaic: Stitched) -> str:
    """Return the name of the layer of the sky's noise, once the blocks are known to have all that is needed."""
    block = mosaic.any_block()
    names = [name for name in block.layer_names if split_name(name)[0] == "skynoise"]
    lacking = [name for name in _NEEDED_MAPS if name not in block.map_names] + ["skynoise1"] * (not names)
    if lacking:
        raise ConfigError(
            f"{block.path}: lacks {', '.join(lacking)}, which shear codes need; "
            "make the config with `mpimcom init --shear`, and run it"
        )
    return names[0]


def shear_inputs(mosaic: Stitched, window: Window, target: int) -> ShearInputs:
    layer, per_pixel = noise_layer(mosaic), np.float32(mosaic.first.native_per_pixel**2)
    fwhm = full_width(target_psf(mosaic, target))
    wider = window | (window.grown(max(math.ceil(WIDEST_FWHMS * fwhm), _SKY_REACH)) & mosaic.extent)
    science, errors = (mosaic.read(name, wider, target) * per_pixel for name in ("SCI", "ERR"))
    image = science_image(mosaic, window, target)
    bright = wing_errors(science, sky_error(errors), fwhm)[window.within(wider)]
    mask = image.meta["dq"] & ~np.int16(HARMLESS) | np.int16(BRIGHT) * (bright > 0)

    # ERR follows the sources' photons, and a weight that did so would bias their shapes. Σ does not.
    root_sigma = np.sqrt(mosaic.read("SIGMA", wider, target))
    sky_errors = (root_sigma * sky_error(errors / root_sigma))[window.within(wider)]
    has_data = (image.meta["dq"] & Flag.NO_DATA == 0) & (sky_errors > 0)
    weight = np.zeros(window.shape, np.float32)
    factor = aperture_factor(image.meta["noise_correlation"], _SOURCE_FWHMS * fwhm)
    weight[has_data] = (factor * sky_errors[has_data]) ** -2
    image.data = np.nan_to_num(image.data)
    noise = np.nan_to_num(mosaic.read(layer, window, target)) * per_pixel
    masked_fraction = np.nan_to_num(mosaic.read("MFRAC", window, target), nan=1)
    return ShearInputs(image, noise, weight, masked_fraction, mask.astype(np.int16))
