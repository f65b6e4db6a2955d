"""The plainest exposure: arrays in memory."""

import hashlib
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mpimcom.arrays import Float64, Integers, Stored
from mpimcom.errors import InputError
from mpimcom.exposures.conventions import USUAL_CARDS
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import stable_obsid
from mpimcom.exposures.fits_wcs import sampled_wcs_hdu
from mpimcom.exposures.image_exposure import ImageExposure, shape_refusal
from mpimcom.exposures.wcs import SampledWcs, outside_wcs, pixel_to_sky_of
from mpimcom.geometry.window import Window


def _plain(value: Any) -> Any:
    """Return astropy's Time as an MJD, a duration in seconds, and any other Quantity as its number."""
    if hasattr(value, "mjd"):
        return value.utc.mjd
    is_duration = hasattr(value, "unit") and value.unit.is_equivalent("s")
    return value.to_value("s") if is_duration else getattr(value, "value", value)


def _is_card(value: Any) -> bool:
    return np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim == 0)


def obsid_of_pixels(name: str, pixels: Stored) -> int:
    """Return a number that differs between images of one name, so that two coadds don't share their noise layers."""
    return stable_obsid(name + hashlib.sha256(np.ascontiguousarray(pixels).data).hexdigest())


class ArrayExposure(ImageExposure):
    """An astropy NDData with a WCS. Its arrays are read where they lie, and are never changed."""

    def __init__(self, image: Any, name: str) -> None:
        self.image = image
        self._values = np.asarray(image.data)
        if self._values.dtype.kind not in "fiu":
            raise InputError(f"{name}: its pixels must be real numbers, and are of the type {self._values.dtype}")
        if why := shape_refusal(self._values.shape):
            raise InputError(f"{name}: {why}")
        meta = {str(key).upper(): _plain(value) for key, value in image.meta.items()}
        self._cards = {key: np.asarray(value).item() for key, value in meta.items() if _is_card(value)}
        if image.unit is not None:
            self._cards["BUNIT"] = str(image.unit)
        band = self.instrument.band_named(self.band_of(self._cards))
        super().__init__(name, obsid_of_pixels(name, self._values), 1, band, name)
        self.shape = self._values.shape
        self.wcs = image.wcs
        self._pixel_to_sky = pixel_to_sky_of(image.wcs, self.shape, name)
        self._mask = None if image.mask is None else self._whole(np.asarray(image.mask), "mask")
        self._uncertainty = None if image.uncertainty is None else self._whole(image.uncertainty.array, "uncertainty")
        if self._uncertainty is not None and not hasattr(image.uncertainty, "_convert_to_variance"):
            raise InputError(f"{name}: its uncertainty must be a standard deviation, a variance or an inverse variance")

    def _whole(self, plane: Stored, what: str) -> Stored:
        try:
            return np.broadcast_to(plane, self.shape)
        except ValueError:
            raise InputError(f"{self.name}: its {what} has the shape {plane.shape}, and not {self.shape}") from None

    @classmethod
    def find(cls, source: Any, band: str) -> list[Self]:
        """No folder holds arrays."""
        return []

    @property
    def cards(self) -> dict[str, Any]:
        return self._cards

    def values(self, window: Window) -> Stored:
        return self._values[window.slices]

    def errors(self, window: Window) -> Float64 | None:
        from astropy.nddata import StdDevUncertainty

        if self._uncertainty is None:
            return None
        whole = self.image.uncertainty
        part = type(whole)(self._uncertainty[window.slices].astype(np.float64), unit=whole.unit, copy=False)
        with np.errstate(all="ignore"):
            sigma = part.represent_as(StdDevUncertainty)
        return sigma.quantity.to_value(self.image.unit) if self.image.unit and sigma.unit else sigma.array

    def quality(self, window: Window) -> Integers | None:
        return None if self._mask is None else (self._mask[window.slices] != 0).astype(np.int64)

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        return super().read(window, with_variance).flagged(rejected=outside_wcs(self._pixel_to_sky, window))

    def to_hdus(self, named_cards: Sequence[str]) -> Any:
        """Return a FITS file that is read as this same exposure, by the usual cards and by those that are named."""
        from astropy.nddata import CCDData, StdDevUncertainty
        from astropy.wcs import WCS

        wcs = getattr(self.wcs, "low_level_wcs", self.wcs)
        mask = self._mask
        wcs_hdus = []
        if isinstance(sampled := self._pixel_to_sky, SampledWcs):
            wcs = WCS(sampled.plane.fits_cards())  # a FITS image must have cards, which the samples then override
            wcs_hdus = [sampled_wcs_hdu(sampled)]
            if (is_outside := outside_wcs(sampled, self.bounds)) is not None and is_outside.any():
                mask = is_outside if mask is None else is_outside | (mask != 0)
        uncertainty = self.image.uncertainty
        if uncertainty is not None and uncertainty.unit not in (None, self.image.unit, (self.image.unit or 1) ** 2):
            uncertainty = StdDevUncertainty(self.errors(self.bounds))
        cards = {key: value for key, value in self._cards.items() if key in (*USUAL_CARDS, *named_cards)}
        cards = {key: value for key, value in cards.items() if value == value}  # FITS has no NaN in cards
        data = self._values if self._values.dtype.kind in "iu" else np.asarray(self._values, float)
        hdus = CCDData(
            data, uncertainty=uncertainty, mask=mask, wcs=wcs, unit=self.image.unit or "", meta=cards
        ).to_hdu()
        hdus[0].header["BUNIT"] = cards.get("BUNIT", "")
        if any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2)):
            cards_hdu, *wcs_hdus = wcs.to_fits(relax=True)
            hdus[0].header.extend(cards_hdu.header, unique=True)
        hdus.extend(wcs_hdus)
        return hdus
