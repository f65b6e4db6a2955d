"""Random observing runs with known truth, which GalSim draws, and a score of their coadds.

A trait is a function that changes a run. Lengths are pixels, and a typical frame's noise is 1.
"""

from dataclasses import dataclass, field
from functools import cached_property

import galsim
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage

import mpimcom
from mpimcom.products.maps import Flag
from tests.small_frames import CENTRE, PIXEL, sky, turned_wcs

SIDE, JUDGED, FINE, PSF_REACH = 128, 84, 4, 18
PHOTON = 0.03  # the variance that a unit of light adds
UNSOUND = Flag.NO_DATA | Flag.THIN | Flag.POOR_PSF | Flag.SATURATED | Flag.UNCONVERGED
LIMITS = {
    "blemish": 1.0,  # the worst sound pixel's error, over 6 ERR and 2% of the light nearby
    "blotches": 1.3,  # the scatter of the smoothed sky between the stars, over that of white noise everywhere
    "level": 0.15,
    "flagged": 0.1,  # the share of the area
}


@dataclass
class Source:
    """Its position and flux may be arrays, with a value for each frame."""

    east: float | np.ndarray
    north: float | np.ndarray
    flux: float | np.ndarray
    profile: galsim.GSObject | None = None  # of a galaxy
    is_sky: bool = True  # or it belongs in no coadd


def paint(image, profile, x, y, reach, scale=1.0):
    stamp = profile.drawImage(nx=2 * reach + 1, ny=2 * reach + 1, scale=scale, center=(x, y), method="no_pixel")
    if (shared := stamp.bounds & image.bounds).isDefined():
        image[shared] += stamp[shared]


@dataclass
class Run:
    seed: int
    sources: list = field(default_factory=list)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        self.count = int(rng.integers(5, 9))
        if self.seed % 2:
            self.fwhm = rng.uniform(1.3, 1.9)
            optics = galsim.Convolve(galsim.Airy(0.8 * self.fwhm, obscuration=0.3), galsim.Gaussian(sigma=0.3))
        else:
            self.fwhm = rng.uniform(2.2, 3.4)
            optics = galsim.Moffat(beta=3.5, fwhm=self.fwhm).shear(g1=0.02)
        side = 2 * PSF_REACH * FINE + 1
        psf = galsim.Convolve(optics, galsim.Pixel(1)).drawImage(nx=side, ny=side, scale=1 / FINE, method="no_pixel")
        psf.array[:] *= np.clip((PSF_REACH - np.hypot(*np.indices((side, side)) / FINE - PSF_REACH)) / 5, 0, 1)
        self.psf = psf / psf.array.sum()
        self.sigma = 0.5 * self.fwhm + 0.2  # of the target
        self.rolls = rng.uniform(0, 90) + rng.choice([0, rng.choice([0, 70])], self.count)
        self.noises = np.ones(self.count)
        self.transparencies = np.ones(self.count)
        self.pointing_errors = np.zeros((self.count, 2))
        self.full_well = np.inf
        self.faults = np.zeros((self.count, SIDE, SIDE))
        self.wcss = [turned_wcs(roll, SIDE / 2 + rng.uniform(-5, 5, 2)) for roll in self.rolls]
        lattice = np.indices((4, 4)).reshape(2, -1).T
        self.sources += [
            Source(*(24 * (each - 1.5) + rng.uniform(-2, 2, 2)), 10 ** rng.uniform(3, 4)) for each in lattice
        ]
        self._free = list(rng.permutation(24.0 * (np.indices((3, 3)).reshape(2, -1).T - 1)))

    def free_position(self):
        """One of nine, between the stars."""
        return self._free.pop() + self.rng.uniform(-1, 1, 2)

    def on_frame(self, number, east, north):
        return np.array(self.wcss[number].world_to_pixel(sky(east, north)), float)

    def second_visit(self):
        return np.arange(self.count) >= self.rng.integers(2, self.count - 1)

    def disc(self, radius):
        return galsim.Exponential(half_light_radius=radius).shear(g1=self.rng.uniform(-0.2, 0.2))

    def _in_frames(self, source):
        return zip(*np.broadcast_arrays(source.east, source.north, source.flux, np.ones(self.count))[:3])

    @cached_property
    def images(self):
        """They are drawn once, so every trait must come first."""
        psf = galsim.InterpolatedImage(self.psf)
        lights = [galsim.ImageD(SIDE, SIDE, xmin=0, ymin=0, scale=1) for _ in self.wcss]
        for source in self.sources:
            for number, (east, north, flux) in enumerate(self._in_frames(source)):
                seen, reach = psf, PSF_REACH
                if source.profile:
                    seen = galsim.Convolve(source.profile.rotate(-self.rolls[number] * galsim.degrees), psf)
                    reach += round(7 * source.profile.original.half_light_radius)
                paint(lights[number], flux * seen, *self.on_frame(number, east, north), reach)
        images = []
        for number, (light, wcs, noise) in enumerate(zip(lights, self.wcss, self.noises)):
            light = light.array * self.transparencies[number]
            error = noise * np.sqrt(1 + PHOTON * np.maximum(light, 0))
            data = 20 + light + noise * self.faults[number] + error * self.rng.standard_normal(light.shape)
            claimed = wcs.deepcopy()
            claimed.wcs.crpix += self.pointing_errors[number]
            meta = {"SATURATE": self.full_well} if self.full_well < np.inf else {}
            data = np.minimum(data, self.full_well)
            images.append(CCDData(data, StdDevUncertainty(error), wcs=claimed, unit="nJy", meta=meta))
        return images

    def coadd(self, **options):
        psf = self.psf.array, FINE
        return mpimcom.coadd(self.images, CENTRE, JUDGED * PIXEL, psf=psf, EXTRASMOOTH=self.sigma, **options)

    @property
    def weights(self):
        return (self.transparencies / self.noises) ** 2

    def ideal(self, image):
        """What changes has the mean of the frames."""
        step = image.meta["pixel_arcsec"] / PIXEL
        ideal = galsim.ImageD(*image.shape[::-1], xmin=0, ymin=0, scale=step)
        target = galsim.Gaussian(sigma=self.sigma)
        for source in (each for each in self.sources if each.is_sky):
            seen = galsim.Convolve(source.profile, target) if source.profile else target
            reach = 6 * self.sigma + (7 * source.profile.original.half_light_radius if source.profile else 0)
            states = list(zip(self._in_frames(source), self.weights / self.weights.sum()))
            for (east, north, flux), share in states if len({each for each, _ in states}) > 1 else [(states[0][0], 1)]:
                x, y = image.wcs.world_to_pixel(sky(east, north))
                paint(ideal, share * flux * seen, float(x), float(y), round(reach / step), step)
        return ideal.array

    def residual(self, image):
        """Also return the ideal image and the sky's level. A plane, and under clouds a scale, are no fault."""
        ideal, errors = self.ideal(image), image.uncertainty.array
        y, x = np.indices(image.shape) / len(ideal) - 0.5
        terms = np.array([np.ones_like(x), x, y, ideal * (self.transparencies < 1).any()])
        weights = (image.meta["dq"] & UNSOUND == 0) / (errors + 0.01 * ideal)
        factors = np.linalg.lstsq((terms * weights).reshape(4, -1).T, ((image.data - ideal) * weights).ravel())[0]
        return image.data - ideal - np.tensordot(factors, terms, 1), ideal, factors[0]

    def score(self, image):
        step = image.meta["pixel_arcsec"] / PIXEL
        residual, ideal, level = self.residual(image)
        is_sound = image.meta["dq"] & UNSOUND == 0
        nearby = ndimage.maximum_filter(ideal, 2 * round(4 * self.sigma / step) + 1)
        pixel_noise = self.weights.sum() ** -0.5 * step**2
        smoothed = ndimage.gaussian_filter(
            residual * (is_sound & (nearby < 30 * pixel_noise)), 3 / step, mode="constant"
        )
        return {
            "blemish": np.max(np.abs(residual) / (6 * image.uncertainty.array + 0.02 * nearby) * is_sound),
            "blotches": smoothed.std() / pixel_noise * np.sqrt(4 * np.pi) * np.hypot(3, self.sigma),
            "level": abs(level) / step**2 / self.noises.min(),
            "flagged": 1 - is_sound.mean(),
        }


