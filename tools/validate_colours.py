#!/usr/bin/env python3
"""The shear bias of galaxies with real spectra, with and without the coadd's PSF for each one's colour.

    python tools/validate_colours.py [--bands H158 ...] [--write-docs]

GalSim's chromatic code draws the PSF of each spectrum through the whole band, and then the sources, in six noiseless
exposures. Each galaxy appears under two opposite shears. It takes about a minute for a band.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import galsim
import galsim.roman
import numpy as np
from astropy.wcs import WCS
from doc_tables import replace_tables, table
from timing import ROOT

import mpimcom
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.instruments.roman.bands import filter_code
from mpimcom.psf.colour import blackbody_photons
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import write_scene

GALAXIES = ("E", 0.3), ("Im", 0.6), ("Sbc", 0.9), ("E", 1.2), ("Scd", 1.6), ("Sbc", 2.0)
KELVINS, RADII = (3000, 5800, 10000), (0.15, 0.25, 0.35)
SHEAR, SPACING, REACH, PIXEL = 0.05, 5.0, 40, 0.0390625


def spectra() -> list[galsim.SED]:
    stars = [galsim.SED(lambda nm, k=kelvin: blackbody_photons(nm, k), "nm", "fphotons") for kelvin in KELVINS]
    return [galsim.SED(f"CWW_{name}_ext.sed", "Ang", "flambda").atRedshift(z) for name, z in GALAXIES] + stars


def sources() -> list[tuple[int, galsim.GSObject]]:
    """The number of each one's spectrum, and its profile along west and north."""
    galaxies = [
        (number, galsim.Exponential(half_light_radius=radius).shear(g1=sign * SHEAR))
        for number in range(len(GALAXIES))
        for radius in RADII
        for sign in (1, -1)
    ]
    return galaxies + [(len(GALAXIES) + number, galsim.DeltaFunction()) for number in range(len(KELVINS))]


def coadd(band: str, folder: Path, places: np.ndarray) -> mpimcom.Mosaic:
    bandpass, psfs = galsim.roman.getBandpasses()[band].thin(1e-5), []
    # The coarse images that `n_waves` interpolates change the PSF's size by more than is to be measured here.
    exact, fine = galsim.roman.getPSF(1, band, pupil_bin=8), {"nx": 601, "ny": 601, "scale": 0.11 / 6}
    count = round(np.log(bandpass.red_limit / bandpass.blue_limit) / 0.015)
    waves = np.geomspace(bandpass.blue_limit * 0.9999, bandpass.red_limit * 1.0001, count)
    images = [exact.evaluateAtWavelength(wave).drawImage(method="no_pixel", dtype=float, **fine) for wave in waves]
    optics = galsim.InterpolatedChromaticObject.from_images(images, waves)
    for spectrum in spectra():
        star = galsim.Convolve(galsim.DeltaFunction() * spectrum.withFlux(1, bandpass), optics)
        image = star.drawImage(bandpass, method="no_pixel", dtype=float, **fine)
        psfs.append(
            galsim.InterpolatedImage(galsim.Image(image.array, scale=1 / 6), x_interpolant="lanczos15", pad_factor=4)
        )
    frames = []
    for seed, (roll, scene) in enumerate(
        (roll, Scene(filter_code(band), rolls=1, stars=0, galaxies=0, size_arcsec=36.0)) for roll in (0, 1)
    ):
        for frame in replace(scene, seed=seed).frames():
            header, (cos, sin) = frame.header.copy(), (np.cos(roll), np.sin(roll))
            x, y = WCS(header).all_world2pix(*scene.centre, 0)
            for name in ("A_*", "B_*"):
                del header[name]
            header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRPIX1=x + 1, CRPIX2=y + 1, LONPOLE=180.0)
            header.update(CRVAL1=scene.centre[0], CRVAL2=scene.centre[1])
            header.update(
                {f"CD{k}": v * 0.11 / 3600 for k, v in zip(("1_1", "1_2", "2_1", "2_2"), (-cos, sin, sin, cos))}
            )
            pixels = galsim.ImageD(*frame.window.shape[::-1], xmin=frame.window.x0, ymin=frame.window.y0, scale=1)
            for (number, profile), place in zip(sources(), np.transpose(WCS(header).all_world2pix(*places, 0))):
                seen = galsim.Convolve(profile.dilate(1 / 0.11).rotate(-roll * galsim.radians), psfs[number])
                stamp = seen.withFlux(seen.flux * 1e4).drawImage(
                    nx=100, ny=100, scale=1, center=tuple(place), dtype=float
                )
                pixels[stamp.bounds & pixels.bounds] += stamp[stamp.bounds & pixels.bounds]
            frames.append(replace(frame, obsid=len(frames), header=header, science=pixels.array))
    config = mpimcom.load_config(write_scene(folder, scene, frames=frames)).to_dict()
    config = {name: config[name] for name in ("INDATA", "FILTER", "CTR", "OUTPSF", "EXTRASMOOTH", "OUT")}
    config |= {"INPSF": "roman", "LAKERNEL": "Sky", "BLOCK": 1, "OUTSIZE": [28, 32, PIXEL], "OUTMAPS": ""}
    return mpimcom.Mosaic(mpimcom.coadd_block(config).path)


