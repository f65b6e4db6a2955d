"""The one door for what a caller has: it turns files, addresses, HDUs and arrays into a source of exposures."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.errors import ConfigError, one_line
from mpimcom.exposures.array_exposure import ArrayExposure
from mpimcom.exposures.associations import Association
from mpimcom.exposures.fits_headers import FitsInMemory
from mpimcom.exposures.listing import Source
from mpimcom.files import Location, location_of

Image = Location | FitsInMemory | ArrayExposure

_TAKEN = "a path, an HDU, an (array, WCS) pair or an astropy image with a WCS"


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def is_pair(given: Any) -> bool:
    """Return whether something is an array and one more thing, such as its WCS."""
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], np.ndarray)


def _one_hdu(data: Any, header: Any) -> Any:
    return fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(data, header.copy(), name="SCI")])


def as_image(given: Any, name: str) -> Image:
    """Return one file, or one image in memory, which messages call `name`."""
    from astropy.nddata import NDData

    if is_path(given):
        return location_of(given).absolute()
    if isinstance(given, fits.HDUList):
        return FitsInMemory(name, given)
    if getattr(given, "is_image", False):
        return FitsInMemory(name, _one_hdu(given.data, given.header))
    try:
        with warnings.catch_warnings(action="ignore"):
            if is_pair(given) and isinstance(given[1], fits.Header):
                return FitsInMemory(name, _one_hdu(np.ma.filled(given[0].astype(float), np.nan), given[1]))
            image = NDData(given[0], wcs=given[1]) if is_pair(given) else given
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{name}: {one_line(error)}") from None
    if not isinstance(image, NDData) or image.wcs is None:
        raise ConfigError(f"{name}: it must be {_TAKEN}, and is of the type {type(given).__name__}")
    return ArrayExposure(image, name)


@dataclass(frozen=True)
class Inputs:
    """What is to be coadded: a folder or an association, or else a list of images in the caller's order."""

    location: Location  # for a list, only a name
    images: tuple[Image, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Inputs":
        """Take a folder, an association, one image, or any number of images."""
        if is_path(given):
            location = location_of(given)
            is_folder = os.path.isdir(given) or str(given).partition("?")[0].endswith("/")
            if is_folder or location.suffix.lower() in ("", ".json"):
                return cls(location)
        is_one = is_path(given) or is_pair(given) or isinstance(given, fits.HDUList | np.ndarray)
        if is_one or hasattr(given, "wcs") or not isinstance(given, Iterable):
            given = [given]
        images = tuple(as_image(each, f"image {number}") for number, each in enumerate(given))
        if not images:
            raise ConfigError("no files were given to coadd")
        return cls(Path("the images"), images)

    @property
    def arrays(self) -> list[ArrayExposure]:
        """The images that are exposures already."""
        return [image for image in self.images if isinstance(image, ArrayExposure)]

    @property
    def source(self) -> Source:
        """What a format's reader is to look in for all the others."""
        if not self.images:
            return self.location
        members = dict.fromkeys(image for image in self.images if not isinstance(image, ArrayExposure))
        return Association(self.location, tuple(members))
