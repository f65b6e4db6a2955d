"""The imaging of Webb's NIRCam, NIRISS and MIRI: `cal` and `crf` files."""

import io
import math
import re
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.exposures.asdf_files import quietly_reading, require_asdf
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.listing import with_twins
from mpimcom.exposures.wcs import gwcs_to_icrs
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from mpimcom.logs import get_logger

log = get_logger(__name__)

_CHANNEL_WIDTH = 512
_NOT_IMAGING = r"WL[PM]\d|MASK.*|GRISM.|GDHS\d+|NRM|GR\d+\w+|P750L|F\d+C"  # lenses, coronagraphs and dispersers
_WCS_AGREEMENT = 1.0  # pixels; the header's fit to the GWCS is good to a fraction of one
_SHORT_WAVE_LIBRARY = (("NRCA1", "NRCA3", "NRCB4", "NRCB2"), ("NRCA2", "NRCA4", "NRCB3", "NRCB1"))  # from below


def _named_nm(band: str) -> float:
    match = re.match(r"F(\d{3,4})", band)
    return 10 * float(match[1]) if match else math.nan


class WebbExposure(FitsExposure):
    """MJy/sr, with a GWCS. A jump that the ramp's fit has mended does no harm."""

    camera: ClassVar[str]  # INSTRUME
    rejected_bits = 1 | 512
    saturated_bits = 2

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper() == cls.camera

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """Some filters are in the pupil wheel."""
        pupil = str(cards.get("PUPIL"))
        return pupil if re.fullmatch(r"F\d{3}[WMN]", pupil) else super().band_of(cards)

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        cards = file.cards()
        if cards.get("S_RESAMP") == "COMPLETE" or {"WHT", "CON"} <= set(file.names):
            return f"{RESAMPLED}; use the cal files"
        if cards.get("DATAMODL") == "Level1bModel" or str(cards.get("BUNIT")).startswith("DN"):
            return f"{RAW}; use the cal files"
        for wheel in ("PUPIL", "FILTER"):
            if re.fullmatch(_NOT_IMAGING, str(cards.get(wheel))):
                return f"is no direct image: its {wheel} is {cards[wheel]}"
        if not str(cards.get("EXP_TYPE", "IMAGE")).endswith("IMAGE"):
            return f"is no direct image: its EXP_TYPE is {cards['EXP_TYPE']}"
        return super().refusal(file)

    @classmethod
    def superseded(cls, paths: list[Any]) -> dict[Any, Any]:
        """`crf` files are aligned to one another, so they are taken only if every `cal` file has one."""
        cal_of_crf = with_twins(paths, r"(_[oca]\d{3,4})?_crf", "_cal")
        crf_of_cal = {cal: crf for crf, cal in cal_of_crf.items()}
        if any("_cal" in path.name and path not in crf_of_cal for path in paths):
            return cal_of_crf
        repeats = {crf: crf_of_cal[cal] for crf, cal in cal_of_crf.items() if crf_of_cal[cal] != crf}
        return crf_of_cal | repeats

    def _stored_gwcs(self) -> Any:
        require_asdf()
        import asdf

        with quietly_reading(self.path), asdf.config_context() as settings:
            settings.validate_on_read = False
            content = io.BytesIO(self.hdus["ASDF"].data.tobytes())
            options = {"ignore_unrecognized_tag": True, "ignore_missing_extensions": True}
            self._tree = asdf.open(content, lazy_tree=True, **options)  # which the WCS reads from as it is used
            return self._tree["meta"].get("wcs")

    def _offset_from_header(self, gwcs: Any) -> float:
        """Return the distance in pixels between the two WCSs' positions of the middle pixel."""
        y, x = (np.array([middle, middle + step]) for middle, step in zip(self.bounds.middle, (0, 1)))
        by_header = unit_vectors(*self._header_wcs(x, y))
        with quietly_reading(self.path):
            by_gwcs = unit_vectors(*gwcs_to_icrs(gwcs, x, y))
        return float(separation_deg(by_header[0], by_gwcs[0]) / separation_deg(by_header[0], by_header[1]))

    def _is_made_for_this_shape(self, gwcs: Any) -> bool:
        if (box := gwcs.bounding_box) is None:
            return False
        intervals = box.bounding_box(order="C") if hasattr(box, "bounding_box") else box[::-1]
        return tuple(round(float(high - low)) for low, high in intervals) == self.shape

    @cached_property
    def _gwcs(self) -> Any:
        """The header's SIP is only a fit to this. But a program that crops a file updates the header alone."""
        if "ASDF" not in self.file.names or not callable(gwcs := self._stored_gwcs()):
            return None
        if "CTYPE1" not in self.cards or not (offset := self._offset_from_header(gwcs)) > _WCS_AGREEMENT:
            return gwcs
        is_cropped = not self._is_made_for_this_shape(gwcs)
        choice = "the file seems cropped, so the header's is used" if is_cropped else "the GWCS is used"
        log.warning("%s: its GWCS and its header's WCS are %.1f pixels apart; %s", self.path, offset, choice)
        return None if is_cropped else gwcs

    @cached_property
    def wcs(self) -> Any:
        return super().wcs if self._gwcs is None else self._gwcs

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        if self._gwcs is None:
            return super().pixel_to_sky(x, y)
        with quietly_reading(self.path):
            return gwcs_to_icrs(self._gwcs, x, y)

    @cached_property
    def detector_name(self) -> str:
        return str(self.cards.get("DETECTOR"))

    @cached_property
    def detector_origin(self) -> tuple[float, float]:
        return self.cards.get("SUBSTRT1", 1) - 1, self.cards.get("SUBSTRT2", 1) - 1


class NircamExposure(WebbExposure):
    instrument = Instrument("NIRCam", 6.6, 0.2, _named_nm)  # its two channels have pixels of different sizes
    camera = "NIRCAM"

    def channel_edges(self) -> tuple[int, ...]:
        if self.cards.get("NOUTPUTS") != 4:
            return ()
        return tuple(k * _CHANNEL_WIDTH - round(self.detector_origin[0]) for k in (1, 2, 3))

    def library_part(self, rows: int, columns: int) -> tuple[slice, slice]:
        """STScI's short-wave library has 5 × 5 PSFs for each of the eight detectors."""
        for row, detectors in enumerate(_SHORT_WAVE_LIBRARY):
            if (rows, columns) == (10, 20) and self.detector_name in detectors:
                column = detectors.index(self.detector_name)
                return slice(5 * row, 5 * row + 5), slice(5 * column, 5 * column + 5)
        return super().library_part(rows, columns)


class NirissExposure(WebbExposure):
    instrument = Instrument("NIRISS", 6.6, 0.2, _named_nm, 0.0656)
    camera = "NIRISS"


class MiriExposure(WebbExposure):
    instrument = Instrument("MIRI", 6.6, 0.2, _named_nm, 0.11)
    camera = "MIRI"
