"""An exposure's PSF model, from each of INPSF's formats."""

from importlib.util import find_spec
from math import isqrt
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate, open_hdu
from mpimcom.instruments.roman.facts import NATIVE_PIXEL_ARCSEC
from mpimcom.instruments.roman.psf_libraries import LIBRARIES, library_file, library_planes
from mpimcom.psf.model import PsfModel, blurred, fit_planes, fitting_nodes, with_capacitance, with_pixel_response

PsfSource = tuple[str, str, int]
PSF_FORMATS = ("dc2_imsim", "anlsim", "L2_2506", "galsim", "piff", "epsf", "stpsf")
MODELLED_FORMATS = ("galsim", "epsf", "stpsf")  # not measured on the exposure, so its stars may show a further blur
_ANLSIM_SCALE = 64
_PIFF_ORDER = 3
_PIFF_SIDE_NATIVE = 32


def check_source(key: str, source: PsfSource) -> None:
    if source[1] not in PSF_FORMATS:
        known = ", ".join(PSF_FORMATS)
        raise ConfigError(f"{key}: the format {source[1]!r} is not one of {known}{suggestion(source[1], PSF_FORMATS)}")
    if source[1] == "epsf" and not find_spec("asdf"):
        raise ConfigError(f'{key}: epsf files need the asdf extra: run pip install ".[asdf]" in mpimcom\'s folder')
    if source[1] == "piff" and not find_spec("piff"):
        raise ConfigError(f'{key}: Piff files need the piff extra: run pip install ".[piff]" in mpimcom\'s folder')


def psf_files(source: PsfSource, exposure: Exposure) -> list[Path]:
    folder, name = Path(source[0]), source[1]
    if name == "galsim":
        return []
    if name in LIBRARIES:
        return [library_file(folder, name, exposure.sca, exposure.config.filter)]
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


def _piff_planes(path: Path, sca: int, oversampling: int) -> Float64:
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

        nodes = fitting_nodes(_PIFF_ORDER)
        return fit_planes(np.array([[draw(x, y) for x in nodes] for y in nodes]))


def load_psf(source: PsfSource, exposure: Exposure) -> PsfModel:
    folder, name, oversampling = source
    if name == "galsim":
        from mpimcom.instruments.roman.optics import cached_planes

        optics = cached_planes(folder, exposure.config.filter, exposure.sca, oversampling)
        config = exposure.config
        coupled = with_capacitance(optics, oversampling) if config.interpixel_capacitance else optics
        blur = (
            config.diffusion_arcsec**2 + config.jitter_arcsec**2
        ) / NATIVE_PIXEL_ARCSEC**2 + exposure.adjustment.blur
        return PsfModel(with_pixel_response(coupled, oversampling, blur), oversampling)
    (path,) = psf_files(source, exposure)
    planes: Reals
    if name in LIBRARIES:
        planes = library_planes(path, name, oversampling)
    elif name == "piff":
        planes = _piff_planes(path, exposure.sca, oversampling)
    else:
        planes = _fits_planes(path, name, exposure.sca, oversampling)
    if not np.isfinite(planes).all():
        raise InputError(f"{path}: the PSF of detector {exposure.sca} has values that are not finite")
    if not 0.3 < (total := planes[0].sum()) < 3:
        raise InputError(f"{path}: the PSF of detector {exposure.sca} sums to {total:.3g} as {name}, not to about 1")
    if name in LIBRARIES:
        blur = exposure.adjustment.blur
        return PsfModel(blurred(planes, oversampling, blur).astype(np.float32) if blur else planes, oversampling)
    return PsfModel(planes if name == "piff" else with_pixel_response(planes, oversampling), oversampling)
