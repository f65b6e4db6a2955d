"""A PSF that is given as pixels, in a FITS file or in memory: an image, or a grid of them over a detector."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float64
from mpimcom.errors import InputError, reading
from mpimcom.exposures.astrometry import jacobians
from mpimcom.exposures.conventions import positive_card
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import find_hdu, open_fits
from mpimcom.logs import get_logger
from mpimcom.psf.band_limited import cut_at
from mpimcom.psf.model import PsfModel, fit_planes, fitting_nodes, resampled, with_coupling, with_pixel_response

log = get_logger(__name__)

_WIDEST_NATIVE = 256
_LIBRARY_OVERSAMPLING = 4
_UNUSED_NODE = 9999
_LIBRARY_ORDER = 2
_BAND_WIDTHS = 2.6  # a PSF's band in cycles per FWHM, where the optics are unknown


class _Grid(NamedTuple):
    """PSFs at the nodes of a grid over a detector. They have the pixel response."""

    images: Float64  # (row, column, y, x)
    rows: Float64  # the nodes' y, from 0
    columns: Float64
    oversampling: float


def _unit_sum(total: float, oversampling: float) -> float:
    """A sum just short of 1, or of the oversampling squared, lacks the light beyond the image, and is left so."""
    return next((each for each in (1, oversampling**2) if 0.8 < total / each <= 1), total)


def _stdpsf_nodes(header: Any, prefix: str, count: int, part: slice, path: object) -> Float64:
    """Return those of one detector, from 0. They have a card each, or stand five to a card."""
    if f"{prefix}01" in header:
        stated = [header.get(f"{prefix}{k:02d}", _UNUSED_NODE) for k in range(1, count + 1)]
    else:
        stated = [word for card in header[f"{prefix}*"].values() for word in re.findall(r"-?\d+", str(card))][:count]
    nodes = np.array(stated, float)[part]
    if len(stated) < count or (np.diff(nodes) < 0).any() or nodes[-1] == _UNUSED_NODE:
        raise InputError(f"{path}: its cards {prefix}… do not give {count} rising positions")
    return nodes - (nodes[0] if part.start else 1)


def _stdpsf_grid(path: object, cube: Float64, header: Any, exposure: Exposure) -> _Grid:
    rows, columns = header.get("NYPSFS", 0), header["NXPSFS"]
    if len(cube) != rows * columns:
        raise InputError(f"{path}: holds PSFs of shape {cube.shape}, and not NXPSFs × NYPSFs of them")
    along_y, along_x = exposure.library_part(rows, columns)
    images = (cube / cube.sum((1, 2), keepdims=True)).reshape(rows, columns, *cube.shape[1:])[along_y, along_x]
    nodes = _stdpsf_nodes(header, "JPSFY", rows, along_y, path), _stdpsf_nodes(header, "IPSFX", columns, along_x, path)
    return _Grid(images, *nodes, _LIBRARY_OVERSAMPLING)


def _stpsf_grid(path: object, cube: Float64, header: Any, exposure: Exposure) -> _Grid:
    """The file of `psf_grid` has each PSF's (y, x) in a card."""
    with reading(path):
        nodes = np.array([re.findall(r"-?[\d.]+(?=\)|,)", header[f"DET_YX{k}"]) for k in range(len(cube))], float)
        rows, columns = np.unique(nodes[:, 0]), np.unique(nodes[:, 1])
    if len(np.unique(nodes, axis=0)) != len(cube) or len(rows) * len(columns) != len(cube):
        raise InputError(f"{path}: its cards DET_YX… do not make a rectangular grid")
    oversampling = _oversampling(path, header, exposure)
    images = np.array([image / _unit_sum(image.sum(), oversampling) for image in cube[np.lexsort(nodes.T[::-1])]])
    return _Grid(images.reshape(len(rows), len(columns), *cube.shape[1:]), rows, columns, oversampling)


_GRIDS = {"NXPSFS": _stdpsf_grid, "DET_YX0": _stpsf_grid}  # by the card that tells them


def _grid_planes(grid: _Grid, exposure: Exposure, wanted: int) -> Float64:
    """Polynomials over the exposure alone, which follow the grid's bilinear pieces closely on a subarray."""
    binning = exposure.binning
    shares = []
    for nodes, origin, size in zip((grid.columns, grid.rows), exposure.detector_origin, exposure.shape[::-1]):
        positions = origin + binning * fitting_nodes(_LIBRARY_ORDER, size)
        shares.append(np.array([np.interp(positions, nodes, one) for one in np.eye(len(nodes))]).T)
    planes = fit_planes(np.einsum("jb,ia,bayx->jiyx", shares[1], shares[0], grid.images, optimize=True))
    if binning > 1:  # a binned pixel is the sum of several
        step = round(grid.oversampling)
        in_one_pixel = (np.arange((binning - 1) * step + 1) % step == 0) / binning
        planes = ndimage.convolve(planes, np.outer(in_one_pixel, in_one_pixel)[None], mode="constant")
    return resampled(planes, grid.oversampling * binning, wanted)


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
    """In STPSF's files OVERSAMP is the padding of the FFT, and DET_SAMP the sampling."""
    if str(header.get("EXTNAME")).startswith("DET_"):
        return 1.0
    if (stated := positive_card(header, "DET_SAMP", "OVERSAMP", "OSAMP")) > 0:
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
    centre = (header["CRPIX1"] - 1, header["CRPIX2"] - 1) if "CRPIX1" in header and "CRPIX2" in header else None
    planes = resampled(image[None] / _unit_sum(total, oversampling), oversampling, wanted, centre)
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
        """Of STPSF's HDUs, OVERDIST is the one with the detector's effects and with fine samples."""
        with open_fits(path) as hdus, reading(path):
            hdu = find_hdu(path, hdus, "OVERDIST", required=False) or find_hdu(path, hdus, 0)
            return cls(path, np.array(hdu.data if hdu.is_image and hdu.shape else [], np.float64), hdu.header.copy())

    def _warn_of_another_band(self, band: str) -> None:
        in_comments = re.findall(r"FOR (F\d{3,4}[A-Z]+)", str(self.header.get("COMMENT", "")))
        stated = self.header.get("FILTER") or next(iter(in_comments), "")
        if re.fullmatch(r"F\d{3,4}[A-Z]+", band) and stated and str(stated).strip().upper() != band:
            log.warning("%s: is a PSF for %s, and the exposures are in %s", self.source, stated, band)

    def planes(self, exposure: Exposure, oversampling: int) -> Float64:
        """Return an exposure's Legendre planes, with the pixel response, and cut at the limit of the optics."""
        source, data, header = self.source, self.data, self.header
        read_grid = next((read for card, read in _GRIDS.items() if card in header and data.ndim == 3), None)
        if not (data.ndim == 2 or read_grid) or min(data.shape[-2:]) < 4:
            raise InputError(f"{source}: is neither one PSF's image nor a grid of STDPSF or STPSF (INPSF)")
        if not (np.isfinite(data).all() and (data.sum((-2, -1)) > 0).all()):
            raise InputError(f"{source}: its PSF has values that are not finite, or no light (INPSF)")
        self._warn_of_another_band(exposure.band)
        if read_grid:
            planes = _grid_planes(read_grid(source, data, header, exposure), exposure, oversampling)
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
