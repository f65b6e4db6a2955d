"""Surveys for measure_shear.py: sheared galaxies in faulty Level 2 files, coadded with the defaults.

Two surveys have opposite shears, and the same noise and faults. The noise, with what the calibration leaves of the
stripes and the backgrounds, is also coadded as a layer, and goes into the ideal image.
"""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cached_property

import asdf
import galsim
import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

import mpimcom
from mpimcom.analysis.galaxies import IdealImage
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors
from mpimcom.instruments.roman.facts import DETECTOR
from mpimcom.layers.grid import Source
from mpimcom.layers.stars import interpolated_star
from mpimcom.model.science import corrected_cutout
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.survey import find_footprints
from mpimcom.psf.model import PsfModel, with_pixel_response
from mpimcom.run.calibrator import stored_calibration
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import level2_name, level2_tree, write_scene, write_sparse

SHEAR = 0.03  # along west
SPACING_ARCSEC, BORDER_ARCSEC = 2.8, 2.6
SECONDS, READ_NOISE = 140.0, 9.0  # the gain is 1
HITS_PER_PIXEL, BAD_SHARE = 7.7e-4, 0.02
STRIPES, GRADIENT, TRAIL = 0.3, 1.5, 30.0  # over a pixel's noise
LOUDER = {0: 4, 4: 2}  # by exposure: the factor on its noise
TRAILED = 1
NOISE_LIKE = 7.0  # times an exposure's own noise, under which a hit or a trail's flank counts as noise
SHIFT_ARCSEC, FLUX_SCALE = 0.008, 0.02
FIELD_ARCSEC, FIELD_STARS = 640.0, 800  # a square that holds a detector at any roll
STAR_REACH = 32  # pixels


@dataclass(frozen=True)
class ShearedScene(Scene):
    """Every twelfth source is a star. On a grid, galaxies are of 20.5 to 24 mag; at random places, of up to 25.5."""

    shear: float = 0.0
    is_random: bool = False

    @cached_property
    def sources(self):
        rng, half = np.random.default_rng([self.seed, 0]), self.size_arcsec / 2 - BORDER_ARCSEC
        line = np.arange(-half, half, SPACING_ARCSEC)
        places = np.reshape(np.meshgrid(line, line), (2, -1)) + rng.uniform(-0.4, 0.4, (2, line.size**2))
        if self.is_random:
            places = rng.uniform(-half, half, places.shape)
        count = places.shape[1]
        is_star = np.arange(count) % 12 == 5
        magnitudes = np.where(is_star, rng.uniform(19, 20, count), rng.uniform(20.5, 24, count) + 1.5 * self.is_random)
        own = 0.4 * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
        shapes = (own + self.shear) / (1 + self.shear * own) * ~is_star
        ra, dec = sky_angles(Projection(*self.centre, 1.0).to_sky(*places))
        radii = rng.uniform(0.1, 0.3, count) * ~is_star
        return np.column_stack([ra, dec, 10 ** ((31.4 - magnitudes) / 2.5), radii, shapes.real, shapes.imag])

    @cached_property
    def field_stars(self):
        """Rows of ra, dec and flux over the rest of the detectors, on which a real calibration would rest too."""
        rng = np.random.default_rng([self.seed, 4])
        positions = rng.uniform(-FIELD_ARCSEC / 2, FIELD_ARCSEC / 2, (2, FIELD_STARS))
        positions = positions[:, np.hypot(*positions) > 1.5 * self.size_arcsec]
        ra, dec = sky_angles(Projection(*self.centre, 1.0).to_sky(*positions))
        return np.column_stack([ra, dec, 10 ** ((31.4 - rng.uniform(19, 20, len(ra))) / 2.5)])


