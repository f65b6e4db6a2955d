"""A PSF that is given as pixels, in a FITS file or in memory: an image, or an STDPSF library."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import jacobians
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import open_hdu
from mpimcom.exposures.fits_wcs import positive_card
from mpimcom.logs import get_logger
from mpimcom.psf.band_limited import cut_at
from mpimcom.psf.model import PsfModel, fit_planes, fitting_nodes, resampled, with_coupling, with_pixel_response

log = get_logger(__name__)

_WIDEST_NATIVE = 256
_LIBRARY_OVERSAMPLING = 4
_UNUSED_PLACE = 9999
_LIBRARY_ORDER = 2
_BAND_WIDTHS = 2.6  # a PSF's band in cycles per FWHM, where the optics are unknown


def _library_places(header: Any, prefix: str, count: int, path: object) -> Float64:
    """From 0. They have a card each, or stand five to a card."""
    if f"{prefix}01" in header:
        places = [header.get(f"{prefix}{k:02d}", _UNUSED_PLACE) for k in range(1, count + 1)]
    else:
        places = [word for card in header[f"{prefix}*"].values() for word in re.findall(r"-?\d+", str(card))][:count]
    if len(places) < count or (np.diff(np.array(places, float)) < 0).any() or float(places[-1]) == _UNUSED_PLACE:
        raise InputError(f"{path}: its cards {prefix}… do not give {count} rising places")
    return np.array(places, float) - 1


def _library_planes(path: object, cube: Float64, header: Any, exposure: Exposure) -> Float64:
    """Polynomials over the exposure alone, which follow the library's bilinear pieces closely on a subarray."""
    counts = header["NXPSFS"], header.get("NYPSFS", 0)
    if cube.ndim != 3 or len(cube) != counts[0] * counts[1]:
        raise InputError(f"{path}: holds PSFs of shape {cube.shape}, and not NXPSFs × NYPSFs of them")
    shares = []
    for prefix, count, origin, size in zip(
        ("IPSFX", "JPSFY"), counts, exposure.detector_origin, exposure.bounds.shape[::-1]
    ):
        places, nodes = _library_places(header, prefix, count, path), origin + fitting_nodes(_LIBRARY_ORDER, size)
        shares.append(np.array([np.interp(nodes, places, one) for one in np.eye(count)]).T)
    cube = (cube / cube.sum((1, 2), keepdims=True)).reshape(counts[1], counts[0], *cube.shape[1:])
    return fit_planes(np.einsum("jb,ia,bayx->jiyx", shares[1], shares[0], cube, optimize=True))


def _diffusion_kernel(header: Any) -> list[list[float]] | None:
    """Tiny Tim leaves the diffusion to its users, and lists the kernel in its comments."""
    lines = [line.split() for line in map(str, header.get("COMMENT", ()))]
    rows = [
        list(map(float, words))
        for words in lines
        if len(words) == 3 and all(re.fullmatch(r"0?\.\d+", w) for w in words)
    ]
    return rows if len(rows) == 3 else None


def _sample_arcsec(header: Any) -> float:
    stated = positive_card(header, "PIXSCALE", "PIXELSCL", "PIXASEC")
    return stated if stated > 0 else abs(header.get("CD2_2") or header.get("CDELT2") or math.nan) * 3600


def _oversampling(path: object, header: Any, exposure: Exposure) -> float:
    if (stated := positive_card(header, "OVERSAMP", "OSAMP")) > 0:
        return stated
    if not (sample_arcsec := _sample_arcsec(header)) > 0:
        log.warning("%s: has no OVERSAMP or PIXSCALE, so it is taken to be on the exposures' own pixels", path)
        return 1.0
    middle_y, middle_x = map(np.array, exposure.bounds.middle)
    ratio = exposure.pixel_arcsec * abs(np.linalg.det(jacobians(exposure, middle_x, middle_y))) ** 0.5 / sample_arcsec
    is_rounded = "PIXSCALE" in header and "approximate" in header.comments["PIXSCALE"].lower()
    return float(max(round(ratio), 1) if is_rounded else ratio)


