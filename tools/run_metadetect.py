#!/usr/bin/env python3
"""Run metadetect on the file that `mpimcom cutout --shear` writes, and write its catalogues as one FITS table.

    micromamba create -y -n metadetect -c conda-forge metadetect=0.12.0 ngmix astropy python=3.11
    micromamba run -n metadetect python tools/run_metadetect.py for_shear.fits shapes.fits

It does not import mpimcom. The image is cut into cells, since shearing a large one moves its noise away from the
galaxies. The column `shear` says which sheared image a row is from, and `x` and `y` count the cutout's pixels from 0.
"""

import argparse

import metadetect
import ngmix
import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

CELL, MARGIN = 192, 32  # pixels: a cell lists the sources in its middle, and its margins overlap its neighbours'
WEIGHT_FWHMS = 2  # the width of the moments' weight, over the PSF's
SHEARS = ["noshear", "1p", "1m", "2p", "2m"]  # each is 0.01


def observation(parts, psf, scale):
    def centred(image):
        return ngmix.DiagonalJacobian(row=(len(image) - 1) / 2, col=(len(image) - 1) / 2, scale=scale)

    image, noise, weight, masked_fraction, mask = parts
    is_bad = (mask != 0).astype(np.int32)
    with_psf = {"jacobian": centred(image), "psf": ngmix.Observation(psf, jacobian=centred(psf))}
    return ngmix.Observation(image, weight, is_bad, is_bad, noise, mfrac=masked_fraction, **with_psf)


def settings(fwhm, shears):
    boxes = {"min_box_size": 64, "max_box_size": 64, "box_type": "iso_radius", "rad_min": 4, "rad_fac": 2}
    return {
        "model": "wmom",
        "weight": {"fwhm": WEIGHT_FWHMS * fwhm},
        "metacal": {"psf": "fitgauss", "types": shears, "use_noise_image": True},
        "meds": boxes | {"box_padding": 2},
        "sx": None,
        "bmask_flags": 1,
        "nodet_flags": 1,
    }


def measure(path, shears):
    with fits.open(path) as hdus:
        planes = np.array([hdus[name].data for name in (0, "NOISE", "WEIGHT", "MFRAC", "MASK")], float)
        psf, scale = hdus["PSF"].data.astype(float), hdus[0].header["PIXSCALE"]
    config = settings(2 * scale * np.sqrt(np.count_nonzero(psf > psf.max() / 2) / np.pi), shears)
    planes = np.pad(planes, [(0, 0), *[(MARGIN, MARGIN + -size % CELL) for size in planes.shape[1:]]], "reflect")
    tables = []
    for y0, x0 in CELL * np.argwhere(np.ones(np.array(planes.shape[1:]) // CELL)):
        parts = planes[:, y0 : y0 + CELL + 2 * MARGIN, x0 : x0 + CELL + 2 * MARGIN].copy()
        if not parts[2].all():  # metadetect takes no cell with a hole
            print(f"left out the cell at x = {x0}, y = {y0}: part of it or of its margin has no data")
            continue
        observations = ngmix.observation.get_mb_obs(observation(parts, psf, scale))
        found = metadetect.do_metadetect(config, observations, np.random.RandomState([y0, x0])) or {}
        for shear, rows in found.items():
            if rows is not None:
                x, y = rows["sx_col_noshear"] - MARGIN, rows["sx_row_noshear"] - MARGIN
                table = Table(rows)
                table["shear"], table["x"], table["y"] = shear, x + x0, y + y0
                is_own = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < CELL)
                tables.append(table[is_own & (table["y"] < hdus[0].shape[0]) & (table["x"] < hdus[0].shape[1])])
    if not tables:
        raise SystemExit(f"{path}: no cell has both data everywhere and a source")
    return vstack(tables)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cutout")
    parser.add_argument("output")
    parser.add_argument("--shears", nargs="+", choices=SHEARS, default=SHEARS)
    options = parser.parse_args()
    measure(options.cutout, options.shears).write(options.output, overwrite=True)
