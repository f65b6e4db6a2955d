"""The Wide Field Instrument, as the rest of the program sees it."""

import math

from mpimcom.exposures.instrument import Instrument, SkyDefaults, UsualTarget
from mpimcom.instruments.roman import facts, masks
from mpimcom.instruments.roman.bands import FILTERS, LENSING_BANDS, filter_code, survey_name
from mpimcom.instruments.roman.pointings import read_pointings
from mpimcom.instruments.roman.presets import PRESETS, usual_target
from mpimcom.instruments.roman.psf_sources import PSF_FORMATS

_SURVEY_DEPTH = 8  # exposures, up to which the other bands keep their usual targets too


class _FocalPlane:
    radius_deg = facts.FIELD_RADIUS_DEG
    detectors = range(1, facts.DETECTORS + 1)

    read_pointings = staticmethod(read_pointings)
    corners = staticmethod(facts.nominal_corners)
    is_inverted = staticmethod(facts.is_inverted)
    permanent_mask = staticmethod(masks.permanent_mask)
    cosmic_ray_mask = staticmethod(masks.cosmic_ray_mask)

    @staticmethod
    def field_radius(sca: int, x: float, y: float) -> float:
        return math.hypot(*facts.focal_plane_mm(sca, x, y)) / facts.FIELD_RADIUS_MM


class _WideFieldInstrument(Instrument):
    def band_named(self, text: object) -> str:
        return survey_name(text)

    def stored_band(self, band: str) -> int:
        return filter_code(band)

    def lambda_over_d(self, band: str, pixel_arcsec: float) -> float:
        """These are PyIMCOM's values, to the last digit."""
        return facts.LAMBDA_OVER_D[FILTERS.index(band)] * (self.pixel_arcsec / pixel_arcsec)

    def usual_target(self, band: str) -> UsualTarget:
        return usual_target(band)

    def keeps_usual_target(self, band: str, depth: int) -> bool:
        return band in LENSING_BANDS or depth <= _SURVEY_DEPTH


ROMAN: Instrument = _WideFieldInstrument(
    "Roman WFI",
    facts.MIRROR_M,
    facts.OBSCURATION,
    facts.wavelength_nm,
    facts.NATIVE_PIXEL_ARCSEC,
    pixel_range=(0.8, 1.2),
    output_pixel_arcsec=0.0390625,
    focal_plane=_FocalPlane(),
    sky=SkyDefaults(tolerance=1e-4, margin_arcsec=3.5, tile_arcsec=28.0, psf_noise=None, has_fine_maps=True),
    psf_formats=PSF_FORMATS,
    presets=PRESETS,
    default_settings={},
)
