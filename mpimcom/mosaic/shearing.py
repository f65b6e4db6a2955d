"""Meta-shear: the image that a sheared sky would have given, with a round PSF a little wider than the mosaic's."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import fft

from mpimcom.arrays import Float32, Float64, Mask
from mpimcom.config.model import MAX_BLOCK_SIDE, Config
from mpimcom.errors import ConfigError
from mpimcom.geometry.block import BlockGeometry, block_number
from mpimcom.geometry.window import Window
from mpimcom.kernels.resampling import LEAST_VARIANCE, MOST_VARIANCE, Resampler
from mpimcom.logs import get_logger
from mpimcom.mosaic.handing_on import photometry_cards
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.psfs import LocalPsf, local_psf
from mpimcom.products.locations import Source
from mpimcom.products.protection import require_replaceable
from mpimcom.products.units import stored_unit
from mpimcom.products.writer import Cards, header, write_fits

log = get_logger(__name__)

MAX_SHEARED_BYTES = 8 << 30
_MOST_SHEAR = 0.5
_GROUP_BYTES = 256 << 20  # of the mosaic's layers that are held at once
_NOISE_CELL = 256  # pixels
_STRIP_ROWS = 64
_POOR_LEAKAGE = 1e-7


@dataclass(frozen=True)
class Sheared:
    """An artificially sheared image, as `shear` returns it.

    Attributes
    ----------
    images : array
        The layers as (layer, y, x), in the blocks' units. They are zero where `mask` is true.
    mask : array
        True for the pixels that cannot be used.
    layer_names : tuple of str
        The name of each layer.
    header : Header
        The FITS header, with the WCS.
    psf : array
        The PSF on the same pixels, with a sum of 1.
    errors, noise : array or None
        If the blocks have ERR: the science layer's errors, and a random draw of noise that has the same correlation.
    """

    images: Float32
    mask: Mask
    layer_names: tuple[str, ...]
    header: Any
    psf: Float64 | None = None  # on its pixels, with a sum of 1
    errors: Float32 | None = None  # of the science layer, if the blocks have ERR
    noise: Float32 | None = None  # a draw of its noise, with the same correlation
    psf_colour: LocalPsf | None = None

    @property
    def wcs(self) -> Any:
        """The WCS of the images. It gives each object's true position, from before the shear."""
        from astropy.wcs import WCS

        return WCS(self.header, naxis=2, fix=False)

    def write(self, path: str | os.PathLike[str]) -> None:
        require_replaceable(Path(path), [])
        parts = {"MASK": self.mask.astype(np.uint8), "PSF": self.psf, "ERR": self.errors, "NOISE": self.noise}
        if self.psf_colour:
            parts |= {"PSFCOLOR": self.psf_colour.planes, "PASSBAND": self.psf_colour.passband.table()}
        units = {name: header({"BUNIT": self.header.get("BUNIT", "")}) for name in ("ERR", "NOISE")}
        hdus = [fits.ImageHDU(part, units.get(name), name=name) for name, part in parts.items() if part is not None]
        write_fits(Path(path), [fits.PrimaryHDU(self.images, self.header), *hdus])


@dataclass(frozen=True)
class _Lattice:
    """All blocks share one lattice of output pixels, with a pixel's corner or centre on CTR."""

    matrix: Float64  # J, from output offsets to the mosaic's, as (x, y)
    reference: Float64  # the output pixel of CTR
    centre: Float64  # and the mosaic's

    @classmethod
    def around(cls, geometry: BlockGeometry, size: int, g: complex) -> "_Lattice":
        matrix = np.array([[1 - g.real, -g.imag], [-g.imag, 1 + g.real]]) / math.sqrt(1 - abs(g) ** 2)
        own, first = geometry.projection, BlockGeometry(geometry.grid, 0).projection
        from_middle = np.array([own.x0, own.y0]) - (geometry.pixels.x1 - 1) / 2
        reference = np.round(np.linalg.solve(matrix, from_middle) + 1e-7) + (size - 1) / 2
        return cls(matrix, reference, np.array([first.x0, first.y0]))

    def places(self, rows: Any, columns: Any) -> tuple[Float64, Float64]:
        """(x, y) in the mosaic of a grid of output pixels."""
        dx, dy = np.asarray(columns) - self.reference[0], np.asarray(rows)[:, None] - self.reference[1]
        x, y = (origin + along_x * dx + along_y * dy for origin, (along_x, along_y) in zip(self.centre, self.matrix))
        return x, y


