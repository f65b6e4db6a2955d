"""The end-to-end part of validate_lensing.py: sheared galaxies in the science pixels of spoilt Level 2 files.

Two surveys have opposite shears, and the same noise and faults. The noise is also coadded as a layer, and added to
the ideal image, so that what is left is the work of the faults and of the cleaning.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property

import asdf
import galsim
import numpy as np
from scipy import ndimage

import mpimcom
from mpimcom.analysis.cuts import block_cut
from mpimcom.analysis.galaxies import RADIUS_ARCSEC, IdealImage, sky_shape
from mpimcom.analysis.lensing import shear_biases
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors
from mpimcom.instruments.roman.facts import DETECTOR
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import level2_name, level2_tree, write_scene, write_sparse

SHEAR = 0.04 + 0.03j
SPACING_ARCSEC = 2.8
SECONDS, READ_NOISE = 140.0, 9.0  # the gain is 1
HITS_PER_PIXEL, BAD_SHARE, STRIPES = 7.7e-4, 0.02, 0.3  # the last is over a pixel's noise
SHIFT_ARCSEC, FLUX_SCALE = 0.008, 0.02


@dataclass(frozen=True)
class ShearedScene(Scene):
    shear: complex = 0j

    @cached_property
    def sources(self):
        """On a jittered grid: galaxies of 20.5 to 24 mag, and at every twelfth place a star to align on."""
        rng, half = np.random.default_rng([self.seed, 0]), self.size_arcsec / 2 - RADIUS_ARCSEC - 0.6
        line = np.arange(-half, half, SPACING_ARCSEC)
        places = np.reshape(np.meshgrid(line, line), (2, -1))
        places, count = places + rng.uniform(-0.4, 0.4, places.shape), places.shape[1]
        is_star = np.arange(count) % 12 == 5
        magnitudes = np.where(is_star, rng.uniform(19, 20, count), rng.uniform(20.5, 24, count))
        own = 0.4 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        shapes = (own + self.shear) / (1 + self.shear.conjugate() * own) * ~is_star
        ra, dec = sky_angles(Projection(*self.centre, 1.0).to_sky(*places))
        radii = rng.uniform(0.1, 0.3, count) * ~is_star
        return np.column_stack([ra, dec, 10 ** ((31.4 - magnitudes) / 2.5), radii, shapes.real, shapes.imag])


def misplaced(frames, seed):
    """The errors of place and of flux scale average to zero, as no calibration could find their mean."""
    errors = np.random.default_rng([seed, 2]).standard_normal((len(frames), 3))
    for frame, (east, north, scale) in zip(frames, errors - errors.mean(0)):
        header = frame.header.copy()
        header["CRVAL1"] += SHIFT_ARCSEC * east / 3600 / np.cos(np.radians(header["CRVAL2"]))
        header["CRVAL2"] += SHIFT_ARCSEC * north / 3600
        yield replace(frame, header=header, science=frame.truth * (1 + FLUX_SCALE * scale))


def add_hits(rate, sigma, rng):
    count = rng.poisson(HITS_PER_PIXEL * rate.size)
    (y, x), angles = rng.uniform(6, len(rate) - 6, (2, count)), rng.uniform(0, 2 * np.pi, count)
    lengths, heights = rng.integers(1, 6, count), sigma * 10 ** rng.uniform(1.2, 3.5, count)
    for step in range(5):
        pixels = (y + step * np.sin(angles)).astype(int), (x + step * np.cos(angles)).astype(int)
        np.add.at(rate, pixels, heights * (step < lengths))


def write_raw(inputs, frame, scene):
    """Over the whole detector, in place of the clean file."""
    tree, rng = level2_tree(frame, scene.band), np.random.default_rng([scene.seed, 3, frame.obsid])
    photons = np.maximum(tree["data"], 0) / np.float32(SECONDS)
    err = np.sqrt(photons + np.float32(READ_NOISE / SECONDS) ** 2)
    noise, sigma, rows = err * rng.standard_normal(err.shape, "f4"), err[0, 0], rng.standard_normal((2, len(err)))
    rate = tree["data"] + noise + STRIPES * sigma * (rows[0] + 6 * ndimage.gaussian_filter1d(rows[1], 10))[:, None]
    add_hits(rate, sigma, rng)
    tree |= {"data": rate.astype("f4"), "err": err, "dq": (rng.random(DETECTOR.shape, "f4") < BAD_SHARE).astype("u4")}
    (path,) = inputs.glob(f"{level2_name(frame)}_*_cal.asdf")
    asdf.AsdfFile({"roman": tree}).write_to(path)
    photometry = tree["meta"]["photometry"]
    in_flux = noise[frame.window.slices] * 1e15 * photometry["conversion_megajanskys"] * photometry["pixel_area"]
    write_sparse(inputs / f"labnoise/slope_{frame.obsid}_{frame.sca}.fits", frame.window, in_flux)


def coadded(scene, folder):
    """Only the grid and the noise's layer are set; the κ and all the cleaning are the defaults."""
    frames = list(misplaced(list(scene.frames()), scene.seed))
    settings = json.loads(write_scene(folder, scene, "roman_l2", frames).read_text())
    for frame in frames:
        write_raw(folder / "in", frame, scene)
    del settings["KAPPAC"]
    grid = {"BLOCK": 1, "OUTSIZE": [2 * round(scene.size_arcsec / 2.5), 32, 0.0390625]}
    return mpimcom.coadd_block(settings | grid | {"LAKERNEL": "Sky", "EXTRAINPUT": ["labnoise"]})


