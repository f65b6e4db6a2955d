#!/usr/bin/env python3
"""Measure light curves and the table of changes on 100 supernovae in 60 exposures, and on real IRAC frames.

    python tools/validate_changes.py [--irac FOLDER] [--write-docs]

GalSim draws the sources. Half of the supernovae lie on hosts, and the first 12 exposures are the template.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from doc_tables import replace_tables, table
from scipy import ndimage
from timing import ROOT

import mpimcom

sys.path.insert(0, str(ROOT))
from tests.small_frames import EFFECTIVE, FIRST_MJD, PIXEL, Frames, grid_of_stars, sky  # noqa: E402

COUNT, EARLY, PHOTON, SIDE = 60, 12, 0.05, 512  # a unit of flux adds PHOTON to the variance; output pixels
TEMPLATE = [FIRST_MJD, FIRST_MJD + EARLY - 0.5]
PLACES = grid_of_stars(10, 19)[:, :2]
STEADY = np.c_[PLACES[::9] + 9.5, np.full(12, 2e4)][:-1]  # as bright over the noise as magnitude 18 is for Roman


def scene(folder: Path, is_faulty: bool) -> tuple[Path, np.ndarray]:
    """Return the config, and the supernovae's fluxes as (exposure, place)."""
    rng, days = np.random.default_rng(2), np.arange(COUNT)[:, None]
    fluxes = (
        10 ** rng.uniform(1.7, 3, 100) * np.exp(-0.5 * ((days - rng.uniform(25, 50, 100)) / 8) ** 2) * (days >= EARLY)
    )
    hosts = np.c_[np.repeat(PLACES[::2], 4, 0) + rng.normal(0, 1.3, (200, 2)), np.full(200, 60.0)]
    stars = np.vstack([np.c_[PLACES, np.ones(100)], hosts, STEADY])
    frames = Frames(stars, COUNT, (300, 300), np.hstack([fluxes, np.ones((COUNT, len(stars) - 100))]))
    images = frames.images()
    for image in images:
        photons = PHOTON * np.maximum(image.data - 20, 0) * (ndimage.uniform_filter(image.data - 20, 3) > 1.5)
        image.data += rng.normal(0, np.sqrt(photons))
        image.uncertainty.array[:] = np.sqrt(1 + photons)
        if is_faulty:
            image.data += rng.normal(0, 0.5, (300, 1))
            image.wcs.wcs.crpix += rng.normal(0, 0.07, 2)
            for y, x, angle in zip(*rng.uniform(0, 292, (2, 100)), rng.uniform(0, np.pi / 2, 100)):
                steps = np.arange(rng.integers(1, 8))
                image.data[(y + steps * np.sin(angle)).astype(int), (x + steps * np.cos(angle)).astype(int)] += (
                    10 ** rng.uniform(1, 2.7)
                )
    settings = frames.write(folder / "in", images) | {"OUTSIZE": [SIDE // 32, 32, 0.04]}
    if is_faulty:
        fits.setval(folder / "psf.fits", "OVERSAMP", value=6 / 1.01)
    (folder / "config.json").write_text(json.dumps(settings))
    return folder / "config.json", fluxes


def photon_limit(fluxes: np.ndarray) -> np.ndarray:
    """On bare sky, with the template's noise."""
    psf = 36 * EFFECTIVE[1::6, 2::6].ravel()
    own = (psf**2 / (1 + PHOTON * fluxes[..., None] * np.maximum(psf, 0))).sum(-1)
    return np.sqrt(1 / own + 1 / (EARLY * (psf**2).sum()))


def curves(folder: Path) -> list[tuple[str, str]]:
    config, truth = scene(folder, is_faulty=False)
    found = mpimcom.lightcurve(config, sky(*PLACES.T), template=TEMPLATE)
    found = found[found["mjd"] >= FIRST_MJD + EARLY]
    days, flux, error = np.rint(found["mjd"] - FIRST_MJD).astype(int), found["flux"].value, found["flux_err"].value
    truth, is_bare = truth[days, found["source"]], found["source"] % 2 == 1
    weights = truth / error**2
    bias = (weights * (flux - truth)).sum() / (weights * truth).sum()
    return [
        ("points that have a flux", f"{len(found) / (100 * (COUNT - EARLY)):.1%}"),
        ("bias of the fluxes", f"{bias:+.2%}"),
        ("scatter over the stated errors", f"{((flux - truth) / error).std():.2f}"),
        ("scatter over the photon limit, on bare sky", f"{((flux - truth) / photon_limit(truth))[is_bare].std():.2f}"),
    ]


def changes(folder: Path) -> list[tuple[str, str]]:
    config, truth = scene(folder, is_faulty=True)
    words = "difference", config, "--template", "{},{}".format(*TEMPLATE)
    subprocess.run([sys.executable, "-m", "mpimcom", *words], check=True)
    found = Table.read(folder / "out/coadd_differences/changes.ecsv")
    places, days = SkyCoord(found["ra"], found["dec"]), np.rint(found["mjd"] - FIRST_MJD).astype(int)
    nearest, apart, _ = places.match_to_catalog_sky(sky(*PLACES.T))
    is_true, is_listed = apart.arcsec < 1.5 * PIXEL, np.zeros(truth.shape, bool)
    is_listed[days[is_true], nearest[is_true]] = True
    on_steady = places.match_to_catalog_sky(sky(*STEADY[:, :2].T))[1].arcsec < 4 * PIXEL
    area = (COUNT - EARLY) * (SIDE * 0.04 / 60) ** 2
    return [
        (
            "changes above 8σ that are listed, with faults and a PSF 1% off",
            f"{is_listed[truth > 8 * photon_limit(truth)].mean():.1%}",
        ),
        ("false entries for each square arcminute of an exposure", f"{np.count_nonzero(~is_true) / area:.1f}"),
        ("entries on bright steady stars", str(np.count_nonzero(on_steady))),
    ]


def irac(folder: Path, source: Path) -> list[tuple[str, str]]:
    image = mpimcom.coadd(source, size_arcsec=150, folder=folder, psf=source / "psf/irac_ch2_warm_7_psf.fits")
    data = np.where(ndimage.maximum_filter(image.mask, 15), 0, np.nan_to_num(image.data))[15:-15, 15:-15]
    peaks = np.argwhere(data == ndimage.maximum_filter(data, 21))
    peaks = peaks[np.argsort(-data[tuple(peaks.T)])[:8]]
    centres = (
        np.array([ndimage.center_of_mass(image.data[y + 10 : y + 21, x + 10 : x + 21]) for y, x in peaks]) + peaks + 10
    )
    found = mpimcom.lightcurve(folder / "config.json", image.wcs.pixel_to_world(*centres.T[::-1]))
    fluxes = data[tuple(peaks.T)] / image.psf.max()
    scatters = [np.std(curve["flux"]) / flux for curve, flux in zip(found.group_by("source").groups, fluxes)]
    return [
        ("rms of IRAC's eight brightest stars: median, and worst", f"{np.median(scatters):.1%}, {max(scatters):.1%}")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--irac", type=Path, default=ROOT.parent / "shared/flight/irac")
    parser.add_argument("--write-docs", action="store_true", help="put the table into docs/changes.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = curves(Path(scratch, "sound")) + changes(Path(scratch, "faulty"))
        rows += irac(Path(scratch, "irac"), options.irac) if options.irac.exists() else []
    print(made := table(["", "measured"], rows))
    if options.write_docs:
        replace_tables(ROOT / "docs/changes.md", {"measured": made})


if __name__ == "__main__":
    main()
