"""A calibrated FITS image with a celestial WCS. An instrument's reader says only how its files differ from this."""

import re
import warnings
from contextlib import ExitStack
from functools import cached_property
from typing import Any, Self

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Integers, Stored
from mpimcom.errors import InputError
from mpimcom.exposures.array_exposure import obsid_of_pixels
from mpimcom.exposures.exposure import stable_obsid
from mpimcom.exposures.fits_headers import FITS_NAME, FitsHeaders, FitsInMemory, open_hdus, read_headers
from mpimcom.exposures.fits_images import read_rows, require_intact_header
from mpimcom.exposures.fits_wcs import SAMPLED_WCS, checked_wcs, read_sampled_wcs
from mpimcom.exposures.image_exposure import ImageExposure, shape_refusal
from mpimcom.exposures.listing import Source, distinct_names, listed_files
from mpimcom.exposures.wcs import PixelToSky
from mpimcom.geometry.window import Window
from mpimcom.logs import get_logger

log = get_logger(__name__)

RAW = "is raw, and not yet calibrated"
RESAMPLED = "is already resampled (drizzled), so its noise is correlated and its aliasing cannot be undone"
_MOST_CHIPS = 99
_MOST_NAMED = 20


class FitsExposure(ImageExposure):
    """One chip of a FITS file. `sca` counts the file's science images from 1."""

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        """Return whether a file is this instrument's. `cards` are those of its primary and first science HDUs."""
        return True

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        """Return why a file cannot be coadded, or nothing if it can."""
        cards = file.cards()
        if "NDRIZIM" in cards or "MPIMFMT" in cards or "LAKERNEL" in cards:
            return RESAMPLED
        if not file.science:
            return "holds no image with a WCS"
        if len(file.science) > _MOST_CHIPS:
            return f"holds {len(file.science)} images; the limit is {_MOST_CHIPS}"
        return next(filter(None, (shape_refusal(file.shapes[hdu]) for hdu in file.science)), "")

    @classmethod
    def chosen_files(cls, paths: list[Any]) -> list[Any]:
        """Return those of a folder's files that may be exposures."""
        return paths

    @classmethod
    def _usable_files(cls, paths: list[Any]) -> dict[Any, FitsHeaders]:
        """Return this instrument's exposures. Its other files are named, or refused if there are only such."""
        files = {}
        refusals = []
        for path in paths:
            try:
                file = read_headers(path)
            except InputError as error:
                refusals.append(str(error))
                continue
            if not cls.recognises(file.cards()):
                continue
            if why := cls.refusal(file):
                refusals.append(f"{path}: {why}")
            else:
                files[path] = file
        if refusals and not files:
            raise InputError(refusals[0])
        for why in refusals[:_MOST_NAMED]:
            log.warning("%s; it is left out", why)
        return files

    @classmethod
    def discover(cls, source: Source) -> list[Self]:
        files = cls._usable_files(cls.chosen_files(listed_files(source, FITS_NAME)))
        exposures = []
        for path, name in distinct_names(list(files), source).items():
            file = files[path]
            band = cls.instrument.band_named(cls.band_of(file.cards()))
            if isinstance(path, FitsInMemory):
                obsid = obsid_of_pixels(name, path.hdus[file.science[0]].data)
            else:
                obsid = stable_obsid(re.sub(r"\.(gz|fz|bz2)$", "", name))
            exposures += [cls(path, obsid, chip, band, name) for chip in range(1, len(file.science) + 1)]
        return exposures

    @classmethod
    def find(cls, source: Source, band: str) -> list[Self]:
        return [exposure for exposure in cls.discover(source) if exposure.band == band]

    @cached_property
    def file(self) -> FitsHeaders:
        """The headers of all the file's HDUs."""
        return read_headers(self.path)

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
    def _closer(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def hdus(self) -> Any:
        """The open file, as astropy's HDUList."""
        hdus = self._closer.enter_context(open_hdus(self.path))
        science = hdus[self._science_hdu]
        if not (isinstance(self.path, FitsInMemory) or isinstance(science, fits.CompImageHDU)):
            require_intact_header(self.path, science)
        return hdus

    def close(self) -> None:
        self.__dict__.pop("hdus", None)
        self._closer.close()

    def pixels(self, hdu: int, window: Window) -> Stored:
        """Return a window of an HDU, as it is stored."""
        image = self.hdus[hdu]
        if isinstance(self.path, FitsInMemory):
            return np.asarray(image.data[window.slices])
        try:
            with warnings.catch_warnings(action="ignore"):
                return read_rows(image, window)
        except (TypeError, ValueError, EOFError) as error:
            raise InputError(f"{self.path}: HDU {image.name} is truncated or damaged") from error

    def values(self, window: Window) -> Stored:
        return self.pixels(self._science_hdu, window)

    def errors(self, window: Window) -> Float64 | None:
        hdu = self.file.companion(self._science_hdu, "ERR", "ERROR", "UNCERT", "VAR", "VARIANCE", "IVAR")
        if hdu is None:
            return None
        kind = str(self.file.headers[hdu].get("UTYPE", self.file.names[hdu])).upper()  # astropy's images have UTYPE
        power = 1.0
        if kind.startswith(("IVAR", "INVERSE")):
            power = -0.5
        elif kind.startswith("VAR"):
            power = 0.5
        with np.errstate(all="ignore"):
            return self.pixels(hdu, window).astype(np.float64) ** power

    def quality(self, window: Window) -> Integers | None:
        hdu = self.file.companion(self._science_hdu, "DQ", "MASK", "FLAGS")
        return None if hdu is None else self.pixels(hdu, window).astype(np.int64)

    @cached_property
    def _header_wcs(self) -> Any:
        return checked_wcs(self.file.headers[self._science_hdu], self.path, lambda: self.hdus)

    @cached_property
    def wcs(self) -> Any:
        return self._header_wcs.wcs

    @cached_property
    def _pixel_to_sky(self) -> PixelToSky:
        return read_sampled_wcs(self.hdus[SAMPLED_WCS]) if SAMPLED_WCS in self.file.names else self._header_wcs
