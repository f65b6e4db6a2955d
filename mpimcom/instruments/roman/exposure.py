"""What all of Roman's formats share: the detector, the files beside the exposures, and the simulations' names."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, ClassVar, Self

from mpimcom.errors import InputError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.listing import Source, as_association, folder_of, matching_files
from mpimcom.exposures.psf_sources import Piff
from mpimcom.instruments.roman.bands import IMAGING_BANDS
from mpimcom.instruments.roman.facts import CHANNEL_WIDTH, DETECTOR, DETECTOR_SIDE, DETECTORS, REFERENCE_PIXELS
from mpimcom.instruments.roman.wfi import ROMAN


class WfiExposure(Exposure):
    """One of the 18 detectors, without its reference pixels."""

    instrument = ROMAN
    shape = DETECTOR.shape
    psf_format: ClassVar[str]  # of the PSF files that come with such exposures

    def channel_edges(self) -> tuple[int, ...]:
        return tuple(range(CHANNEL_WIDTH - REFERENCE_PIXELS, DETECTOR_SIDE, CHANNEL_WIDTH))

    @classmethod
    def files_beside(cls, exposures: Sequence[Self], folder: Path) -> dict[str, Any]:
        mask = locate(folder / "permanent_mask.fits")
        settings = {"PMASK": str(mask)} if mask.exists() else {}
        kinds = {"piff": Piff, **ROMAN.psf_formats}
        oversamplings = {cls.psf_format: 8, "piff": 8, "epsf": 6, "stpsf": 6}
        for (name, oversampling), path in product(oversamplings.items(), (folder / "psf", folder)):
            psfs = kinds[name](name, str(path), oversampling)
            with suppress(InputError):
                if all(file.exists() for exposure in exposures for file in psfs.files(exposure)):
                    return {"INPSF": [str(path), name, oversampling]} | settings
        return {"INPSF": "roman"} | settings


class SimulatedExposure(WfiExposure):
    """A format of PyIMCOM's, whose files are called PREFIX_BAND_OBSID_SCA and an ending."""

    is_calibrated = False
    subfolder: ClassVar[str] = ""
    prefix: ClassVar[str]
    ending: ClassVar[str]  # a regular expression

    @classmethod
    def _named(cls, source: Source, bands: Sequence[str]) -> list[Self]:
        """A plain file wins over its compressed twin."""
        if as_association(source):
            raise InputError(f"{source}: is an association, and this format needs a folder (INDATA)")
        pattern = rf"{cls.prefix}_({'|'.join(bands)})_(\d{{1,9}})_(\d+){cls.ending}"
        found: dict[tuple[int, int, str], Self] = {}
        for match, path in matching_files(folder_of(source) / cls.subfolder, pattern):
            band, obsid, sca = match[1], int(match[2]), int(match[3])
            if 1 <= sca <= DETECTORS:
                found.setdefault((obsid, sca, band), cls(path, obsid, sca, band))
        return list(found.values())

    @classmethod
    def find(cls, source: Source, band: str) -> list[Self]:
        return cls._named(source, [band])

    @classmethod
    def discover(cls, source: Source) -> list[Self]:
        try:
            exposures = cls._named(source, IMAGING_BANDS)
        except InputError:
            return []
        return sorted(exposures, key=lambda exposure: IMAGING_BANDS.index(exposure.band))
