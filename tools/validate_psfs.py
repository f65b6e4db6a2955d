#!/usr/bin/env python3
"""Measure the coadd's stars where each exposure's PSF must be found from its own stars, beside Piff's and PSFEx's.

    python tools/validate_psfs.py [roman] [ground] [--seed N] [--keep FOLDER] [--write-docs]

GalSim draws the true PSFs. The stars that are judged are a layer of their own, drawn with those PSFs and no noise, so
no fit has seen them. The peers' PSFs go through the same run, and are not corrected. `ground` needs Source Extractor
and PSFEx.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import galsim
import galsim.des
import galsim.roman
import numpy as np
import piff
from astropy.io import fits
from astropy.wcs import WCS
from doc_tables import replace_tables, table
from scipy import ndimage
from timing import ROOT

import mpimcom
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.instruments.roman.facts import DETECTOR, DETECTOR_SIDE
from mpimcom.psf.colour import blackbody_photons
from mpimcom.psf.model import fit_planes, fitting_nodes
from mpimcom.simulation.scene import Frame, Scene, _aimed
from mpimcom.simulation.writers import write_scene

CENTRE = 9.55, -44.1
EXPOSURES = 6
FINE = 4  # samples to a pixel, of the PSFs that are handed over
UNALIGNED = ["weights", "outliers", "background", "stripes"]  # so that a given PSF is held as it is
ROMAN_PIXEL, ROMAN_STARS, ROMAN_STAMP = 0.11, 150, 44  # arcsec; on a detector; pixels
FOCUS_NM, JITTER_ARCSEC = 25.0, (0.004, 0.018)  # the rms of the defocus; the range of the jitter's σ along an axis
GROUND_PIXEL, GROUND_SIDE, GROUND_STAMP, GROUND_SKY = 0.26, 1024, 64, 2000.0  # arcsec; pixels; pixels; electrons


def add(image, profile, x, y, side):
    stamp = profile.drawImage(nx=side, ny=side, scale=1, center=(x, y))
    if (shared := stamp.bounds & image.bounds).isDefined():
        image[shared] += stamp[shared]


def roman_psf(sca, rng):
    """Return (kelvin → Legendre planes without the pixel), with a focus and a jitter of its own."""
    band = galsim.roman.getBandpasses()["H158"]
    wavelengths = np.linspace(band.blue_limit, band.red_limit, 1000)
    parts = np.array_split(wavelengths[band(wavelengths) > 0.01], 5)
    nodes = [np.average(part, weights=band(part)) for part in parts]
    aberrations = np.zeros(5)
    aberrations[4] = rng.normal(0, FOCUS_NM) / 1293  # GalSim's waves
    wide, narrow = rng.uniform(*JITTER_ARCSEC, 2)
    jitter = (
        galsim.Gaussian(sigma=1).transform(wide, 0, 0, narrow).withFlux(1).rotate(rng.uniform(0, 180) * galsim.degrees)
    )
    diffusion = galsim.Gaussian(sigma=0.3 * ROMAN_PIXEL)

    def drawn(x, y, nm):
        at = galsim.PositionD(x + 1, y + 1)
        optics = galsim.roman.getPSF(sca, "H158", at, pupil_bin=8, wavelength=nm, extra_aberrations=aberrations)
        side = ROMAN_STAMP * FINE
        profile = galsim.Convolve(optics, jitter, diffusion)
        return profile.drawImage(nx=side, ny=side, scale=ROMAN_PIXEL / FINE, method="no_pixel").array

    grid = fitting_nodes(2, DETECTOR_SIDE)
    cubes = np.array([fit_planes(np.array([[drawn(x, y, nm) for x in grid] for y in grid])) for nm in nodes])

    def planes(kelvin):
        shares = np.array([band(part) @ blackbody_photons(part, kelvin) for part in parts])
        return np.tensordot(shares / shares.sum(), cubes, 1)

    return planes


def roman_frames(rng):
    """Yield each frame and its stars' (x, y). They have 3,500 to 7,000 K, and S/N from about 50 to 500."""
    count = 4 * ROMAN_STARS
    ra, dec = sky_angles(Projection(*CENTRE, ROMAN_PIXEL).to_sky(*rng.uniform(-1, 1, (2, count)) * DETECTOR_SIDE))
    fluxes, kelvins = 10 ** rng.uniform(3.7, 5.4, count), rng.uniform(3500, 7000, count)
    noise = 15.0
    for number, sca in enumerate((1, 1, 11, 11, 4, 14)):
        header, pointing = _aimed(sca, 10 + 157.0 * (number // 2), CENTRE, *rng.uniform(1200, 2900, 2))
        psf = roman_psf(sca, rng)
        image = galsim.ImageD(DETECTOR_SIDE, DETECTOR_SIDE, xmin=0, ymin=0)
        positions = np.transpose(WCS(header).all_world2pix(ra, dec, 0, quiet=True))
        for (x, y), flux, kelvin in zip(positions, fluxes, kelvins):
            if DETECTOR.holds(y, x):
                u, v = (np.array([x, y]) - (DETECTOR_SIDE - 1) / 2) / (DETECTOR_SIDE / 2)
                here = np.tensordot(np.polynomial.legendre.legvander2d(v, u, (2, 2))[0], psf(kelvin), 1)
                star = galsim.InterpolatedImage(galsim.Image(here, scale=1 / FINE), x_interpolant="lanczos7")
                add(image, flux * star, x, y, ROMAN_STAMP)
        errors = np.sqrt(noise**2 + np.maximum(image.array, 0))
        science = image.array + errors * rng.standard_normal(errors.shape)
        frame = Frame(number, sca, pointing, header, psf(5800), DETECTOR, image.array, science, noise, None, errors)
        yield frame, positions[DETECTOR.holds(positions[:, 1], positions[:, 0])]


def write_piff(frame, positions, path):
    """Piff's usual model: a grid of half pixels, linear over the detector. It is told where the stars are."""
    image = galsim.Image(frame.science, scale=1)
    weight = galsim.Image(frame.stated_errors**-2, scale=1)
    stars = []
    for x, y in positions + 1:
        bounds = galsim.BoundsI(galsim.PositionI(round(x), round(y))).withBorder(11)
        if image.bounds.includes(bounds):
            data = piff.StarData(image[bounds].copy(), galsim.PositionD(x, y), weight[bounds].copy())
            data.properties["chipnum"] = 0
            stars.append(piff.Star(data, None))
    psf = piff.SimplePSF(piff.PixelGrid(scale=0.5, size=37, centered=False), piff.BasisPolynomial(1), max_iter=6)
    psf.set_context({0: image.wcs}, None, None)
    psf.fit(stars)
    psf.write(str(path))


def roman_runs(folder, rng):
    """Return the settings of each run, by its name."""
    if not (folder / "config.json").exists():
        frames, positions = zip(*roman_frames(rng))
        write_scene(folder, Scene(size_arcsec=60, centre=CENTRE, oversampling=FINE), "roman_l2", frames)
        (folder / "piff").mkdir()
        for frame, stars, path in zip(frames, positions, sorted(folder.glob("in/*.asdf"))):
            write_piff(frame, stars, folder / "piff" / f"{path.stem}.piff")
    shared = json.loads((folder / "config.json").read_text())
    del shared["KAPPAC"]
    shared |= {"LAKERNEL": "Sky", "INPSFDRAW": shared["INPSF"]}
    return {
        "`roman`, held as it is": shared | {"INPSF": "roman", "CLEAN": UNALIGNED},
        "`roman`, corrected": shared | {"INPSF": "roman"},
        "Piff's": shared | {"INPSF": [str(folder / "piff"), "piff", FINE], "CLEAN": UNALIGNED},
        "the true ones": shared,
    }


def write_grid(path, psf_at):
    """Write 3 × 3 PSFs as STPSF does. `psf_at` gives the profile, with the pixel response, at (x, y)."""
    nodes = [(y, x) for y in np.linspace(0, GROUND_SIDE - 1, 3) for x in np.linspace(0, GROUND_SIDE - 1, 3)]
    side = GROUND_STAMP * FINE + 1
    cube = [psf_at(x, y).drawImage(nx=side, ny=side, scale=1 / FINE, method="no_pixel").array for y, x in nodes]
    cards = {f"DET_YX{number}": f"({y}, {x})" for number, (y, x) in enumerate(nodes)}
    fits.writeto(path, np.array(cube), fits.Header(cards | {"OVERSAMP": FINE}))


def seeing(rng):
    """Return a turbulent PSF with coma, whose size and shape slope over the frame. Its lengths are pixels."""
    air = galsim.Kolmogorov(fwhm=3.4 * np.exp(rng.normal(0, 0.15)))
    mirror = galsim.OpticalPSF(0.15, defocus=0.3, coma1=rng.normal(0, 0.2), obscuration=0.35)
    side = 2 * GROUND_STAMP * FINE + 1
    both = galsim.Convolve(air, mirror).drawImage(nx=side, ny=side, scale=1 / FINE, method="no_pixel")
    core = both.FindAdaptiveMom().moments_centroid - both.true_center  # on which a WCS is centred
    profile = galsim.InterpolatedImage(both, offset=core)
    terms = rng.normal(0, [[0, 0.01, 0.01], [0.03, 0.01, 0.01], [0.03, 0.01, 0.01]])

    def at(x, y):
        size, g1, g2 = terms @ [1, 2 * x / GROUND_SIDE - 1, 2 * y / GROUND_SIDE - 1]
        return profile.dilate(1 + size).shear(g1=g1, g2=g2)

    return at


def write_ground(folder, rng):
    """Each frame has about 70 stars and twice as many galaxies."""
    count = 240
    positions, fluxes = rng.uniform(-0.53, 0.53, (count, 2)) * GROUND_SIDE, 10 ** rng.uniform(4, 5.7, count)
    discs = [
        galsim.Exponential(half_light_radius=rng.uniform(1, 3)).shear(q=rng.uniform(0.4, 1), beta=turn * galsim.radians)
        for turn in rng.uniform(0, 7, 2 * count // 3)
    ]
    profiles = discs + [galsim.DeltaFunction()] * (count // 3)
    for name in ("in", "true", "psfex"):
        (folder / name).mkdir(parents=True)
    columns = "X_IMAGE Y_IMAGE VIGNET(45,45) FLUX_RADIUS FLUX_APER(1) FLUXERR_APER(1) ELONGATION FLAGS SNR_WIN"
    (folder / "columns").write_text(columns.replace(" ", "\n"))
    for number in range(EXPOSURES):
        psf, middle = seeing(rng), GROUND_SIDE / 2 + rng.uniform(-20, 20, 2)
        image = galsim.ImageD(GROUND_SIDE, GROUND_SIDE, xmin=0, ymin=0)
        for (x, y), flux, profile in zip(positions + middle, fluxes, profiles):
            add(image, flux * galsim.Convolve(profile, psf(x, y)), x, y, GROUND_STAMP)
        cards = Projection(*CENTRE, GROUND_PIXEL, *middle, kind="TAN").fits_cards() | {"GAIN": 1.0, "MAGZP": 30.0}
        electrons = rng.poisson(np.maximum(image.array, 0) + GROUND_SKY).astype(np.float32)
        fits.writeto(folder / f"in/frame{number}.fits", electrons, fits.Header(cards))
        write_grid(
            folder / f"true/frame{number}_psf.fits", lambda x, y, psf=psf: galsim.Convolve(psf(x, y), galsim.Pixel(1))
        )

        extract = "-PARAMETERS_NAME columns -CATALOG_TYPE FITS_LDAC -FILTER N -DETECT_THRESH 3 -PHOT_APERTURES 20"
        fit = "-PSF_SIZE 51,51 -PSFVAR_DEGREES 1 -CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE"
        for command in (f"source-extractor in/frame{number}.fits -CATALOG_NAME f.cat {extract}", f"psfex f.cat {fit}"):
            subprocess.run([*command.split(), "-c", "/dev/null"], cwd=folder, check=True, capture_output=True)
        model = galsim.des.DES_PSFEx(str(folder / "f.psf"))
        write_grid(
            folder / f"psfex/frame{number}_psf.fits",
            lambda x, y, model=model: model.getPSF(galsim.PositionD(x + 1, y + 1)),
        )
    init = [sys.executable, "-m", "mpimcom", "init", "in", "--size", "120"]
    subprocess.run(init, cwd=folder, check=True, capture_output=True)


def ground_runs(folder, rng):
    if not (folder / "config.json").exists():
        write_ground(folder, rng)
    true = [str(folder / "true"), "files", FINE]
    shared = json.loads((folder / "config.json").read_text()) | {"INPSFDRAW": true}
    return {
        "`stars`": shared,
        "PSFEx's": shared | {"INPSF": [str(folder / "psfex"), "files", FINE], "CLEAN": UNALIGNED},
        "the true ones": shared | {"INPSF": true},
    }


def star_errors(folder, name, settings):
    """Return the rms errors of the layer's stars in size, and in each component of their shear."""
    path = folder / f"{name}.json"
    path.write_text(json.dumps(settings | {"EXTRAINPUT": ["cstar14"], "OUTMAPS": "", "OUT": f"{name}/coadd"}))
    subprocess.run([sys.executable, "-m", "mpimcom", "run", path.name, "--overwrite"], cwd=folder, check=True)
    block = mpimcom.open_block(folder / name / "coadd_00_00.fits")
    image = block.layer("cstar14").astype(float)
    sigma = settings["EXTRASMOOTH"] / block.geometry.native_per_pixel
    reach = round(8 * sigma)
    is_peak = (image == ndimage.maximum_filter(image, reach)) & (image > 0.5 * np.nanmax(image))
    errors = []
    for y, x in np.argwhere(is_peak[reach:-reach, reach:-reach]):
        stamp = galsim.Image(image[y : y + 2 * reach + 1, x : x + 2 * reach + 1].copy())
        fit = stamp.FindAdaptiveMom(guess_sig=sigma, precision=1e-8)
        errors.append((fit.moments_sigma / sigma - 1, fit.observed_shape.g1, fit.observed_shape.g2))
    size, *shear = np.transpose(errors)
    print(f"{len(errors)} stars; mean errors {np.mean(errors, 0).round(5)}")
    return np.sqrt(np.mean(size**2)), np.sqrt(np.mean(np.square(shear)))


def main():
    cases = {"roman": roman_runs, "ground": ground_runs}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="the runs whose names hold this")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--write-docs", action="store_true")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for case in options.cases:
            folder = (options.keep or Path(scratch)).absolute() / f"{case}{options.seed}"
            runs = cases[case](folder, np.random.default_rng(options.seed))
            for number, (name, settings) in enumerate(runs.items()):
                if options.only in name:
                    errors = star_errors(folder, f"run{number}", settings)
                    rows.append([case.title(), name, *(f"{1e4 * each:.1f}" for each in errors)])
    text = table(["exposures", "PSFs", "size × 10⁴", "shear × 10⁴"], rows)
    print(text)
    if options.write_docs:
        replace_tables(ROOT / "docs/psfs-from-stars.md", {"psfs": text})


if __name__ == "__main__":
    main()