def _require_sensible(size: int, g: complex, grow: float, layers: int) -> None:
    if not 1 <= size <= MAX_BLOCK_SIDE:
        raise ConfigError(f"the size must be from 1 to {MAX_BLOCK_SIDE} pixels, not {size}")
    if 4 * layers * size**2 > MAX_SHEARED_BYTES:
        raise ConfigError(
            f"{layers} layers of size {size} are past the limit of {MAX_SHEARED_BYTES >> 30} GiB; choose fewer layers"
        )
    if not abs(g) <= _MOST_SHEAR:
        raise ConfigError(f"the shear must be at most {_MOST_SHEAR} long, not ({g.real}, {g.imag})")
    if not 0 < grow < 100:
        raise ConfigError(f"grow is the factor by which the PSF widens, such as 1.06, not {grow}")


def _added_covariance(sigma: float, matrix: Float64, grow: float) -> Float64:
    least, most = np.linalg.eigvalsh(matrix @ matrix.T)
    lowest = math.sqrt(max(1 + LEAST_VARIANCE / sigma**2, 0) / least)
    highest = math.sqrt((1 + MOST_VARIANCE / sigma**2) / most)
    if not lowest <= grow <= highest:
        raise ConfigError(f"grow must be from {lowest + 5e-4:.3f} to {highest - 5e-4:.3f} for this shear, not {grow}")
    return sigma**2 * (grow**2 * matrix @ matrix.T - np.eye(2))


def _unusable(mosaic: Mosaic, window: Window, target: int, max_leakage: float, max_noise: float) -> Mask:
    bad, maps = mosaic.no_data(window), mosaic.any_block().map_names
    for name, limit, flag in (("FIDELITY", max_leakage, "leakage"), ("SIGMA", max_noise, "noise")):
        if limit < math.inf and name not in maps:
            raise ConfigError(f"a limit on {flag} needs the map {name}, which these blocks lack (OUTMAPS)")
    if "FIDELITY" in maps:
        bad |= ~(mosaic.stitched("FIDELITY", window, target) < min(max_leakage, 0.9999))  # 1 is stored as 0
    if max_noise < math.inf:
        bad |= ~(mosaic.stitched("SIGMA", window, target) <= max_noise)
    return bad


def _cards(mosaic: Mosaic, number: int, lattice: _Lattice, g: complex, added: Float64) -> Cards:
    cards: Cards = {name: value for name, value in mosaic.projection.fits_cards().items() if "CDELT" not in name}
    steps = np.diag([mosaic.projection.fits_cards()[f"CDELT{axis}"] for axis in (1, 2)]) @ lattice.matrix
    cards |= {f"CRPIX{axis + 1}": lattice.reference[axis] + 1 for axis in range(2)}
    cards |= {f"CD{i + 1}_{j + 1}": step for (i, j), step in np.ndenumerate(steps)}
    cards |= {"PRODUCT": "shear", "STEM": mosaic.name, "FILTER": mosaic.config.band}
    cards |= dict(zip(("BLOCKX", "BLOCKY"), mosaic.config.geometry(number).index))
    cards |= dict(zip(("JXX", "JXY", "JYX", "JYY"), lattice.matrix.ravel()))
    cards |= {"COVXX": added[0, 0], "COVXY": added[0, 1], "COVYY": added[1, 1]}
    eta = 2 * math.atanh(abs(g)) * g / abs(g) if g else 0j
    cards |= {"G1": g.real, "G2": g.imag, "ETA1": eta.real, "ETA2": eta.imag, "JROTATE": 0.0, "OVERSAMP": 1.0}
    stretches = np.linalg.svd(lattice.matrix, compute_uv=False)
    return cards | {"MU": 1 / stretches.prod(), "CONV": 1 - stretches.mean()}


