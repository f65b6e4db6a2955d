"""A small patch of sky as several dithered exposures see it, from GalSim's Roman model."""

import datetime
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import galsim
import galsim.roman
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors, west_and_north
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import DETECTOR, DETECTOR_CENTRE, NATIVE_PIXEL_ARCSEC, with_capacitance
from mpimcom.instruments.roman.optics import model_planes
from mpimcom.layers.galaxies import convolved
from mpimcom.layers.grid import Source
from mpimcom.layers.stars import interpolated_star
from mpimcom.psf.model import PsfModel, blurred, with_pixel_response

_DETECTORS = (1, 11, 4, 14, 8, 18)  # one for each roll, in turn
_MARGIN_ARCSEC = 12.0  # of noise round the sources, so that a coadd of them has data to its edges
_DITHER_PIXELS = 12.0


@dataclass(frozen=True)
class Frame:
    """One exposure. Its pixels are zero outside `window`."""

    obsid: int
    sca: int
    pointing: tuple[float, float, float]
    header: Any
    planes: Reals  # the PSF, without the pixel response
    window: Window
    truth: Float64
    science: Float64
    noise: float = 0.0  # of a pixel
    flags: Integers | None = None  # over the window
    stated_errors: Float64 | None = None  # over the window, where they are not the noise


@cache
def _equatorial_header(sca: int, pa: float) -> Any:
    """GalSim's WCS for a pointing at RA 90° on the equator, on a day when the Sun allows it."""
    place = galsim.CelestialCoord(90 * galsim.degrees, 0 * galsim.degrees)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the roll is not the best one for the solar panels
        wcs = galsim.roman.getWCS(
            place, pa * galsim.degrees, datetime.datetime(2027, 3, 21), SCAs=[sca], PA_is_FPA=True
        )[sca]
    cards = {name: wcs.header[name] for name in wcs.header.keys() if re.match(r"C[DRTU]|[AB]_|LONPOLE", name)}  # noqa: SIM118
    return fits.Header({"NAXIS": 2, "NAXIS1": DETECTOR.x1, "NAXIS2": DETECTOR.y1} | cards)


def _axes(ra: float, dec: float) -> Float64:
    """Rows: east, north and outward."""
    west, north = west_and_north(ra, dec)
    return np.array([-west, north, unit_vectors(ra, dec)])


def _aimed(
    sca: int, pa: float, centre: tuple[float, float], x: float, y: float
) -> tuple[Any, tuple[float, float, float]]:
    """Return a header that puts the centre at a pixel, and its pointing. A rigid turn works at a pole too."""
    header = _equatorial_header(sca, pa).copy()
    rotation = _axes(*centre).T @ _axes(*WCS(header).all_pix2world(x, y, 0))

    def moved(ra: float, dec: float) -> tuple[float, float, Float64]:
        new_ra, new_dec = map(float, sky_angles(rotation @ unit_vectors(ra, dec)))
        return new_ra, new_dec, (_axes(new_ra, new_dec) @ rotation @ _axes(ra, dec).T)[:2, :2]

    header["CRVAL1"], header["CRVAL2"], turn = moved(header["CRVAL1"], header["CRVAL2"])
    matrix = turn @ [[header[f"CD{i}_{j}"] for j in "12"] for i in "12"]
    header.update({f"CD{i + 1}_{j + 1}": float(value) for (i, j), value in np.ndenumerate(matrix)})
    ra, dec, turn = moved(90, 0)
    return header, (ra, dec, float(pa + np.degrees(np.arctan2(turn[0, 1], turn[1, 1]))) % 360)


def _from_west_and_north(wcs: Any, source: Source) -> Float64:
    """The matrix from arcsec to pixels, with the distortion at a source."""
    steps = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]) / 2
    ra, dec = wcs.all_pix2world(steps + (source.x, source.y), 0).T
    offsets = np.array(Projection(ra[0], dec[0], 1.0).to_pixel(unit_vectors(ra, dec)))
    return np.linalg.inv(offsets[:, 1:3] - offsets[:, 3:]).astype(np.float64)


