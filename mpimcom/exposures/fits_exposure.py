"""A calibrated FITS image with a celestial WCS. An instrument's reader says only how its files differ from this."""

import re
import warnings
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Integers, Stored
from mpimcom.errors import InputError, reading
from mpimcom.exposures import mask_bits
from mpimcom.exposures.array_exposure import obsid_of_pixels
from mpimcom.exposures.conventions import Conventions, card_value
from mpimcom.exposures.exposure import Exposure, stable_obsid
from mpimcom.exposures.fits_folders import sort_files
from mpimcom.exposures.fits_headers import FitsHeaders, FitsInMemory, open_hdus, read_headers
from mpimcom.exposures.fits_images import read_rows, require_intact_header
from mpimcom.exposures.fits_wcs import SAMPLED_WCS, checked_wcs, read_sampled_wcs
from mpimcom.exposures.image_exposure import ImageExposure, shape_refusal
from mpimcom.exposures.inventory import Inventory
from mpimcom.exposures.listing import Source, distinct_names
from mpimcom.exposures.planes import Plane
from mpimcom.exposures.sidecars import Sidecar
from mpimcom.exposures.wcs import PixelToSky
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.remote import Remote

RAW = "is raw, and not yet calibrated"
RESAMPLED = "is already resampled (drizzled), so its noise is correlated and its aliasing cannot be undone"
_MOST_CHIPS = 255
_CALIBRATION_FRAME = r"(?i).*\b(bias|zero|dark|(sky|dome|twi)?flat)\b.*"


class _Hdu(NamedTuple):
    """Where a plane lies."""

    path: Any
    number: int