def shear(
    source: Mosaic | Config | Source,
    block: int | tuple[int, int],
    size: int,
    g: tuple[float, float],
    grow: float,
    *,
    layers: Sequence[str] | None = None,
    target: int = 0,
    max_leakage: float = math.inf,
    max_noise: float = math.inf,
) -> Sheared:
    """Return the image that a sheared sky would have given, as metadetection needs it.

    Parameters
    ----------
    source : Mosaic, Config or path
        The mosaic, or whatever `Mosaic` takes. Its target PSF must be a Gaussian.
    block : int or (bx, by)
        The block on which the image is centred.
    size : int
        The side of the image, in pixels. It may reach into other blocks.
    g : (g1, g2)
        The reduced shear. A positive g1 stretches objects along x.
    grow : float
        The factor by which the round PSF of the result is wider than the target, such as 1.06.
    layers : list of str, optional
        The layers to shear. By default it is all of them.
    target : int
        The number of the target PSF, where the run has several.
    max_leakage, max_noise : float
        Pixels whose U/C or Σ is above these limits are masked, together with their surroundings.

    Returns
    -------
    Sheared
        The sheared layers, with their mask and their PSF.

    Examples
    --------
    >>> sheared = mpimcom.shear("config.json", (0, 0), size=128, g=(0.02, 0), grow=1.06, layers=["SCI"])
    >>> sheared.images.shape
    (1, 128, 128)
    """
    mosaic = source if isinstance(source, Mosaic) else Mosaic(source)
    number, example, shear = block_number(mosaic.config.grid, block), mosaic.any_block(), complex(*g)
    example.require_target(target)
    if example.config.target_file and target == 0:
        raise ConfigError(f"{example.path}: its target PSF is an image; meta-shear needs a GAUSSIAN one (OUTPSFIMAGE)")
    if (psf := example.config.targets[target]).shape != "GAUSSIAN":
        raise ConfigError(f"{example.path}: its target PSF is {psf.shape}; meta-shear needs a GAUSSIAN one (OUTPSF)")
    chosen = [layers] if isinstance(layers, str) else layers or example.layer_names
    names = tuple(example.layer_names[example.layer_index(name)] for name in chosen)
    _require_sensible(size, shear, grow, len(names))
    if not (max_leakage > 0 and max_noise > 0):
        raise ConfigError("the limits on leakage and noise must be above 0")
    mosaic.require_block(number)

    geometry = mosaic.config.geometry(number)
    lattice, sigma = _Lattice.around(geometry, size, shear), psf.sigma / geometry.native_per_pixel
    resampler = Resampler(sigma, added := _added_covariance(sigma, lattice.matrix, grow))
    if resampler.leakage > _POOR_LEAKAGE:
        log.warning("the sheared PSF is off by %.0e of its norm: its pixels are too coarse", resampler.leakage**0.5)
    window = Window.bounding(*lattice.places([0, size - 1], [0, size - 1])[::-1]).grown(resampler.margin)
    bad = _unusable(mosaic, window, target, max_leakage, max_noise)
    images, mask = _resampled(mosaic, names, target, window, bad, lattice, resampler, size)

    cards = _cards(mosaic, number, lattice, shear, added)
    cards |= {"PIXSCALE": geometry.pixel_arcsec, "SIGMAOUT": grow * sigma * geometry.pixel_arcsec}
    cards |= {"UMAX": resampler.leakage, "SMAX": resampler.noise}
    cards |= {f"LAYER{k:03d}": "__SCI__" if name == "SCI" else name for k, name in enumerate(names, 1)}
    cards |= {"BUNIT": (stored_unit(example.config), "of SCI")}
    if example.config.flux_unit == "nJy":
        cards |= photometry_cards(geometry.native_per_pixel**2)
    errors = noise = None
    if "ERR" in example.map_names:
        errors, noise = _noise(mosaic, target, window, lattice, resampler, mask, seed=number)
    if local := local_psf(mosaic, mosaic.own_pixels(number), target):
        local = LocalPsf(_sheared_stamps(local.planes, lattice, resampler), local.passband)
    line = np.exp(-0.5 * (np.arange(-(reach := math.ceil(6 * grow * sigma)), reach + 1) / (grow * sigma)) ** 2)
    return Sheared(images, mask, names, header(cards), np.outer(line, line) / line.sum() ** 2, errors, noise, local)


