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
        "A table of Roman's pointings, in FITS, CSV or ECSV. Without it, every file's own WCS is read.",
        "",
        Trait.PATH,
    )
    exposures: Annotated[tuple[v.RequiredPath, v.FormatName], v.Commas] = key(
        "INDATA",
        Part.READING,
        "[folder or association, format] of the exposures. The format is fits, roman_l2, a camera such as wfc3_ir or "
        "decam, or one of PyIMCOM's: dc2_imsim, anlsim and L2_2506.",
        traits=Trait.PATH,
    )
    dates: v.Dates = key(
        "DATES",
        Part.DATES,
        "[first, last], as ISO dates or MJDs. Only the exposures that began in this range are used.",
        None,
    )
    native_pixel: Annotated[float, Field(ge=0.002, le=MAX_PIXEL_ARCSEC), v.Number] | None = key(
        "NATIVEPIX",
        Part.READING,
        "The nominal side of an exposure's pixel, in arcsec. Lengths in native pixels are in this unit.",
        None,
        Trait.FORM,
    )
    stated_unit: Annotated[str, Field(min_length=1, max_length=40)] | None = key(
        "FLUXUNIT",
        Part.READING,
        "The mosaic's unit of flux. Left out, it is nJy if any exposure is calibrated, or else their commonest unit.",
        None,
    )
    band: str = key(
        "FILTER",
        Part.READING,
        "The band: a name such as R, F125W, F158 or H158, or PyIMCOM's code for it, from 0 to 10.",
        traits=Trait.FORM,
    )
    psf_source: _PsfKey = key(
        "INPSF",
        Part.PSF,
        "The exposures' PSFs: `stars` to measure them, `roman` for the built-in model, or one file. Or it is [folder, "
        "format, oversampling], with the format files, roman, epsf, stpsf, piff, dc2_imsim, anlsim or L2_2506.",
        traits=Trait.PATH | Trait.BY_FORMAT,
    )
    drawing_psf_source: _PsfKey | None = key(
        "INPSFDRAW",
        Part.LAYERS,
        "Other PSFs, given as for INPSF, that are used only to draw injected sources.",
        None,
        Trait.PATH,
    )
    permanent_mask: v.PathText = key(
        "PMASK",
        Part.READING,
        "Roman's permanent mask: a FITS cube with a plane for each detector. Non-zero pixels are good, unless its "
        "card GOODVAL is 0.",
        "",
        Trait.PATH,
    )
    cosmic_ray_rate: v.Real = key(
        "CMASK",
        Part.READING,
        "The rate of simulated cosmic rays to mask in Roman's exposures, in hits per pixel.",
        0.0,
        ge=0,
        le=1,
    )
    extra_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "EXTRAINPUT",
        Part.LAYERS,
        "Further layers, such as injected stars or noise, to coadd with the science layer's weights.",
        (),
        Trait.FORM,
        max_length=255,
    )
    optional_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "ALLOWMISSING", None, "Layers whose files may be missing. Such a layer is then zero, with a warning.", ()
    )
    lab_noise_threshold: v.Real = key(
        "LABNOISETHRESHOLD",
        Part.LAYERS,
        "With CMASK and a labnoise layer, pixels whose laboratory noise reaches this value are masked.",
        3.0,
        gt=0,
    )
    rejected_flags: Annotated[tuple[v.Whole | str, ...], v.Listed, v.Words] = key(
        "DQREJECT",
        Part.READING,
        "The data-quality flags that reject a pixel, by name or as bit masks.",
        ("DO_NOT_USE",),
    )
    background: v.Background = key(
        "BACKGROUND",
        Part.READING,
        "The sky to subtract from each exposure: its median, the level in its metadata (meta), none, or a number.",
        "median",
    )
    flux_scale: v.FluxScale = key(
        "FLUXSCALE",
        Part.READING,
        "The pixel areas that turn roman_l2 files and counts into fluxes: those of the wcs, or the nominal one for "
        "all. With none, roman_l2 stays in DN/s.",
        "wcs",
    )
    stored_unit: v.Name | None = key(
        "INUNIT", Part.READING, "The unit of the images' values. It overrides the card BUNIT.", None
    )
    zero_point: v.CardOrNumber = key(
        "ZEROPOINT",
        Part.READING,
        "The AB magnitude of a source whose stored values sum to 1: a card's name, a number, or none.",
        None,
    )
    rate_zero_point: v.CardOrNumber = key(
        "RATEZEROPOINT",
        Part.READING,
        "The AB magnitude of a source of one count per second: a card's name, a number, or none.",
        None,
    )
    gain: v.CardOrNumber = key(
        "GAIN", Part.READING, "The gain, in electrons per count: a card's name, a number, or none.", None
    )
    saturation: v.CardOrNumber = key(
        "SATURATE", Part.READING, "The value at which a pixel saturates: a card's name, a number, or none.", None
    )
    seconds: v.CardOrNumber = key(
        "EXPTIME", Part.READING, "The exposure time in seconds: a card's name, a number, or none.", None
    )
    date_card: v.Name | None = key(
        "DATECARD", Part.READING, "The card that gives the start of the exposure, as an MJD, a JD or a date.", None
    )
    band_card: v.Name | None = key(
        "BANDCARD", Part.READING, "The card that names the band. With none, all images count as one band.", None
    )
    science_plane: v.Name | None = key(
        "SCIPLANE", Part.READING, "The HDU, or the suffix of the files, that holds the images.", None
    )
    sigma_plane: v.Name | None = key("ERRPLANE", Part.READING, "The HDU or suffix that holds 1σ errors, or none.", None)
    variance_plane: v.Name | None = key(
        "VARPLANE", Part.READING, "The HDU or suffix that holds variances, or none.", None
    )
    weight_plane: v.Name | None = key(
        "WHTPLANE", Part.READING, "The HDU or suffix that holds weights, where 0 is bad, or none.", None
    )
    flags_plane: v.Name | None = key(
        "DQPLANE", Part.READING, "The HDU or suffix that holds flags, where 0 is good, or none.", None
    )
    cleaning: v.Steps = key(
        "CLEAN",
        Part.CLEANING,
        "The steps of the cleaning: any of weights, outliers, background, stripes and align.",
        (),
        Trait.BY_FORMAT,
    )
    outlier_cut: v.Real | None = key(
        "OUTLIERCUT",
        Part.KERNEL,
        "A pixel is rejected when it lies this many σ from the model of the scene.",
        None,
        ge=3,
        le=100,
    )
    model_error: v.Real | None = key(
        "MODELERR",
        Part.KERNEL,
        "The error that is allowed for the model of the scene, as a fraction of the light near a pixel.",
        None,
        ge=0.005,
        le=0.5,
    )
    least_change: v.Real | None = key(
        "VARIABLECUT",
        Part.KERNEL,
        "The fraction of its light by which a source must change, to count as a variable.",
        None,
        ge=0.01,
        le=1,
    )
    shared_calibration: v.RequiredPath | None = key(
        "CALIBRATION",
        None,
        "The config of a wider mosaic. Its calibration is used, so that neighbouring mosaics agree.",
        None,
        Trait.PATH,
    )
    interpixel_capacitance: bool = key(
        "PSFIPC",
        Part.PSF,
        "Whether to add interpixel capacitance to the built-in PSF.",
        False,
        Trait.BY_FORMAT,
    )
    diffusion_arcsec: v.Real = key(
        "PSFDIFFUSION",
        Part.PSF,
        "The σ of charge diffusion to add to the built-in PSF, in arcsec. For real files it is 0.033.",
        0.0,
        ge=0,
        le=0.2,
    )
    jitter_arcsec: v.Real = key(
        "PSFJITTER",
        Part.PSF,
        "The σ of pointing jitter to add to the built-in PSF, in arcsec. For real files it is 0.008.",
        0.0,
        ge=0,
        le=0.2,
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
        """The side of a native pixel. It is the unit of length for PSFs, and stored fluxes are per its area."""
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