def add_track(run, number, x, y):
    angle = run.rng.uniform(0, 7)
    for step in range(run.rng.integers(1, 6)):
        column, row = np.rint([x + step * np.cos(angle), y + step * np.sin(angle)]).astype(int) % SIDE
        run.faults[number, row, column] += 10 ** run.rng.uniform(1.2, 3)


def cosmic_rays(run):
    """Some fall on stars, and one on a small galaxy."""
    run.sources.append(Source(*run.free_position(), 3e3, run.disc(1.5)))
    for number in range(run.count):
        for x, y in run.rng.uniform(0, SIDE, (20, 2)):
            add_track(run, number, x, y)
    for source in [run.sources[-1], *run.sources[:6]]:
        number = run.rng.integers(run.count)
        add_track(run, number, *(run.on_frame(number, source.east, source.north) + run.rng.normal(0, 1, 2)))


def trail(run):
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    angle = run.rng.uniform(0, 7)
    across = x * np.cos(angle) + y * np.sin(angle) - run.rng.uniform(-25, 25)
    run.faults[1] += 10 ** run.rng.uniform(0.6, 1.8) * np.exp(-0.5 * (across / (0.6 * run.fwhm)) ** 2)


def stray_light(run):
    y, x = np.indices((SIDE, SIDE)) - run.rng.uniform(40, SIDE - 40, (2, 1, 1))
    run.faults[0] += run.rng.uniform(2, 5) * np.exp(-0.5 * (x**2 + y**2) / run.rng.uniform(14, 25) ** 2)


def gradients(run):
    run.faults += np.tensordot(run.rng.normal(0, 3, (run.count, 2)), np.indices((SIDE, SIDE)) / SIDE - 0.5, 1)