class FitsExposure(ImageExposure):
    """One chip of a FITS file. Subclass it to add a camera.

    It takes the same parameters as `Exposure`. `sca` counts the file's science images from 1.

    Attributes
    ----------
    instrument : Instrument
        What is known of the telescope.
    rejected_bits, saturated_bits : int
        The bits of the file's quality flags that reject a pixel, and those that mean saturation.
    """

    sidecars: tuple[Sidecar, ...] = ()

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        """Return whether a file is from this camera.

        Parameters
        ----------
        cards : mapping
            The cards of the file's primary HDU, and of its first science HDU.
        """
        return True

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        """Return why a file cannot be coadded, or nothing if it can."""
        cards = file.cards()
        if any(card in cards for card in ("NDRIZIM", "COMBINET", "MPIMFMT", "LAKERNEL")):  # of drizzle, SWarp and us
            return RESAMPLED
        if "BSOFTEN" in cards:
            return "has values on Pan-STARRS's asinh scale, which are not linear in flux"
        if re.fullmatch("[RGB]{4}", str(card_value(cards, "BAYERPAT")).strip()):
            return "is a colour camera's mosaic of three bands (BAYERPAT); split it into an image for each"
        for card in ("IMAGETYP", "OBSTYPE"):
            if re.fullmatch(_CALIBRATION_FRAME, kind := str(card_value(cards, card))):
                return f"is a calibration frame: its {card} is {kind}"
        if not file.science:
            return "holds no image with a WCS"
        if len(file.science) > _MOST_CHIPS:
            return f"holds {len(file.science)} images; the limit is {_MOST_CHIPS}"
        return next(filter(None, (shape_refusal(file.shapes[hdu]) for hdu in file.science)), "")

    @classmethod
    def superseded(cls, paths: list[Any]) -> dict[Any, Any]:
        """Return, for each of some files that has one, the file that holds a better processing of its exposure."""
        return {}

    @classmethod
    def inventory(cls, source: Source, band: str | None, conventions: Conventions) -> Inventory[Exposure]:
        images, left_out = sort_files(cls, source, conventions)
        bands = cls.instrument.bands_named({image.band for image in images.values()})
        found: Inventory[Exposure] = Inventory([], left_out)
        for path, name in distinct_names(list(images), source).items():
            file, spelling, sidecars = images[path]
            if isinstance(path, FitsInMemory):
                obsid = obsid_of_pixels(name, path.hdus[file.science[0]].data)
            else:
                obsid = stable_obsid(re.sub(r"\.(gz|fz|bz2)$", "", name))
            for chip in range(1, len(file.science) + 1):
                exposure = cls(path, obsid, chip, bands[spelling], name)
                exposure.sidecars = tuple(sidecars)
                found.exposures.append(exposure)
        return found if band is None else found.in_band(band)

    @classmethod
    def find(cls, source: Source, band: str) -> list[Self]:
        return [each for each in cls.inventory(source, band, Conventions()).exposures if isinstance(each, cls)]

    def files(self) -> list[Location]:
        used = (sidecar.path for sidecar in self.sidecars if sidecar.plane is not Plane.UNUSED)
        return [path for path in (self.path, *used) if isinstance(path, Path | Remote)]

    @cached_property
    def file(self) -> FitsHeaders:
        """The headers of all the file's HDUs."""
        return read_headers(self.path, self.options.conventions.planes)

    @cached_property
    def _science_hdu(self) -> int:
        if self.sca > len(self.file.science):
            raise InputError(f"{self.path}: has no science image {self.sca}; it is truncated or has been replaced")
        return self.file.science[self.sca - 1]

    @cached_property
    def cards(self) -> Any:
        """The chip's own cards, and the primary HDU's."""
        return self.file.cards(self._science_hdu)

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.file.shapes[self._science_hdu]
        return rows, columns

    @cached_property
    def _planes(self) -> dict[Plane, list[_Hdu]]:
        """The chip's errors, weights and flags: those in its own file first, and then those beside it."""
        chip = self._science_hdu
        planes = {plane: [_Hdu(self.path, hdu) for hdu in self.file.companions(chip, plane)] for plane in Plane}
        for plane, path in self.sidecars:
            if plane is not Plane.UNUSED:
                other = read_headers(path)
                planes[plane] += [_Hdu(path, hdu) for hdu in self.file.of_chip(chip, other.images, other)[:1]]
        return planes

    @cached_property
    def _closer(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def _open_files(self) -> dict[Any, Any]:
        return {}

    def _hdus_of(self, path: Any) -> Any:
        if path not in self._open_files:
            hdus = self._closer.enter_context(open_hdus(path))
            if path == self.path and not isinstance(path, FitsInMemory):
                with reading(path), warnings.catch_warnings(action="ignore"):
                    science = hdus[self._science_hdu]
                if not isinstance(science, fits.CompImageHDU):
                    require_intact_header(path, science)
            self._open_files[path] = hdus
        return self._open_files[path]

    @property
    def hdus(self) -> Any:
        """The open file, as astropy's HDUList."""
        return self._hdus_of(self.path)

    def close(self) -> None:
        self._open_files.clear()
        self._closer.close()

    def _pixels(self, hdu: _Hdu, window: Window) -> Stored:
        """Return a window of a plane, as it is stored."""
        hdus = self._hdus_of(hdu.path)
        try:
            with warnings.catch_warnings(action="ignore"):
                image = hdus[hdu.number]
                leading_axes = (0,) * (len(image.shape) - 2)
                if isinstance(hdu.path, FitsInMemory):
                    return np.asarray(image.data[leading_axes][window.slices])
                return read_rows(image, window, *leading_axes)
        except (TypeError, ValueError, EOFError, IndexError) as error:
            raise InputError(f"{hdu.path}: HDU {hdu.number} is truncated or damaged") from error

    def values(self, window: Window) -> Stored:
        return self._pixels(_Hdu(self.path, self._science_hdu), window)

    def errors(self, window: Window) -> Float64 | None:
        """A plane that the user names is preferred, even if it is one of weights."""
        powers = {Plane.SIGMA: 1.0, Plane.VARIANCE: 0.5}
        named = [plane for plane, _ in self.file.named if plane in (*powers, Plane.WEIGHT) and self._planes[plane]]
        plane = next((plane for plane in (*named, *powers) if self._planes[plane]), None)
        if plane not in powers:
            return None
        with np.errstate(all="ignore"):
            return self._pixels(self._planes[plane][0], window).astype(np.float64) ** powers[plane]

    def weights(self, window: Window) -> Float64 | None:
        hdus = self._planes[Plane.WEIGHT]
        return self._pixels(hdus[0], window).astype(np.float64) if hdus else None

    def quality(self, window: Window) -> Integers | None:
        """Of several masks, the first has its own meanings. In the others any value but 0 is a bad pixel."""
        if not self._planes[Plane.FLAGS]:
            return None
        first, *others = (self._pixels(hdu, window) for hdu in self._planes[Plane.FLAGS])
        if first.dtype.kind == "f":  # Pan-STARRS has NaN for no flag
            first = np.ceil(np.abs(np.nan_to_num(first, nan=0, posinf=1, neginf=1)))
        flags = first.astype(np.int64)
        for other in others:
            flags[other != 0] |= self.rejected_bits & ~(
                self.saturated_bits | mask_bits.saturation_bits(self.named_bits)
            )
        return flags

    @cached_property
    def named_bits(self) -> dict[str, int]:
        for path, number in self._planes[Plane.FLAGS][:1]:
            return mask_bits.named_bits((self.file if path == self.path else read_headers(path)).cards(number))
        return {}

    @cached_property
    def _header_wcs(self) -> Any:
        hdu = self._science_hdu
        is_inherited = not self.file.has_wcs(hdu) and self.file.has_wcs(0) and len(self.file.science) == 1
        return checked_wcs(self.cards if is_inherited else self.file.headers[hdu], self.path, lambda: self.hdus)

    @cached_property
    def wcs(self) -> Any:
        return self._header_wcs.wcs

    @cached_property
    def _pixel_to_sky(self) -> PixelToSky:
        return read_sampled_wcs(self.hdus[SAMPLED_WCS]) if SAMPLED_WCS in self.file.names else self._header_wcs
