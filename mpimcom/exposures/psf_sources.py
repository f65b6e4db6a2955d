"""Where each exposure's PSF comes from. Each of INPSF's formats is a class; an instrument may add its own."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.errors import InputError, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.psf_files import PsfImage
from mpimcom.files import Location
from mpimcom.psf.colour import Colour
from mpimcom.psf.model import PsfModel, blurred, fit_planes, fitting_nodes

_PIFF_ORDER = 3
_PIFF_SIDE_NATIVE = 32


class DetectorEffects(NamedTuple):
    """What a built-in model adds to the optics. The lengths are σ along an axis."""

    has_capacitance: bool = False
    diffusion_arcsec: float = 0.0
    jitter_arcsec: float = 0.0


@dataclass(frozen=True)
class PsfSource(ABC):
    """The PSFs of a mosaic's exposures."""

    name: str  # of the format
    path: str  # of a file or a folder, if the format needs one
    oversampling: int
    effects: DetectorEffects = DetectorEffects()
    is_corrected: bool = True  # by the calibration, whose change is to INPSF and to no other

    is_built_in: ClassVar[bool] = False  # it needs no files, and takes the `effects`
    is_from_stars: ClassVar[bool] = False  # mpimcom fitted it to the exposure's stars, which so can't correct it
    is_noisy: ClassVar[bool] = False  # it may be made from images of stars
    ending: ClassVar[str] = ""  # of the files, if each is named after an exposure
    needs: ClassVar[str] = ""  # the package that it is read with, which the extra of that name installs

    def files(self, exposure: Exposure) -> list[Path]:
        """Return the files behind an exposure's PSF."""
        return []

    def require_distinct(self, exposures: Sequence[Exposure]) -> None:
        """Refuse exposures that should each have a file of their own, and would be given one."""
        if not self.ending:
            return
        by_stem = defaultdict[str, dict[Location, Exposure]](dict)
        for exposure in exposures:
            by_stem[_stem(exposure)][exposure.path] = exposure
        for namesakes in (list(each.values()) for each in by_stem.values() if len(each) > 1):
            owners: dict[Path, Exposure] = {}
            for exposure in namesakes:
                owner = owners.setdefault(path := self.own_file(exposure), exposure)
                if owner.path.parent != exposure.path.parent:
                    raise InputError(
                        f"{path}: would be the PSF of both {owner.path} and {exposure.path}; "
                        "put each one's in a subfolder that is named as its own folder is (INPSF)"
                    )

    def own_file(self, exposure: Exposure) -> Path:
        """Return the file that is named after an exposure. A subfolder that is named after its folder comes first."""
        name = _stem(exposure) + self.ending
        nested = Path(self.path, exposure.path.parent.name, name)
        return nested if nested.exists() else Path(self.path, name)

    @abstractmethod
    def load(self, exposure: Exposure) -> PsfModel:
        """Return an exposure's PSF, with the pixel response and with its correction."""

    @property
    def lacks_package(self) -> bool:
        return bool(self.needs) and not find_spec(self.needs)

    def further_blur(self, exposure: Exposure, held_jitter: Float64 | None) -> Float64:
        """Return in pixels² the calibration's blur, plus the exposure's own jitter less one that the PSF holds."""
        blur = self.is_corrected * exposure.correction.blur * np.eye(2)
        if held_jitter is not None and (own_jitter := exposure.jitter()) is not None:
            blur += (own_jitter - held_jitter) / exposure.pixel_arcsec**2
        return blur

    def model(
        self,
        planes: Reals,
        exposure: Exposure,
        source: object,
        held_jitter: Float64 | None = None,
        colour: Colour | None = None,
    ) -> PsfModel:
        """Check and correct Legendre planes that have the pixel response. Messages say that they are from `source`."""
        whose = f"{source}: the PSF of detector {exposure.sca}"
        if not np.isfinite(planes).all():
            raise InputError(f"{whose} has values that are not finite")
        if not 0.3 < (total := planes[0].sum()) < 3:
            raise InputError(f"{whose} sums to {total:.3g} as {self.name}, not to about 1")
        if (blur := self.further_blur(exposure, held_jitter)).any():
            planes = blurred(planes, self.oversampling, blur).astype(np.float32)
        return self.corrected(PsfModel(planes, self.oversampling, exposure.bounds, colour=colour), exposure)

    def corrected(self, model: PsfModel, exposure: Exposure) -> PsfModel:
        change = exposure.correction.psf_change
        return change.apply(model) if change and self.is_corrected else model


def _stem(exposure: Exposure) -> str:
    """Return the name of an exposure's file up to its first dot."""
    return exposure.path.name.split(".")[0]


class OneFile(PsfSource):
    """One FITS image, or one STDPSF library, for all the exposures."""

    is_noisy = True

    def files(self, exposure: Exposure) -> list[Path]:
        return [locate(Path(self.path))]

    def load(self, exposure: Exposure) -> PsfModel:
        (path,) = self.files(exposure)
        return self.model(PsfImage.read(path).planes(exposure, self.oversampling), exposure, path)


class FileForEach(OneFile):
    """A folder with such a file for each exposure."""

    ending = "_psf.fits"

    def files(self, exposure: Exposure) -> list[Path]:
        return [locate(self.own_file(exposure))]


@dataclass(frozen=True)
class GivenImages(PsfSource):
    """Images that a caller holds in memory: one for all the exposures, or one for each by its path."""

    shared: PsfImage | None = field(default=None, compare=False)
    by_path: Mapping[Any, PsfImage] = field(default_factory=dict, compare=False)

    is_noisy = True

    def load(self, exposure: Exposure) -> PsfModel:
        image = self.shared or self.by_path[exposure.path]
        return self.model(image.planes(exposure, self.oversampling), exposure, image.source)


class Piff(PsfSource):
    """A folder with Piff's model of each exposure. These hold the pixel response, and count pixels from 1."""

    needs = "piff"
    ending = ".piff"

    def files(self, exposure: Exposure) -> list[Path]:
        return [self.own_file(exposure)]

    def load(self, exposure: Exposure) -> PsfModel:
        import galsim
        import piff

        (path,) = self.files(exposure)
        side = _PIFF_SIDE_NATIVE * self.oversampling

        def draw(x: float, y: float) -> Float64:
            profile, method = psf.get_profile(x=x + 1, y=y + 1, chipnum=chip)
            in_pixels = psf.wcs[chip].local(galsim.PositionD(x + 1, y + 1)).toImage(profile)
            if method != "no_pixel":
                in_pixels = galsim.Convolve(in_pixels, galsim.Pixel(1.0))
            image = in_pixels.drawImage(nx=side, ny=side, scale=1 / self.oversampling, method="no_pixel", dtype=float)
            return image.array

        with reading(path):
            path.stat()
            psf = piff.read(str(path))
            chips = list(psf.wcs)
            first_chip = 0 if 0 in chips else 1  # Piff counts from 0 unless it is told otherwise
            chip = chips[0] if len(chips) == 1 else first_chip + exposure.sca - 1
            if chip not in chips:
                raise InputError(f"{path}: has no chip {chip} for detector {exposure.sca}, only {chips}")
            rows, columns = (fitting_nodes(_PIFF_ORDER, size) for size in exposure.shape)
            planes = fit_planes(np.array([[draw(x, y) for x in columns] for y in rows]))
        return self.model(planes, exposure, path)