def stripes(run):
    """White from row to row, and drifting as 1/f noise does."""
    white = run.rng.normal(0, 0.6, (2, run.count, SIDE, 1))
    rows = white[0] + 1.5 * ndimage.gaussian_filter1d(white[1], 3, axis=1)
    run.faults += rows - rows.mean(1, keepdims=True)


def variable(run):
    changes = 1 + run.rng.uniform(0.15, 0.6) * np.cos(2.4 * np.arange(run.count) + run.rng.uniform(0, 7))
    run.sources.append(Source(*run.free_position(), 10 ** run.rng.uniform(3, 4.3) * changes))


def supernova(run):
    """One on a host, and one on bare sky."""
    on_host = run.free_position()
    run.sources.append(Source(*(on_host + run.rng.normal(0, 1.5, 2)), 3e3, run.disc(2.5)))
    for position in (on_host, run.free_position()):
        fading = run.second_visit() * 0.9 ** np.arange(run.count)
        run.sources.append(Source(*position, 10 ** run.rng.uniform(2.5, 4) * fading))


def close_variables(run):
    first, angle = run.free_position(), run.rng.uniform(0, 7)
    second = first + run.rng.uniform(0.8, 1.6) * run.fwhm * np.array([np.cos(angle), np.sin(angle)])
    run.sources += [Source(*each, 7e3 * run.rng.uniform(0.6, 1.4, run.count)) for each in (first, second)]


def proper_motion(run):
    east, north = run.free_position()[:, None] + run.rng.uniform(0.3, 1.4, (2, 1)) * run.second_visit()
    run.sources.append(Source(east, north, 10 ** run.rng.uniform(3, 4.3)))


def asteroid(run):
    """It is in one frame."""
    run.sources.append(Source(*run.free_position(), 1e3 * (np.arange(run.count) == 2), is_sky=False))


def blot(run):
    """A warm patch of the detector, which a dither of five to eight pixels takes across the sky."""
    east, north = run.free_position()
    offsets = run.rng.uniform(2.5, 3) * (run.fwhm**0.5) * (2 * (np.arange(run.count) % 2) - 1)
    run.sources.append(Source(east + offsets, north, 300.0, is_sky=False))


def spikes(run):
    """Half of the frames have a bright line, as a star's spike is at one roll."""
    for number in range(0, run.count - 1, 2):
        (x0, y0), (x1, y1) = run.on_frame(number, -40, -25), run.on_frame(number, 40, -22)
        y, x = np.indices((SIDE, SIDE))
        across = ((x - x0) * (y1 - y0) - (y - y0) * (x1 - x0)) / np.hypot(x1 - x0, y1 - y0)
        run.faults[number] += 12 * np.exp(-0.5 * (across / (0.5 * run.fwhm)) ** 2)


def bright_star(run):
    run.sources.append(Source(*run.free_position(), 1e7))


def saturation(run):
    run.full_well = 1.3e4 * FINE**2 * run.psf.array.max() * 1.6
    run.sources.append(Source(*run.free_position(), 10 ** run.rng.uniform(4.7, 5.2)))


def short_and_long(run):
    """Most frames are short."""
    run.noises[: run.count // 2 + 1] = run.rng.uniform(2, 4)


def clouds(run):
    run.transparencies[:2] = run.rng.uniform(0.5, 0.8, 2)


def pointing_errors(run):
    errors = run.rng.normal(0, 0.4, (run.count, 2))
    cos, sin = np.cos(np.radians(run.rolls)), np.sin(np.radians(run.rolls))
    east, north = (errors - errors.mean(0)).T
    run.pointing_errors = np.stack([-cos * east + sin * north, sin * east + cos * north], 1)


def large_galaxy(run):
    run.sources.append(Source(*run.rng.uniform(-10, 10, 2), 4e4, run.disc(run.rng.uniform(7, 11))))


def crowd(run):
    """It leaves the free positions bare, since an asteroid on a star is a flare for all that the frames can tell."""
    positions = run.rng.uniform(-65, 65, (135, 2))
    is_apart = np.abs((positions + 12) % 24 - 12).max(1) > 5
    run.sources += [Source(*each, 40 / run.rng.uniform(0.05, 1)) for each in positions[is_apart]]


TRAITS = (
    cosmic_rays, trail, stray_light, gradients, stripes, variable, supernova, close_variables, proper_motion, asteroid,
    saturation, short_and_long, clouds, pointing_errors, large_galaxy, crowd,
)  # fmt: skip


def random_traits(seed):
    return [trait for trait, draw in zip(TRAITS, np.random.default_rng([seed, 1]).random(len(TRAITS))) if draw < 0.3]


def run_with(traits, seed):
    run = Run(seed)
    for trait in traits:
        trait(run)
    return run


def over_limits(traits, seed, **options):
    """Return the figures of a coadd that are over their limits."""
    run = run_with(traits, seed)
    return {name: round(each, 2) for name, each in run.score(run.coadd(**options)).items() if not each <= LIMITS[name]}