@dataclass(frozen=True)
class Scene:
    """Fluxes and `noise` are in counts; `noise` is a pixel's rms."""

    band: int = 2
    dithers: int = 3
    rolls: int = 2
    stars: int = 12
    galaxies: int = 8
    noise: float = 1.0
    seed: int = 1
    size_arcsec: float = 10.0
    centre: tuple[float, float] = (9.55, -44.1)
    place: tuple[float, float] = (DETECTOR_CENTRE, DETECTOR_CENTRE)  # of the centre, on each detector
    oversampling: int = 8
    psf: Callable[[int, int, int], Reals] = model_planes  # of band, detector and oversampling
    has_capacitance: bool = False
    traits: frozenset[str] = frozenset()  # of `faults.TRAITS`

    @cached_property
    def sources(self) -> Float64:
        """Rows of ra, dec, flux, half-light radius in arcsec (0 for a star), g1 and g2."""
        rng, count = np.random.default_rng([self.seed, 0]), self.stars + self.galaxies
        ra, dec = sky_angles(Projection(*self.centre, self.size_arcsec).to_sky(*rng.uniform(-0.45, 0.45, (2, count))))
        radius = rng.uniform(0.1, 0.35, count) * (np.arange(count) >= self.stars)
        shape = rng.uniform(-0.3, 0.3, (2, count)) * (radius > 0)
        return np.column_stack([ra, dec, 10 ** rng.uniform(3, 4.3, count), radius, *shape])

    def _sources_at(self, roll: int) -> Float64:
        """With their traits. Every third star varies, and every third moves, about its mean over two rolls."""
        sources, sign, rng = self.sources.copy(), (-1) ** roll, np.random.default_rng([self.seed, 2])
        if "variables" in self.traits:
            sources[: self.stars : 3, 2] *= 1 + 0.3 * sign
        if "moving" in self.traits:
            sources[1 : self.stars : 3, 1] += sign * 0.015 / 3600
        if "crowded" in self.traits:
            side = self.size_arcsec + 8
            crowd = np.zeros((int(4 * side**2), 6))
            places = rng.uniform(-0.5, 0.5, (2, len(crowd)))
            crowd[:, 0], crowd[:, 1] = sky_angles(Projection(*self.centre, side).to_sky(*places))
            crowd[:, 2] = 10 * rng.uniform(0.003, 1, len(crowd)) ** -1.0
            sources = np.vstack([sources, crowd])
        return sources

    def _filament(self, wcs: Any, window: Window) -> Float64:
        """A faint ridge from east to west."""
        dec = wcs.all_pix2world(*np.meshgrid(window.columns, window.rows), 0)[1]
        return 1.5 * np.exp(-0.5 * ((dec - self.centre[1]) * 3600 / 0.8) ** 2)

    def _draw(self, wcs: Any, psf: PsfModel, window: Window, roll: int = 0) -> Float64:
        pixels = self._filament(wcs, window) if "filament" in self.traits else np.zeros(window.shape)
        for ra, dec, flux, radius, g1, g2 in self._sources_at(roll):
            x, y = map(float, wcs.all_world2pix(ra, dec, 0, tolerance=1e-8))
            source = Source(0, x, y)
            place = source.reach(
                int(10 * radius / NATIVE_PIXEL_ARCSEC) + max(psf.planes.shape[1:]) // (2 * psf.oversampling) + 2
            )
            if radius:
                galaxy = galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2)
                image = convolved(
                    galaxy.transform(*_from_west_and_north(wcs, source).ravel()).withFlux(1),
                    psf,
                    source,
                    place,
                    place.shape[0] + 8,
                )
            else:
                image = interpolated_star(psf, source, place)
            if place & window:
                pixels[(place & window).within(window)] += flux * image[(place & window).within(place)]
        return pixels

    def frames(self) -> Iterator[Frame]:
        rng = np.random.default_rng([self.seed, 1])
        radius = int((self.size_arcsec / 2 + _MARGIN_ARCSEC) * np.sqrt(2) / NATIVE_PIXEL_ARCSEC)
        for roll in range(self.rolls):
            sca, pa = _DETECTORS[roll % len(_DETECTORS)], 10 + 157.0 * roll
            planes = self.psf(self.band, sca, self.oversampling)
            planes = with_capacitance(planes, self.oversampling) if self.has_capacitance else planes
            psf = PsfModel(with_pixel_response(planes, self.oversampling), self.oversampling, DETECTOR)
            for dither in range(self.dithers):
                # Whole pixels at random, and fractions that interleave the pixel grids as a survey's would.
                fractions = dither * np.array([1, 2 if self.dithers % 2 else 1]) / self.dithers + rng.normal(0, 0.04, 2)
                x, y = self.place + np.rint(rng.uniform(-_DITHER_PIXELS, _DITHER_PIXELS, 2)) + fractions
                header, pointing = _aimed(sca, pa, self.centre, x, y)
                window = Window.around(round(y), round(x), radius) & DETECTOR
                is_blurred = "defocus" in self.traits and roll == 0 and dither == 1
                seen = replace(psf, planes=blurred(psf.planes, self.oversampling, 0.15)) if is_blurred else psf
                truth = self._draw(WCS(header), seen, window, roll)
                science = truth + self.noise * rng.standard_normal(window.shape)
                yield Frame(
                    roll * self.dithers + dither, sca, pointing, header, planes, window, truth, science, self.noise
                )