def misplaced(frame, east, north, scale):
    """Return the frame as its file will state it. The errors are in units of SHIFT_ARCSEC and FLUX_SCALE."""
    header = frame.header.copy()
    header["CRVAL1"] += SHIFT_ARCSEC * east / 3600 / np.cos(np.radians(header["CRVAL2"]))
    header["CRVAL2"] += SHIFT_ARCSEC * north / 3600
    return replace(frame, header=header, science=frame.truth * (1 + FLUX_SCALE * scale))


def field_brightness(frame, scene):
    """Return the whole detector's image of the field's stars, in nJy for each steradian."""
    wcs, image = WCS(frame.header), np.zeros(DETECTOR.shape, np.float32)
    psf = PsfModel(with_pixel_response(frame.planes, scene.oversampling), scene.oversampling, DETECTOR)
    for ra, dec, flux in scene.field_stars:
        x, y = map(float, wcs.all_world2pix(ra, dec, 0, tolerance=1e-8))
        star = Source(0, x, y)
        if (window := star.reach(STAR_REACH)) & DETECTOR == window:
            here, right, up = unit_vectors(*wcs.all_pix2world([x, x + 1, x], [y, y, y + 1], 0))
            pixel_area = np.linalg.norm(np.cross(right - here, up - here))
            image[window.slices] += flux / pixel_area * interpolated_star(psf, star, window)
    return image


def bias(rng):
    """Return stripes and a gradient, in units of a usual pixel's noise."""
    white, drifting = rng.standard_normal((2, len(DETECTOR.rows)))
    along_y, along_x = np.outer(rng.normal(0, GRADIENT, 2), np.linspace(-1, 1, len(white)))
    return np.add.outer(STRIPES * (white + 6 * ndimage.gaussian_filter1d(drifting, 10)) + along_y, along_x)


def outliers(frame, rng):
    """Return cosmic rays and any trail, in the same units."""
    image, side = np.zeros(DETECTOR.shape, np.float32), len(DETECTOR.rows)
    if frame.obsid == TRAILED:
        image += TRAIL * np.exp(-0.5 * (np.add.outer(*np.outer([0.8, 0.6], DETECTOR.rows - side / 2)) / 3) ** 2)
    count = rng.poisson(HITS_PER_PIXEL * image.size)
    (y, x), angles = rng.uniform(6, side - 6, (2, count)), rng.uniform(0, 2 * np.pi, count)
    lengths, heights = rng.integers(1, 6, count), 10 ** rng.uniform(1.2, 3.5, count)
    for step in range(5):
        pixels = (y + step * np.sin(angles)).astype(int), (x + step * np.cos(angles)).astype(int)
        np.add.at(image, pixels, heights * (step < lengths))
    return image


def write_raw(inputs, frame, stars, scene):
    """Write the whole detector in place of the clean file. Return the flux of the outliers in the frame's window."""
    tree, rng = level2_tree(frame, scene.band), np.random.default_rng([scene.seed, 3, frame.obsid])
    photometry = tree["meta"]["photometry"]
    brightness_per_rate = 1e15 * photometry["conversion_megajanskys"]
    tree["data"] += stars / np.float32(brightness_per_rate)
    variance = np.maximum(tree["data"], 0) / np.float32(SECONDS) + np.float32(READ_NOISE / SECONDS) ** 2
    sigma = np.sqrt(variance[0, 0])
    err = np.sqrt(variance + (LOUDER.get(frame.obsid, 1) ** 2 - 1) * sigma**2)
    hits = sigma * outliers(frame, rng)
    rate = tree["data"] + err * rng.standard_normal(err.shape, "f4") + sigma * bias(rng) + hits
    tree |= {"data": rate.astype("f4"), "err": err, "dq": (rng.random(DETECTOR.shape, "f4") < BAD_SHARE).astype("u4")}
    (path,) = inputs.glob(f"{level2_name(frame)}_*_cal.asdf")
    asdf.AsdfFile({"roman": tree}).write_to(path)
    hits *= hits > NOISE_LIKE * sigma * LOUDER.get(frame.obsid, 1)
    return hits[frame.window.slices] * brightness_per_rate * photometry["pixel_area"]


