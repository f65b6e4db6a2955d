"""The keys that say what the exposures are and how to read them. `init` needs these before there is any grid."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_serializer, field_validator

from mpimcom.config import values as v
from mpimcom.config.keys import Trait, key
from mpimcom.exposures.conventions import Conventions
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.planes import Plane
from mpimcom.files import Location, location_of
from mpimcom.geometry.skycell import MAX_PIXEL_ARCSEC
from mpimcom.instruments.formats import described_by
from mpimcom.recipe.choices import Part

DEFAULT_NATIVE_ARCSEC = 0.11  # the unit of length in PyIMCOM's configs

_PsfKey = Annotated[tuple[v.PathText, v.FormatName, Annotated[int, Field(ge=1, le=32), v.Number]], v.PsfSpelling]


class InputConfig(BaseModel):
    """The first keys of a config. Stored digests follow their order."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format_name: str = Field("", exclude=True)  # of the format whose instrument and defaults hold: INDATA's, as a rule

    pointing_table: v.PathText = key(
        "OBSFILE",
        None,
        "Table of pointings (FITS, CSV or ECSV). Without it, the folder is indexed by its own WCS.",
        "",
        Trait.PATH,
    )
    exposures: Annotated[tuple[v.RequiredPath, v.FormatName], v.Commas] = key(
        "INDATA",
        Part.READING,
        "[folder or association, format] of the exposures: roman_l2, fits, a camera such as wfc3_ir or decam, or "
        "PyIMCOM's dc2_imsim, anlsim and L2_2506.",
        traits=Trait.PATH,
    )
    dates: v.Dates = key(
        "DATES", Part.DATES, "[first, last] start of the exposures to use, as ISO dates or MJDs.", None
    )
    native_pixel: Annotated[float, Field(ge=0.002, le=MAX_PIXEL_ARCSEC), v.Number] | None = key(
        "NATIVEPIX",
        Part.READING,
        "The exposures' nominal pixel in arcsec, which is the unit of length. Left out, it is 0.11.",
        None,
        Trait.FORM,
    )
    stated_unit: Annotated[str, Field(min_length=1, max_length=40)] | None = key(
        "FLUXUNIT",
        Part.READING,
        "The mosaic's unit. Left out, it is nJy if any exposure is calibrated, or else their commonest unit.",
        None,
    )
    band: str = key(
        "FILTER",
        Part.READING,
        "The band: a code from 0 to 10, or a name such as H158, F158 or F125W.",
        traits=Trait.FORM,
    )
    psf_source: _PsfKey = key(
        "INPSF",
        Part.PSF,
        "One file, `stars` or `roman`; or [folder, format, oversampling] with the format files, roman, epsf, stpsf, "
        "piff, dc2_imsim, anlsim or L2_2506. Roman's formats need it; for the others it is `stars`.",
        traits=Trait.PATH | Trait.BY_FORMAT,
    )
    drawing_psf_source: _PsfKey | None = key(
        "INPSFDRAW", Part.LAYERS, "Another INPSF, used only to draw injected sources.", None, Trait.PATH
    )
    permanent_mask: v.PathText = key(
        "PMASK",
        Part.READING,
        "FITS cube with a plane for each detector; non-zero is good unless GOODVAL = 0.",
        "",
        Trait.PATH,
    )
    cosmic_ray_rate: v.Real = key("CMASK", Part.READING, "Simulated cosmic-ray hits per pixel.", 0.0, ge=0, le=1)
    extra_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "EXTRAINPUT", Part.LAYERS, "Layers coadded after the science layer.", (), Trait.FORM, max_length=255
    )
    optional_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "ALLOWMISSING", None, "Layers that are zero, with a warning, where their file is missing.", ()
    )
    lab_noise_threshold: v.Real = key(
        "LABNOISETHRESHOLD",
        Part.LAYERS,
        "With CMASK and a labnoise layer, mask pixels whose lab noise reaches this.",
        3.0,
        gt=0,
    )
    rejected_flags: Annotated[tuple[v.Whole | str, ...], v.Listed, v.Words] = key(
        "DQREJECT", Part.READING, "The data-quality flags to mask, by name or as bit masks.", ("DO_NOT_USE",)
    )
    background: v.Background = key(
        "BACKGROUND", Part.READING, "The sky to subtract: median, meta, none or a level.", "median"
    )
    flux_scale: v.FluxScale = key(
        "FLUXSCALE",
        Part.READING,
        "Pixel areas for roman_l2 and for counts: from the wcs, or all nominal. With none, roman_l2 stays in DN/s.",
        "wcs",
    )
    stored_unit: v.Name | None = key("INUNIT", Part.READING, "The unit of the images' values, in place of BUNIT.", None)
    zero_point: v.CardOrNumber = key(
        "ZEROPOINT", Part.READING, "The AB magnitude of a stored sum of 1: a card, a number, or none.", None
    )
    rate_zero_point: v.CardOrNumber = key("RATEZEROPOINT", Part.READING, "The same, for one count a second.", None)
    gain: v.CardOrNumber = key("GAIN", Part.READING, "Electrons for one count: a card, a number, or none.", None)
    saturation: v.CardOrNumber = key("SATURATE", Part.READING, "The same, for the value that is saturated.", None)
    seconds: v.CardOrNumber = key("EXPTIME", Part.READING, "The same, for the exposure time in seconds.", None)
    date_card: v.Name | None = key("DATECARD", Part.READING, "The card with the start: an MJD, a JD or a date.", None)
    band_card: v.Name | None = key("BANDCARD", Part.READING, "The card with the band; none makes all one band.", None)
    science_plane: v.Name | None = key("SCIPLANE", Part.READING, "The HDU, or the files' suffix, of the images.", None)
    sigma_plane: v.Name | None = key("ERRPLANE", Part.READING, "The same for 1σ errors, or none.", None)
    variance_plane: v.Name | None = key("VARPLANE", Part.READING, "The same for variances, or none.", None)
    weight_plane: v.Name | None = key("WHTPLANE", Part.READING, "The same for weights, where 0 is bad, or none.", None)
    flags_plane: v.Name | None = key("DQPLANE", Part.READING, "The same for flags, where 0 is good, or none.", None)
    cleaning: v.Steps = key(
        "CLEAN",
        Part.CLEANING,
        "Any of weights, outliers, background, stripes and align. Left out, it is all of them, or none for PyIMCOM's "
        "formats.",
        (),
        Trait.BY_FORMAT,
    )
    outlier_cut: v.Real | None = key(
        "OUTLIERCUT",
        Part.KERNEL,
        "CLEAN's outliers: the σ from the model at which a pixel is rejected. Left out, it is 5.",
        None,
        ge=3,
        le=100,
    )
    model_error: v.Real | None = key(
        "MODELERR",
        Part.KERNEL,
        "CLEAN's outliers: the share of the light nearby that adds to a pixel's σ. Left out, it is 0.04.",
        None,
        ge=0.005,
        le=0.5,
    )
    least_change: v.Real | None = key(
        "VARIABLECUT",
        Part.KERNEL,
        "CLEAN's outliers: the share by which a source must change, to count as a variable. Left out, it is 0.05.",
        None,
        ge=0.01,
        le=1,
    )
    shared_calibration: v.RequiredPath | None = key(
        "CALIBRATION",
        None,
        "The config of a wider mosaic, whose calibration is used so that neighbours agree.",
        None,
        Trait.PATH,
    )
    interpixel_capacitance: bool = key(
        "PSFIPC",
        Part.PSF,
        "Built-in PSF: add interpixel capacitance. Left out, it is true for roman_l2 alone.",
        False,
        Trait.BY_FORMAT,
    )
    diffusion_arcsec: v.Real = key(
        "PSFDIFFUSION", Part.PSF, "Built-in PSF: σ of charge diffusion; real files have 0.033.", 0.0, ge=0, le=0.2
    )
    jitter_arcsec: v.Real = key(
        "PSFJITTER", Part.PSF, "Built-in PSF: σ of the pointing's jitter; real files have 0.008.", 0.0, ge=0, le=0.2
    )

    @field_validator("band", mode="before", json_schema_input_type=int | str)
    @classmethod
    def _as_the_instrument_names_it(cls, value: Any, known: ValidationInfo) -> str:
        return described_by(known.data["format_name"]).instrument.band_named(value)

    @field_serializer("band")
    def _as_pyimcom_stores_it(self, band: str) -> int | str:
        return self.instrument.stored_band(band)

    @property
    def source(self) -> Location:
        """INDATA's folder or association."""
        return location_of(self.exposures[0])

    @property
    def exposure_format(self) -> type[Exposure]:
        return described_by(self.format_name)

    @property
    def instrument(self) -> Instrument:
        return self.exposure_format.instrument

    @property
    def native_arcsec(self) -> float:
        """The side of a native pixel: the unit of length of PSFs and solvers, and of the area that fluxes are per."""
        return self.native_pixel or DEFAULT_NATIVE_ARCSEC

    @property
    def length_scale(self) -> float:
        """The factor, for this native pixel, on the defaults and the limits that are in arcsec."""
        return self.native_arcsec / DEFAULT_NATIVE_ARCSEC

    @property
    def flux_unit(self) -> str:
        """The unit of the science layer, such as "nJy"."""
        return self.stated_unit or self.exposure_format.usual_unit(self.flux_scale)

    @property
    def conventions(self) -> Conventions:
        """Where the files depart from the usual names."""
        planes = {
            Plane.SCIENCE: self.science_plane,
            Plane.SIGMA: self.sigma_plane,
            Plane.VARIANCE: self.variance_plane,
            Plane.WEIGHT: self.weight_plane,
            Plane.FLAGS: self.flags_plane,
        }
        return Conventions(
            unit=self.stored_unit,
            zero_point=self.zero_point,
            rate_zero_point=self.rate_zero_point,
            gain=self.gain,
            saturation=self.saturation,
            seconds=self.seconds,
            date=self.date_card,
            band=self.band_card,
            planes=tuple((plane, name) for plane, name in planes.items() if name),
        )

    @property
    def input_paths(self) -> list[Path]:
        """The files and folders on this machine that these keys name."""
        names = [self.pointing_table, self.exposures[0], self.permanent_mask, self.shared_calibration]
        names += [source[0] for source in (self.psf_source, self.drawing_psf_source) if source]
        return [Path(name) for name in names if name]