def measure(band: str) -> tuple[str, ...]:
    offsets = SPACING * (np.array(np.divmod(np.arange(len(sources())), 6)) - [[3.0], [2.5]])  # pairs are neighbours
    places = np.array(sky_angles(Projection(9.55, -44.1, 1.0).to_sky(*offsets)))
    with tempfile.TemporaryDirectory() as folder:
        mosaic, found, all_spectra = coadd(band, Path(folder), places), [], spectra()
        image = mosaic.image()
        for (number, profile), place in zip(sources(), places.T):
            x, y = np.array(image.wcs.world_to_pixel_values(*place))
            column, row = round(x), round(y)
            stamps = [image.data[row - REACH : row + REACH + 1, column - REACH : column + REACH + 1]]
            for psf in (mosaic.psf_at(place, spectrum=all_spectra[number]), image.psf):
                psf = galsim.InterpolatedImage(galsim.Image(psf, scale=PIXEL), x_interpolant="lanczos15")
                size = {"nx": 2 * REACH + 1, "ny": 2 * REACH + 1, "scale": PIXEL, "offset": (x - column, y - row)}
                stamps.append(galsim.Convolve(profile, psf).drawImage(method="no_pixel", **size).array)
            fits = [galsim.Image(stamp.astype(float)).FindAdaptiveMom() for stamp in stamps]
            found.append([(fit.observed_shape.g1, fit.moments_sigma) for fit in fits])
    shapes, sizes = np.array(found)[: -len(KELVINS), :, 0], np.array(found)[-len(KELVINS) :, :, 1]
    responses = shapes[::2] - shapes[1::2]
    biases, errors = responses[:, :1] / responses[:, 1:] - 1, np.abs(sizes[:, :1] / sizes[:, 1:] - 1).max(0)
    cells = [f"{1e4 * each.mean():+.2f} ± {1e4 * each.std() / np.sqrt(len(each) - 1):.2f}" for each in biases.T]
    return band, *cells, f"{1e4 * errors[0]:.1f}", f"{1e4 * errors[1]:.0f}"


def wide_galaxy() -> float:
    """Return the fractional error of the flux of a galaxy 1′ across, in H158 and with the default cleaning."""
    scene, frames, flux = Scene(stars=0, galaxies=0, rolls=1, noise=0.02, size_arcsec=70.0), [], 1e7
    galaxy = galsim.Exponential(half_light_radius=5.5).withFlux(flux)
    seen = galsim.Convolve(galaxy, galsim.roman.getPSF(1, "H158", pupil_bin=8, wavelength=1579.0))
    for frame in scene.frames():
        wcs, (rows, columns) = WCS(frame.header), frame.window.shape
        centre = galsim.PositionD(
            *np.subtract(wcs.all_world2pix(*scene.centre, 0), (frame.window.x0 - 1, frame.window.y0 - 1))
        )
        local = galsim.JacobianWCS(*(3600 * wcs.pixel_scale_matrix).ravel())
        frames.append(
            replace(
                frame,
                science=frame.science + seen.drawImage(galsim.ImageD(columns, rows, wcs=local), center=centre).array,
            )
        )
    with tempfile.TemporaryDirectory() as folder:
        write_scene(Path(folder), scene, frames=frames)
        settings = {
            "INPSF": "roman",
            "CLEAN": "all",
            "OUTMAPS": "",
            "OUTSIZE": [22, 32, 0.1],
            "BLOCK": 1,
            "SKYRTOL": 1e-2,
        }
        image = mpimcom.coadd(Path(folder, "in"), scene.centre, 70, **settings)
    ideal = galaxy.drawImage(nx=image.shape[1], ny=image.shape[0], scale=0.1).array
    return float(np.nansum(image.data, dtype=float) / ideal.sum(dtype=float) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bands", nargs="*", default=["Y106", "J129", "H158", "F184", "W146"])
    parser.add_argument("--write-docs", action="store_true", help="put the table into docs/lensing.md")
    options = parser.parse_args()
    heads = ["band", "m × 10⁴, with `psf_at`", "with the target PSF", "stars' worst size error × 10⁴, with `psf_at`"]
    print(made := table([*heads, "with the target PSF"], map(measure, options.bands)))
    print(
        sentence := f"A galaxy 1′ across keeps its flux to {wide_galaxy():+.2%}, with INPSF `roman` and all cleaning."
    )
    if options.write_docs:
        replace_tables(ROOT / "docs/lensing.md", {"colours": f"{made}\n\n{sentence}"})


if __name__ == "__main__":
    main()