def _sheared_stamps(stamps: Float64, lattice: _Lattice, resampler: Resampler) -> Float64:
    half = stamps.shape[-1] // 2
    pad = resampler.margin + half
    x, y = np.tensordot(lattice.matrix, np.mgrid[-half : half + 1, -half : half + 1][::-1], 1) + half + pad
    return resampler.sample(np.pad(stamps, [(0, 0), (pad, pad), (pad, pad)]).astype(np.float32), x, y).astype(float)


def _noise(
    mosaic: Mosaic, target: int, window: Window, lattice: _Lattice, resampler: Resampler, mask: Mask, seed: int
) -> tuple[Float32, Float32]:
    """Return the errors, and a draw of noise that has been through the same shear. Every shear gets the same draw."""
    correlation = np.nan_to_num(mosaic.middle_block(window).noise_correlation(target))
    shape = [fft.next_fast_len(size + len(correlation)) for size in window.shape]
    amplitude = np.sqrt(np.abs(fft.rfft2(correlation, shape)))
    white, side = np.zeros(shape, np.float32), _NOISE_CELL
    for row, column in window.coarsened(side).cells():  # seeded by place
        cell = Window.around(row, column, 0).scaled(side)
        drawn = np.random.default_rng([seed, row + 2**20, column + 2**20]).standard_normal(cell.shape, np.float32)
        white[(cell & window).shifted(-window.y0, -window.x0).slices] = drawn[(cell & window).within(cell)]
    draw = fft.irfft2(fft.rfft2(white) * amplitude, shape)[: window.shape[0], : window.shape[1]]
    x, y = lattice.places(range(len(mask)), range(len(mask)))
    x, y = x - window.x0, y - window.y0
    sheared = resampler.sample(np.ascontiguousarray(draw[None], np.float32), x, y)[0]
    errors = np.nan_to_num(mosaic.read("ERR", window, target))[np.rint(y).astype(int), np.rint(x).astype(int)] * ~mask
    return errors * np.float32(sheared.std() / (draw.std() or 1)), errors * sheared


def _resampled(
    mosaic: Mosaic,
    names: Sequence[str],
    target: int,
    window: Window,
    bad: Mask,
    lattice: _Lattice,
    resampler: Resampler,
    size: int,
) -> tuple[Float32, Mask]:
    images, mask = np.empty((len(names), size, size), np.float32), np.empty((size, size), bool)
    strips = [slice(start, start + _STRIP_ROWS) for start in range(0, size, _STRIP_ROWS)]

    def places(strip: slice) -> tuple[Float64, Float64]:
        x, y = lattice.places(range(size)[strip], range(size))
        return x - window.x0, y - window.y0

    planes = np.empty((min(max(_GROUP_BYTES // (4 * bad.size), 1), len(names)), *window.shape), np.float32)
    for first in range(0, len(names), len(planes)):
        group = names[first : first + len(planes)]
        for plane, name in zip(planes, group):
            plane[:] = mosaic.stitched(name, window, target)
            bad |= (is_blank := ~np.isfinite(plane))
            plane[is_blank] = 0
        for strip in strips:
            images[first : first + len(group), strip] = resampler.sample(planes[: len(group)], *places(strip))
    spoilt = resampler.spoilt(bad)
    for strip in strips:
        x, y = places(strip)
        mask[strip] = spoilt[y.astype(int), x.astype(int)]
    images[:, mask] = 0
    return images, mask
