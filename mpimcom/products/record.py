"""What a block remembers of each exposure that it was made from."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ExposureRecord:
    obsid: int
    sca: int
    ra: float = 0.0
    dec: float = 0.0
    pa: float = 0.0
    valid: bool = True
    file: str = ""
    digest: str = ""  # of the pixels and PSF that the block used; empty if the exposure did not reach it
    stamps: dict[str, list[int]] = field(default_factory=dict)  # each file's size and time
    pixels: int = 0
    masked: int = 0
    non_finite: int = 0
    seconds: float = 0.0  # of exposure; this and the next two are 0 if they are unknown
    mjd: float = 0.0
    noise: float = 0.0  # of its background
    weight: float = 1.0
    saturated: int = 0  # pixels that were lost to it
    outliers: int = 0
    background: float = 0.0  # the sky's level in a pixel; this and the rest are 0 if they are unknown
    scatter: float = 0.0  # of the pixels that the block used, about that level
    read_noise: float = 0.0  # the part of `noise` that is not the photons'
    psf_fwhm: float = 0.0  # arcsec
    psf_area: float = 0.0  # noise-equivalent, in native pixels
    psf_ellipticity: float = 0.0  # 1 − b / a
    misfit: float = 0.0  # the rms by which its typical bright source departs from the others', over the rms light
    misfit_sources: int = 0  # on which that was measured
    outline: tuple[float, ...] = ()  # the RA of each corner, and then the Dec

    @property
    def key(self) -> tuple[int, int]:
        return self.obsid, self.sca


def reaching(records: Sequence[ExposureRecord]) -> list[ExposureRecord]:
    """The records of the exposures that INDATA lists."""
    return [record for record in records if record.digest]