def shapes(scene, block):
    """Return (galaxy, 2): the measured and the ideal shape, or NaN for those that the cut leaves out."""
    mosaic = mpimcom.Mosaic(block.path)
    plane, window, cut = mosaic.projection, mosaic.extent, block_cut(mosaic, 0, 0)
    ideal, galaxies = IdealImage(mosaic, window), []
    for ra, dec, flux, radius, g1, g2 in scene.sources:
        (x, y), matrix = map(float, plane.to_pixel(unit_vectors(ra, dec))), plane.from_west_and_north(ra, dec)
        profile = galsim.Exponential(half_light_radius=radius or 1e-5).shear(g1=g1, g2=g2).transform(*matrix.ravel())
        ideal.add(profile.withFlux(flux), 12 * radius / plane.pixel_arcsec, x, y)
        galaxies += [(x, y, matrix)] * bool(radius)
    images, found = (mosaic.read("SCI", window), ideal.pixels + mosaic.read("labnoise", window)), []
    for x, y, matrix in galaxies:
        square = mpimcom.Window.around(round(y), round(x), round(RADIUS_ARCSEC / plane.pixel_arcsec)) & window
        pair = [sky_shape(image[square.within(window)], x - square.x0, y - square.y0, matrix) for image in images]
        found.append(pair if cut.keeps(round(y), round(x)) else [np.nan] * 2)
    return np.array(found, complex)


def end_to_end(folder, size_arcsec=60.0, seed=1):
    scenes = [ShearedScene(noise=0.0, size_arcsec=size_arcsec, seed=seed, shear=sign * SHEAR) for sign in (1, -1)]
    blocks = [coadded(scene, folder / name) for scene, name in zip(scenes, ("plus", "minus"))]
    found = np.array([shapes(scene, block) for scene, block in zip(scenes, blocks)])
    kept = found[:, np.isfinite(found).all((0, 2))]
    biases = shear_biases(np.array([SHEAR, -SHEAR]), kept[..., 0], kept[..., 1])
    outliers = int(sum(record.outliers for record in blocks[0].records))
    return {"galaxies": kept.shape[1], "of": found.shape[1], "outliers": outliers, **biases}
