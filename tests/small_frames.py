"""Small exposures of no telescope in particular, drawn by GalSim. Offsets are (east, north) in pixels."""

from dataclasses import dataclass, field

import galsim
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.wcs import WCS

PIXEL, SIGMA, FIRST_MJD = 0.1, 0.95, 60000.0  # arcsec; of the target, in pixels
CENTRE = SkyCoord(150.0, 30.0, unit="deg")
PSF = galsim.Convolve(galsim.Airy(1.25), galsim.Gaussian(sigma=0.3)).shear(g1=0.04)
WHOLE = galsim.InterpolatedImage(PSF.drawImage(nx=145, ny=145, scale=1 / 6, method="no_pixel")).withFlux(1)
EFFECTIVE = galsim.Convolve(WHOLE, galsim.Pixel(1)).drawImage(nx=157, ny=157, scale=1 / 6, method="no_pixel").array
GIVEN = {"psf": (EFFECTIVE, 6), "EXTRASMOOTH": SIGMA}


def sky(east, north):
    return SkyCoord(*turned_wcs(0, (0, 0)).all_pix2world(-np.asarray(east), north, 0), unit="deg")


def turned_wcs(roll, middle, pixel=PIXEL):
    wcs, (cos, sin) = WCS(naxis=2), (np.cos(np.radians(roll)), np.sin(np.radians(roll)))
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (CENTRE.ra.deg, CENTRE.dec.deg)
    wcs.wcs.crpix, wcs.wcs.cd = np.add(middle, 1), np.array([[-cos, sin], [sin, cos]]) * pixel / 3600
    return wcs


def grid_of_stars(count=3, spacing=17, flux=3000.0):
    places = spacing * (np.indices((count, count)).reshape(2, -1).T - (count - 1) / 2)
    return np.c_[places + np.random.default_rng(0).uniform(-1, 1, places.shape), np.full(count**2, flux)]


@dataclass
class Frames:
    """`scales` multiply each star's flux, as (exposure, star). The noise has unit variance."""

    stars: np.ndarray = field(default_factory=grid_of_stars)
    count: int = 6
    shape: tuple = (104, 112)
    scales: np.ndarray | float = 1.0
    seed: int = 1

    def images(self):
        rng, images = np.random.default_rng(self.seed), []
        for number, scales in enumerate(np.broadcast_to(self.scales, (self.count, len(self.stars)))):
            dither = np.array([1, 2]) * number / 3 + rng.integers(-4, 5, 2) + rng.normal(0, 0.05, 2)
            wcs = turned_wcs(15 + 50 * (number // 3), np.array(self.shape[::-1]) / 2 + dither)
            image = galsim.ImageD(*self.shape[::-1], scale=1, xmin=0, ymin=0)
            for x, y, flux in zip(*wcs.world_to_pixel(sky(*self.stars[:, :2].T)), self.stars[:, 2] * scales):
                stamp = WHOLE.withFlux(flux).drawImage(nx=28, ny=28, scale=1, center=(x, y), dtype=float)
                if (shared := stamp.bounds & image.bounds).isDefined():
                    image[shared] += stamp[shared]
            data, meta = image.array + 20 + rng.standard_normal(self.shape), {"MJD-OBS": FIRST_MJD + number}
            images.append(CCDData(data, StdDevUncertainty(np.ones(self.shape)), wcs=wcs, unit="nJy", meta=meta))
        return images

    def write(self, folder, images=None, prefix="frame", **cards):
        """Return the keys that read them. The PSF's file lies beside the folder."""
        folder.mkdir(parents=True, exist_ok=True)
        for number, image in enumerate(images or self.images()):
            image.meta.update(cards)
            image.write(folder / f"{prefix}{number}.fits")
        fits.writeto(folder.parent / "psf.fits", EFFECTIVE, fits.Header({"OVERSAMP": 6}), overwrite=True)
        return {
            "INDATA": [str(folder), "fits"], "NATIVEPIX": PIXEL, "FILTER": cards.get("FILTER", "UNKNOWN"),
            "INPSF": str(folder.parent / "psf.fits"), "CTR": [CENTRE.ra.deg, CENTRE.dec.deg], "BLOCK": 1,
            "OUTSIZE": [4, 32, 0.04], "LAKERNEL": "Sky", "EXTRASMOOTH": SIGMA, "OUT": str(folder.parent / "out/coadd"),
        }  # fmt: skip


def measured(image, stars):
    """Each star's flux over its own, offset in pixels, σ in pixels, and ellipticity, on the sky."""
    found = []
    for east, north, flux in stars:
        x, y = image.wcs.world_to_pixel(sky(east, north))
        reach, scale = round(0.5 / image.meta["pixel_arcsec"]), image.meta["pixel_arcsec"] / PIXEL
        left, bottom = round(float(x)) - reach, round(float(y)) - reach
        part = image.data[bottom : bottom + 2 * reach + 1, left : left + 2 * reach + 1]
        fit = galsim.Image(np.array(part, float), xmin=left, ymin=bottom).FindAdaptiveMom()
        offset = np.hypot(fit.moments_centroid.x - x, fit.moments_centroid.y - y)
        found.append((fit.moments_amp / flux, offset * scale, fit.moments_sigma * scale, fit.observed_shape.g))
    return np.transpose(found)


def assert_true_stars(image, stars, sigma=SIGMA, flux=0.01, size=0.01):
    fluxes, offsets, sigmas, shapes = measured(image, stars)
    assert np.abs(fluxes - 1).max() < flux and np.abs(sigmas / sigma - 1).max() < size, (fluxes, sigmas)
    assert offsets.max() < 0.02 and shapes.max() < 0.01, (offsets, shapes)
    assert abs(np.nanmedian(image.data)) < 0.1 * (image.meta["pixel_arcsec"] / PIXEL) ** 2
