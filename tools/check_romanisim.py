#!/usr/bin/env python3
"""Coadd stars that the mission's simulator drew, with `init` and `run` and nothing edited, and measure them.

    python tools/check_romanisim.py FOLDER --simulator PATH_OF_romanisim-make-image

It needs no reference files, and takes about ten minutes. The status is 1 if fluxes are off by 0.5%, sizes by 0.3% or
places by 2 mas, or if a star's core is rejected or has rings.
"""

import argparse
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import galsim
import galsim.roman
import numpy as np
from astropy.table import Table

import mpimcom
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.products.maps import Flag

CENTRE, MAGNITUDE, EXPOSURES, SIZE_ARCSEC = (9.55, -44.1), 19.0, 6, 40
DATE = datetime(2026, 1, 1)


def aim(ra, dec, roll):
    """The simulator is pointed by the middle of the whole camera. Return the one that centres detector 1 on a place."""
    wanted = middle = galsim.CelestialCoord(ra * galsim.degrees, dec * galsim.degrees)
    for _ in range(3):
        wcs = galsim.roman.getWCS(middle, PA=roll * galsim.degrees, date=DATE, SCAs=1)[1]
        middle = middle.deproject(*wcs.toWorld(galsim.PositionD(2044, 2044)).project(wanted))
    return middle.ra.deg, middle.dec.deg


def simulate(folder, simulator, stars):
    zeros = np.zeros(len(stars[0]))
    columns = {"ra": stars[0], "dec": stars[1], "type": ["PSF"] * len(zeros), "n": zeros - 1}
    columns |= {"half_light_radius": zeros, "pa": zeros, "ba": zeros + 1, "F158": zeros + 10 ** (-MAGNITUDE / 2.5)}
    Table(columns).write(folder / "stars.ecsv", overwrite=True)
    for number, offset in enumerate(np.random.default_rng(0).uniform(-20, 20, (EXPOSURES, 2))):
        path = folder / f"in/r0000101001001001001_{number + 1:04d}_wfi01_f158_cal.asdf"
        roll = 35 * (number % 2)
        ra, dec = aim(*sky_angles(Projection(*CENTRE, 1.0).to_sky(*offset)), roll)
        flags = f"--bandpass F158 --sca 1 --radec {ra} {dec} --roll {roll} --rng_seed {number + 1} --truncate 4"
        flags += f" --date {DATE.isoformat()}"
        if not path.exists():
            subprocess.run([simulator, *flags.split(), "--catalog", folder / "stars.ecsv", path], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--simulator", default="romanisim-make-image")
    options = parser.parse_args()
    (folder := options.folder.resolve()).joinpath("in").mkdir(parents=True, exist_ok=True)
    stars = sky_angles(Projection(*CENTRE, 1.0).to_sky(*np.reshape(np.meshgrid(*[[-12, -4, 4, 12]] * 2), (2, -1))))
    simulate(folder, options.simulator, stars)
    for command in (f"init in --size {SIZE_ARCSEC} --set CTR={CENTRE[0]},{CENTRE[1]} --overwrite", "run config.json"):
        subprocess.run([sys.executable, "-m", "mpimcom", *command.split()], cwd=folder, check=True)
    image, found = mpimcom.Mosaic(folder / "out").image(), []
    for true_x, true_y in np.transpose(image.wcs.world_to_pixel_values(*stars)):
        x, y = round(true_x), round(true_y)
        stamp = image.data[y - 20 : y + 21, x - 20 : x + 21].copy()
        fit = galsim.Image(stamp, xmin=x - 20, ymin=y - 20).FindAdaptiveMom()
        radius, centre = np.hypot(*np.ogrid[-20:21, -20:21]), fit.moments_centroid
        rings = max(abs(stamp[np.rint(radius) == ring].mean()) for ring in range(12, 20)) / stamp.max()
        is_rejected = (image.meta["dq"][y - 2 : y + 3, x - 2 : x + 3] & Flag.OUTLIER).any()
        found.append((fit.moments_amp, fit.moments_sigma, centre.x - true_x, centre.y - true_y, rings, is_rejected))
    ideal = 10 ** ((31.4 - MAGNITUDE) / 2.5), galsim.Image(image.psf).FindAdaptiveMom().moments_sigma
    flux, size, dx, dy, rings, rejected = np.mean(found, axis=0)
    flux, size, mas = flux / ideal[0] - 1, size / ideal[1] - 1, 1000 * image.meta["pixel_arcsec"] * np.hypot(dx, dy)
    print(f"{len(found)} stars are off by {flux:+.2%} in flux, {size:+.2%} in size and {mas:.1f} mas in place")
    print(f"their rings reach {rings:.2%} of their peaks, and {rejected:.0%} of their cores have a rejected pixel")
    sys.exit(not (abs(flux) < 0.005 and abs(size) < 0.003 and mas < 2 and rings < 0.002 and not rejected))


if __name__ == "__main__":
    main()