def _image_planes(path: object, image: Float64, header: Any, exposure: Exposure, wanted: int) -> Float64:
    oversampling, total = _oversampling(path, header, exposure), image.sum()
    if not 0.5 <= oversampling <= 64 or max(image.shape) > _WIDEST_NATIVE * oversampling:
        raise InputError(
            f"{path}: has {oversampling:.3g} samples to a pixel; a PSF may be {_WIDEST_NATIVE} pixels wide"
        )
    if oversampling < 1.5 and image.max() > 0.2 * total:
        log.warning("%s: is itself undersampled, so the coadd's PSF will be off; give an oversampled one", path)
    # A sum just short of 1, or of the oversampling squared, lacks the light beyond the image, and is left so.
    scale = next((each for each in (1, oversampling**2) if 0.8 < total / each <= 1), total)
    centre = (header["CRPIX1"] - 1, header["CRPIX2"] - 1) if "CRPIX1" in header and "CRPIX2" in header else None
    planes = resampled(image[None] / scale, oversampling, wanted, centre)
    kernel = _diffusion_kernel(header)
    is_optical = kernel or "FOCUS" in header or str(header.get("EXTNAME")).startswith("OVER")
    if not header.get("PIXRESP", not is_optical):
        planes = with_pixel_response(planes, wanted)
    return with_coupling(planes, wanted, kernel) if kernel else planes


@dataclass(frozen=True)
class PsfImage:
    """The pixels of a PSF, and the cards that say how they are sampled."""

    source: object  # what messages call it
    data: Float64
    header: Any

    @classmethod
    def read(cls, path: Path) -> "PsfImage":
        with open_hdu(path, 0) as hdu:
            return cls(path, np.array(hdu.data if hdu.is_image and hdu.shape else [], np.float64), hdu.header.copy())

    def _warn_of_another_band(self, band: str) -> None:
        in_comments = re.findall(r"FOR (F\d{3}[A-Z]+)", str(self.header.get("COMMENT", "")))
        stated = self.header.get("FILTER") or next(iter(in_comments), "")
        if re.fullmatch(r"F\d{3}[A-Z]+", band) and stated and str(stated).strip().upper() != band:
            log.warning("%s: is a PSF for %s, and the exposures are in %s", self.source, stated, band)

    def planes(self, exposure: Exposure, oversampling: int) -> Float64:
        """Return an exposure's Legendre planes, with the pixel response, and cut at the limit of the optics."""
        source, data, header = self.source, self.data, self.header
        is_library = data.ndim == 3 and "NXPSFS" in header
        if not (data.ndim == 2 or is_library) or min(data.shape[-2:]) < 4:
            raise InputError(f"{source}: is neither one PSF's image nor an STDPSF library (INPSF)")
        if not (np.isfinite(data).all() and (data.sum((-2, -1)) > 0).all()):
            raise InputError(f"{source}: its PSF has values that are not finite, or no light (INPSF)")
        self._warn_of_another_band(exposure.band)
        if is_library:
            planes = resampled(_library_planes(source, data, header, exposure), _LIBRARY_OVERSAMPLING, oversampling)
        else:
            planes = _image_planes(source, data, header, exposure, oversampling)
        peak = np.unravel_index(planes[0].argmax(), planes.shape[1:])
        middle = (np.array(planes.shape[1:]) - 1) / 2
        fwhm = PsfModel(planes, oversampling, exposure.bounds).sizes(*exposure.bounds.middle[::-1])[0]
        if np.abs(peak - middle).max() > max(fwhm, 1) * oversampling:
            raise InputError(f"{source}: its PSF's peak is not in the middle of the image, or at CRPIX (INPSF)")
        cutoff = exposure.instrument.cutoff(exposure.band, exposure.pixel_arcsec)  # NaN if the optics are unknown
        return cut_at(planes, oversampling, float(np.nanmin([cutoff, _BAND_WIDTHS / fwhm])))

    def as_target(self) -> tuple[Float64, float]:
        """Return the image as a target PSF, and the side of its pixels in arcsec."""
        source, image = self.source, self.data
        if image.ndim != 2 or not 4 <= min(image.shape) <= max(image.shape) <= 4096 or not 0 < image.sum() < math.inf:
            raise InputError(f"{source}: is not a PSF's image, finite and from 4 to 4,096 pixels wide (OUTPSFIMAGE)")
        if not (arcsec := _sample_arcsec(self.header)) > 0:
            raise InputError(f"{source}: needs the card PIXSCALE, the side of its pixels in arcsec (OUTPSFIMAGE)")
        return image, arcsec
