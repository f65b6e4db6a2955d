"""The class of the images that the Python API returns."""

import math
import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

_HDUS = {"dq": "DQ", "noise_correlation": "NOISECOR", "psf_colour": "PSFCOLOR", "passband": "PASSBAND"}


class CoaddImage(CCDData):  # type: ignore[misc]
    """A CCDData that keeps its PSF, its flags and its noise's correlation when it is sliced, combined or written."""

    def _slice(self, item: Any) -> dict[str, Any]:
        flags = {"dq": self.meta["dq"][item]} if "dq" in self.meta else {}
        return super()._slice(item) | {"psf": self.psf, "meta": {**self.meta, **flags}}

    def _arithmetic(self, operation: Any, operand: Any, *arguments: Any, **options: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Not setting psf")
            result, parts = super()._arithmetic(operation, operand, *arguments, **options)
        is_linear = operation in (np.add, np.subtract) and np.array_equal(self.psf, operand.psf)
        if is_linear or np.ndim(operand.data) == 0:
            parts["psf"] = self.psf
            parts["meta"] = parts.get("meta") or self._meta_without_zero_point()
        return result, parts

    def _meta_without_zero_point(self) -> dict[str, Any]:
        return {name: value for name, value in self.meta.items() if name != "MAGZP"}

    def convert_unit_to(self, unit: Any, equivalencies: Any = None) -> "CoaddImage":
        """Return the image in another unit, with the zero point of that unit."""
        equivalencies = equivalencies or []
        factor = self.unit.to(unit, 1.0, equivalencies)
        meta = self._meta_without_zero_point()
        if "MAGZP" in self.meta and self.unit.is_equivalent(unit):
            meta["MAGZP"] = round(self.meta["MAGZP"] + 2.5 * math.log10(factor), 9)
        uncertainty = None
        if self.uncertainty is not None:
            uncertainty = StdDevUncertainty(self.uncertainty.represent_as(StdDevUncertainty).array * factor)
        data = self.unit.to(unit, self.data, equivalencies)
        return CoaddImage(
            data, uncertainty=uncertainty, mask=self.mask, wcs=self.wcs, meta=meta, unit=unit, psf=self.psf
        )

    def to_hdu(self, *arguments: Any, **options: Any) -> Any:
        cards = {name: value for name, value in self.meta.items() if name not in _HDUS} | {"PRODUCT": "image"}
        cards = {name if len(name) <= 8 else f"HIERARCH {name}": value for name, value in cards.items()}
        plain = CCDData(
            self.data, uncertainty=self.uncertainty, mask=self.mask, wcs=self.wcs, unit=self.unit, psf=self.psf,
            meta=fits.Header(cards),
        )  # fmt: skip
        hdus = plain.to_hdu(*arguments, **options)
        hdus.extend(fits.ImageHDU(self.meta[key], name=name) for key, name in _HDUS.items() if key in self.meta)
        return hdus
