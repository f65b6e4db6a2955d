"""An exposure's PSF model, from each of INPSF's formats."""

import logging
from functools import lru_cache
from importlib.util import find_spec
from math import isqrt
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.config.bands import FILTERS
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate, open_hdu
from mpimcom.exposures.psf_files import file_psf
from mpimcom.exposures.stellar_psfs import stellar_planes, stellar_psf_path
from mpimcom.geometry.window import Window
from mpimcom.instruments.formats import instrument_of
from mpimcom.instruments.roman.facts import with_capacitance
from mpimcom.instruments.roman.psf_libraries import LIBRARIES, library_file, read_library
from mpimcom.psf.colour import Colour
from mpimcom.psf.model import PsfModel, blurred, fit_planes, fitting_nodes, with_pixel_response

PsfSource = tuple[str, str, int]
PSF_FORMATS = ("file", "files", "stars", "roman", "galsim", "epsf", "stpsf", "piff", "dc2_imsim", "anlsim", "L2_2506")
BUILT_IN_FORMATS = ("roman", "galsim")
MODELLED_FORMATS = (*BUILT_IN_FORMATS, "epsf", "stpsf")  # not measured on the exposure, so its stars may show a blur
MEASURED_FORMATS = ("file", "files", "stars")
COLOURED_FORMATS = ("roman", "epsf")
_ANY_INSTRUMENT = ("file", "files", "stars", "piff")

log = logging.getLogger(__name__)
_ANLSIM_SCALE = 64
_PIFF_ORDER = 3
_PIFF_SIDE_NATIVE = 32


def check_source(key: str, source: PsfSource, is_other_instrument: bool) -> None:
    if source[1] not in PSF_FORMATS:
        known = ", ".join(PSF_FORMATS)
        raise ConfigError(f"{key}: the format {source[1]!r} is not one of {known}{suggestion(source[1], PSF_FORMATS)}")
    if is_other_instrument and source[1] not in _ANY_INSTRUMENT:
        raise ConfigError(f"{key}: the format {source[1]} is for Roman; name one PSF file, or `stars`")
    if source[1] == "epsf" and not find_spec("asdf"):
        raise ConfigError(f'{key}: epsf files need the asdf extra: run pip install ".[asdf]" in mpimcom\'s folder')
    if source[1] == "piff" and not find_spec("piff"):
        raise ConfigError(f'{key}: Piff files need the piff extra: run pip install ".[piff]" in mpimcom\'s folder')


def psf_files(source: PsfSource, exposure: Exposure) -> list[Path]:
    folder, name = Path(source[0]), source[1]
    if name in BUILT_IN_FORMATS:
        return []
    if name == "file":
        return [locate(folder)]
    if name == "files":
        return [locate(folder / f"{exposure.path.name.split('.')[0]}_psf.fits")]
    if name == "stars":
        return [stellar_psf_path(exposure.config)]
    if name in LIBRARIES:
        return [library_file(folder, name, exposure.sca, int(exposure.config.filter))]
    if name == "piff":
        return [folder / f"{exposure.path.name.split('.')[0]}.piff"]
    return [locate(folder / f"{'dc2_psf' if name == 'dc2_imsim' else 'psf_polyfit'}_{exposure.obsid}.fits")]


def _fits_planes(path: Path, name: str, sca: int, oversampling: int) -> Float64:
    with open_hdu(path, sca) as hdu:
        shape, is_cube = tuple(hdu.shape), name != "dc2_imsim"
        if len(shape) != 2 + is_cube or min(shape[-2:]) < 4 or (is_cube and isqrt(shape[0]) ** 2 != shape[0]):
            wanted = "a cube of 1, 4, 9, … Legendre planes" if is_cube else "one image"
            raise InputError(f"{path}: the PSF in HDU {sca} has shape {shape}, but {name} has {wanted}")
        if isinstance(stated := hdu.header.get("OVERSAMP"), int | float) and stated != oversampling:
            raise InputError(f"{path}: its OVERSAMP is {stated}, but INPSF gives an oversampling of {oversampling}")
        planes = np.array(hdu.data, np.float64).reshape(-1, *shape[-2:])
    return planes / _ANLSIM_SCALE if name == "anlsim" else planes


