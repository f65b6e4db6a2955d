"""The formats of INPSF that are Roman's: the built-in model, the mission's libraries, and PyIMCOM's files."""

from functools import lru_cache
from math import isqrt
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Reals
from mpimcom.errors import InputError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate, open_hdu
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import with_capacitance
from mpimcom.instruments.roman.psf_libraries import library_file, read_library
from mpimcom.psf.colour import Colour
from mpimcom.psf.model import PsfModel, with_pixel_response


@lru_cache(maxsize=16)
def _on_pixels(source: PsfSource, band: str, sca: int, bounds: Window, blur: tuple[float, ...]) -> PsfModel:
    from mpimcom.instruments.roman import chromatic  # GalSim is slow to import

    def with_detector(planes: Reals) -> Float32:
        if source.effects.has_capacitance:
            planes = with_capacitance(planes, source.oversampling)
        return with_pixel_response(planes, source.oversampling, np.reshape(blur, (2, 2))).astype(np.float32)

    optics = chromatic.chromatic_psf(source.path, band, sca, source.oversampling)
    colour = Colour(chromatic.passband(band), with_detector(optics.changes))
    return PsfModel(with_detector(optics.planes), source.oversampling, bounds, optics.halo, colour)


class BuiltInModel(PsfSource):
    """The optics over a whole band, from GalSim's pupil and aberrations. `path` is the folder of its cache."""

    is_built_in = True

    def load(self, exposure: Exposure) -> PsfModel:
        jitter = self.effects.jitter_arcsec**2 * np.eye(2)
        blur = (self.effects.diffusion_arcsec**2 * np.eye(2) + jitter) / exposure.pixel_arcsec**2
        blur += self.further_blur(exposure, jitter)
        model = _on_pixels(self, exposure.band, exposure.sca, exposure.bounds, tuple(blur.ravel()))
        return self.corrected(model, exposure)


class StpsfGrids(PsfSource):
    """A folder with a grid of PSFs for each detector and filter."""

    def files(self, exposure: Exposure) -> list[Path]:
        return [library_file(Path(self.path), self.name, exposure.sca, exposure.band)]

    def load(self, exposure: Exposure) -> PsfModel:
        (path,) = self.files(exposure)
        library = read_library(path, self.name, exposure.band, self.oversampling)
        return self.model(library.planes, exposure, path, library.jitter, library.colour)


class CrdsGrids(StpsfGrids):
    """The same from CRDS, as `epsf` reference files."""

    needs = "asdf"


class LegendreCubes(PsfSource):
    """A folder with a file for each pointing, and in that an HDU for each detector, without the pixel response."""

    prefix = "psf_polyfit"
    axes = 3
    stored_sum = 1

    def files(self, exposure: Exposure) -> list[Path]:
        return [locate(Path(self.path) / f"{self.prefix}_{exposure.obsid}.fits")]

    def load(self, exposure: Exposure) -> PsfModel:
        (path,) = self.files(exposure)
        with open_hdu(path, exposure.sca) as hdu:
            shape = tuple(hdu.shape)
            count = shape[0] if len(shape) == 3 else 1
            if len(shape) != self.axes or min(shape[-2:]) < 4 or isqrt(count) ** 2 != count:
                wanted = "a cube of 1, 4, 9, … Legendre planes" if self.axes == 3 else "one image"
                raise InputError(
                    f"{path}: the PSF in HDU {exposure.sca} has shape {shape}, but {self.name} has {wanted}"
                )
            stated = hdu.header.get("OVERSAMP")
            if isinstance(stated, int | float) and stated != self.oversampling:
                given = f"INPSF gives an oversampling of {self.oversampling}"
                raise InputError(f"{path}: its OVERSAMP is {stated}, but {given}")
            planes = np.array(hdu.data, np.float64).reshape(-1, *shape[-2:]) / self.stored_sum
        return self.model(with_pixel_response(planes, self.oversampling), exposure, path)


class AnlCubes(LegendreCubes):
    stored_sum = 64


class Dc2Images(LegendreCubes):
    prefix = "dc2_psf"
    axes = 2


PSF_FORMATS: dict[str, type[PsfSource]] = {
    "roman": BuiltInModel,
    "epsf": CrdsGrids,
    "stpsf": StpsfGrids,
    "dc2_imsim": Dc2Images,
    "anlsim": AnlCubes,
    "L2_2506": LegendreCubes,
}
