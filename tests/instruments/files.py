"""Small FITS files with one bright pixel, and what a reader makes of them."""

import numpy as np
from astropy.io import fits

from mpimcom.config.validation import make_input_config
from mpimcom.planning.recipes import read_options
from tests.small_frames import turned_wcs

SHAPE = 40, 48
STAR = 20, 23  # the pixel, near the middle, that holds LIGHT
SKY, NOISE, LIGHT = 1000.0, 5.0, 20_000.0


def pixels(seed=0):
    image = np.random.default_rng(seed).normal(SKY, NOISE, SHAPE)
    image[STAR] = SKY + LIGHT
    return image.astype("f4")


def spot(value, elsewhere=0, dtype="f4", at=(3, 4)):
    plane = np.full(SHAPE, elsewhere, dtype)
    plane[at] = value
    return plane


def image(data=None, name=None, cards=(), chip=0, pixel=0.2):
    header = turned_wcs(10, (20, 30 - 50 * chip), pixel).to_header()
    header.update(cards)
    return fits.ImageHDU(pixels(chip) if data is None else data, header, name)


def write(path, *hdus, first=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(first))), *(hdus or [image()])]).writeto(path)
    return path


def inventory(folder, format="fits", **keys):
    """Return all the exposures, ready to read, and why each other file is left out, by its name."""
    config = make_input_config({"INDATA": [str(folder), format], "FILTER": "any", "NATIVEPIX": 0.2} | keys)
    found = config.exposure_format.inventory(config.source, None, config.conventions)
    exposures = [each.opened(read_options(config)) for each in found.exposures]
    return exposures, {path.name: reason.text for path, reason in found.left_out.items()}


def whole(exposure):
    with exposure:
        return exposure.read(exposure.bounds, with_variance=True)


def only(folder, format="fits", **keys):
    (exposure,), _ = inventory(folder, format, **keys)
    return exposure


def rejected(exposure):
    return np.argwhere(~whole(exposure).usable).tolist()