def _piff_planes(path: Path, sca: int, bounds: Window, oversampling: int) -> Float64:
    """Piff's models already hold the pixel response, and count pixels from 1."""
    import galsim
    import piff

    with reading(path):
        path.stat()
        psf = piff.read(str(path))
        chips = list(psf.wcs)
        chip = chips[0] if len(chips) == 1 else sca - (0 in chips)  # Piff counts from 0 unless it is told otherwise
        if chip not in chips:
            raise InputError(f"{path}: has no chip {chip} for detector {sca}, only {chips}")

        def draw(x: float, y: float) -> Float64:
            profile, method = psf.get_profile(x=x + 1, y=y + 1, chipnum=chip)
            in_pixels = psf.wcs[chip].local(galsim.PositionD(x + 1, y + 1)).toImage(profile)
            if method != "no_pixel":
                in_pixels = galsim.Convolve(in_pixels, galsim.Pixel(1.0))
            side = _PIFF_SIDE_NATIVE * oversampling
            return in_pixels.drawImage(nx=side, ny=side, scale=1 / oversampling, method="no_pixel", dtype=float).array

        rows, columns = (fitting_nodes(_PIFF_ORDER, size) for size in bounds.shape)
        return fit_planes(np.array([[draw(x, y) for x in columns] for y in rows]))


def _further_blur(exposure: Exposure, held: Float64 | None) -> Float64:
    """In pixels²: what the calibration fitted, and the exposure's own jitter in place of one that a PSF holds."""
    blur = exposure.adjustment.blur * np.eye(2)
    if held is not None and (own := exposure.jitter()) is not None:
        blur += (own - held) / exposure.pixel_arcsec**2
    return blur


@lru_cache(maxsize=16)
def _built_in(
    source: PsfSource, band: int, sca: int, bounds: Window, is_coupled: bool, blur: tuple[float, ...]
) -> PsfModel:
    from mpimcom.instruments.roman import chromatic, optics

    folder, name, oversampling = source

    def on_pixels(planes: Reals) -> Float64:
        coupled = with_capacitance(planes, oversampling) if is_coupled else planes
        return with_pixel_response(coupled, oversampling, np.reshape(blur, (2, 2)))

    if name == "galsim":
        return PsfModel(on_pixels(optics.cached_planes(folder, band, sca, oversampling)), oversampling, bounds)
    made = chromatic.chromatic_psf(folder, FILTERS[band], sca, oversampling)
    colour = Colour(chromatic.passband(FILTERS[band]), on_pixels(made.changes).astype(np.float32))
    return PsfModel(on_pixels(made.planes).astype(np.float32), oversampling, bounds, made.halo, colour)


def _load_built_in(source: PsfSource, exposure: Exposure) -> PsfModel:
    config = exposure.config
    if source[1] == "galsim":
        log.warning(
            "the PSF `galsim` has one wavelength and no wings, which costs 0.4% in size and 3% in flux; use `roman`"
        )
    jitter = config.jitter_arcsec**2 * np.eye(2)
    blur = (config.diffusion_arcsec**2 * np.eye(2) + jitter) / exposure.pixel_arcsec**2
    blur += _further_blur(exposure, jitter if source[1] == "roman" else None)
    is_coupled = config.interpixel_capacitance
    return _built_in(source, int(config.filter), exposure.sca, exposure.bounds, is_coupled, tuple(blur.ravel()))


def load_psf(source: PsfSource, exposure: Exposure) -> PsfModel:
    _, name, oversampling = source
    if name in BUILT_IN_FORMATS:
        return _load_built_in(source, exposure)
    (path,) = psf_files(source, exposure)
    planes: Reals
    jitter = colour = None
    if name in LIBRARIES:
        planes, jitter, colour = read_library(path, name, exposure.band, oversampling)
    elif name in ("file", "files"):
        cutoff = instrument_of(exposure.config).cutoff(exposure.band, exposure.pixel_arcsec)
        planes = file_psf(path, exposure, oversampling, cutoff)
    elif name == "stars":
        planes = stellar_planes(path, exposure, oversampling)
    elif name == "piff":
        planes = _piff_planes(path, exposure.sca, exposure.bounds, oversampling)
    else:
        planes = with_pixel_response(_fits_planes(path, name, exposure.sca, oversampling), oversampling)
    if not np.isfinite(planes).all():
        raise InputError(f"{path}: the PSF of detector {exposure.sca} has values that are not finite")
    if not 0.3 < (total := planes[0].sum()) < 3:
        raise InputError(f"{path}: the PSF of detector {exposure.sca} sums to {total:.3g} as {name}, not to about 1")
    if (blur := _further_blur(exposure, jitter)).any():
        planes = blurred(planes, oversampling, blur).astype(np.float32)
    return PsfModel(planes, oversampling, exposure.bounds, colour=colour)
