"""The class of the images that the Python API returns."""

import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData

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
            parts |= {
                "psf": self.psf,
                "meta": parts.get("meta") or {k: v for k, v in self.meta.items() if k != "MAGZP"},
            }
        return result, parts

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
