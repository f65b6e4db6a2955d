#!/usr/bin/env python3
"""Draw docs/real_stars.png: real stars from Spitzer's IRAC, by the `drizzle` package and by mpimcom.

    python tools/draw_comparison.py FOLDER_OF_FRAMES PSF_FILE

It needs `pip install drizzle`. Drizzle has pixfrac 1, and is also shown smoothed to mpimcom's width.
"""

import sys
import warnings
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from drizzle.resample import Drizzle
from drizzle.utils import calc_pixmap
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy import ndimage, optimize
from timing import ROOT

import mpimcom

STARS, REACH = 6, 22


def drizzled(paths: list[Path], image: object) -> np.ndarray:
    made = Drizzle(out_shape=image.shape, fillval="0")
    for path in paths:
        data, header = fits.getdata(path, header=True)
        pixmap = calc_pixmap(WCS(header, fix=False), image.wcs, shape=data.shape)
        values = np.nan_to_num(data - np.nanmedian(data)).astype("f4")
        made.add_image(values, 1.0, pixmap, weight_map=np.isfinite(data).astype("f4"))
    return made.out_img


def moments(stamp: np.ndarray) -> tuple[float, float]:
    found = galsim.Image(stamp.astype(float)).FindAdaptiveMom(strict=False)
    return found.moments_sigma, found.observed_shape.g


def main() -> None:
    warnings.simplefilter("ignore")
    paths = sorted(Path(sys.argv[1]).glob("*.fits"))
    image = mpimcom.coadd(paths, size_arcsec=170, psf=sys.argv[2])
    ours, plain, width = np.nan_to_num(image.data), drizzled(paths, image), moments(image.psf)[0]
    is_peak = (ours == ndimage.maximum_filter(ours, 2 * REACH)) & ~ndimage.maximum_filter(
        image.mask, 2 * REACH + 1, cval=True, mode="constant"
    )
    peaks = np.argwhere(is_peak)[np.argsort(-ours[is_peak])]
    parts = [np.s_[y - REACH : y + REACH + 1, x - REACH : x + REACH + 1] for y, x in peaks]
    parts = [part for part in parts if 0 < moments(plain[part])[0] < 1.3 * width][:STARS]

    def excess(blur: float) -> float:
        return np.median([moments(ndimage.gaussian_filter(plain[part], blur))[0] for part in parts]) - width

    blur = optimize.brentq(excess, 0, 4) if excess(0) < 0 else 0
    rows = {"drizzle": plain, "drizzle, at\nthe same width": ndimage.gaussian_filter(plain, blur), "mpimcom": ours}
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for axes, (name, data) in zip(figure.subplots(3, STARS), rows.items()):
        shapes = [moments(data[part])[1] for part in parts]
        print(name.replace("\n", " "), f"median ellipticity {np.median(shapes):.3f}")
        for place, part in zip(axes, parts):
            place.imshow(data[part] / data[part].max(), origin="lower", cmap="magma", norm=AsinhNorm(0.02, -0.005, 1))
            place.set(xticks=[], yticks=[])
        axes[0].set_ylabel(name)
    figure.savefig(ROOT / "docs/real_stars.png", dpi=90)


if __name__ == "__main__":
    main()