def write_noise(path, frames, hits):
    """Write as the layer `labnoise` all that the calibrated pixels hold beside the sources and the outliers."""
    config = mpimcom.load_config(path)
    subprocess.run([sys.executable, "-m", "mpimcom", "calibrate", path], check=True, capture_output=True)
    calibration, footprints = stored_calibration(config), find_footprints(config, Team(), Stopper())
    for frame, own_hits in zip(frames, hits):
        correction = calibration.correction(frame.obsid, frame.sca)
        with footprints[footprints.obsids.tolist().index(frame.obsid)].opened(correction) as exposure:
            pixels = corrected_cutout(exposure, frame.window, rejects_blank=True).image
        layer = path.parent / f"in/labnoise/slope_{frame.obsid}_{frame.sca}.fits"
        write_sparse(layer, frame.window, np.nan_to_num(pixels - correction.scale * (frame.science + own_hits)))


def coadded(scene, folder):
    """Only the grid, the layers and the maps are set; the κ and all the cleaning are the defaults."""
    if not (block := folder / "out/coadd_00_00.fits").exists():
        true_frames = list(scene.frames())
        errors = np.random.default_rng([scene.seed, 2]).standard_normal((len(true_frames), 3))
        errors -= errors.mean(0)  # which no calibration could find
        frames = [misplaced(frame, *own) for frame, own in zip(true_frames, errors)]
        path = write_scene(folder, scene, "roman_l2", frames)
        settings = json.loads(path.read_text()) | {"EXTRAINPUT": ["labnoise", "skynoise1"], "OUTMAPS": "USEQDM"}
        settings |= {"BLOCK": 1, "OUTSIZE": [2 * round(scene.size_arcsec / 2.5), 32, 0.0390625], "LAKERNEL": "Sky"}
        del settings["KAPPAC"]
        path.write_text(json.dumps(settings))
        hits = [
            write_raw(folder / "in", frame, field_brightness(true, scene) * (1 + FLUX_SCALE * scale), scene)
            for frame, true, scale in zip(frames, true_frames, errors[:, 2])
        ]
        write_noise(path, frames, hits)
        mpimcom.coadd_block(path)
        shutil.rmtree(folder / "in")
    return mpimcom.Mosaic(block)


def positions(mosaic, sources):
    return np.array(mosaic.projection.to_pixel(unit_vectors(*sources[:, :2].T)))


class IdealMosaic(mpimcom.Mosaic):
    """A coadd whose science layer is the true sources with the target PSF, on the coadd's own noise."""

    def __init__(self, real, scene):
        super().__init__(real.paths[0])
        ideal, plane = IdealImage(real, real.extent), real.projection
        for (ra, dec, flux, radius, g1, g2), x, y in zip(scene.sources, *positions(real, scene.sources).tolist()):
            disc = galsim.Exponential(half_light_radius=radius or 1e-5).shear(g1=g1, g2=g2)
            on_pixels = disc.transform(*plane.from_west_and_north(ra, dec).ravel()).withFlux(flux)
            ideal.add(on_pixels, 12 * radius / plane.pixel_arcsec, x, y)
        self.pixels = (ideal.pixels + real.read("labnoise", real.extent)).astype(np.float32)

    def read(self, name, window, target=0):
        pixels = super().read(name, window, target)
        if name == "SCI" and (part := window & self.extent):
            pixels[part.within(window)] = self.pixels[part.within(self.extent)]
        return pixels


def surveys(folder, **traits):
    """Return for each sign of the shear the scene, its coadd, and the ideal one."""
    made = []
    for name, shear in (("plus", SHEAR), ("minus", -SHEAR)):
        scene = ShearedScene(noise=0.0, shear=shear, **traits)
        real = coadded(scene, folder / name)
        made.append((scene, real, IdealMosaic(real, scene)))
    return made
