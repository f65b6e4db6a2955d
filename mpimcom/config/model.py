"""Every setting, with its default, its range and the text that the manual and `mpimcom init` show."""

import json
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from mpimcom.config import values as v
from mpimcom.config.bands import FILTERS

MAX_BLOCK_SIDE = 16384
MAX_TARGETS = 16
MAX_EXPOSURES_PER_BLOCK = 2000
MAX_MOSAIC_DEG = 30
MAX_PIXEL_ARCSEC = 100
DEFAULT_NATIVE_ARCSEC = 0.11  # PyIMCOM's unit of length
PYIMCOM_FORMATS = ("dc2_imsim", "anlsim", "L2_2506")
FITS_FORMATS = ("wfc3_ir", "wfc3_uvis", "nircam", "irac", "fits")

Settings = dict[str, Any]  # a config as JSON holds it, under PyIMCOM's keys
Real = Annotated[float, v.Number]
Whole = Annotated[int, v.Number]
Smoothing = Annotated[float, Field(ge=0, le=16), v.Number]
PsfSource = Annotated[tuple[v.PathText, v.FormatName, Annotated[int, Field(ge=1, le=32), v.Number]], v.PsfSpelling]
Centre = Annotated[
    tuple[Annotated[float, Field(ge=-360, le=360), v.Number], Annotated[float, Field(ge=-90, le=90), v.Number]],
    v.Position,
]
OutputSize = tuple[
    Annotated[int, Field(ge=2, le=2048, multiple_of=2), v.Number],
    Annotated[int, Field(ge=2, le=256), v.Number],
    Annotated[float, Field(ge=0.001, le=MAX_PIXEL_ARCSEC), v.Number],
]
Pixels = Annotated[int, Field(ge=1, le=10**7), v.Number]
Penalty = Annotated[float, Field(ge=0, le=1000), v.Number]


def key(name: str, text: str, default: Any = ..., **limits: Any) -> Any:
    return Field(default, alias=name, description=text, **limits)


class Target(BaseModel):
    """A target PSF. `sigma` is in native pixels."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)
    shape: v.Shape = "AIRYOBSC"
    sigma: Smoothing = 1.5 / 2.355


class SkyCell(BaseModel):
    """One of the mission's skycells, under the names of an association's `skycell_wcs_info`. Angles are degrees."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)
    name: str = Field("", max_length=256)
    ra_projection_center: float = Field(ge=-360, le=360)
    dec_projection_center: float = Field(ge=-90, le=90)
    x0_projection: float
    y0_projection: float
    pixel_scale: float = Field(ge=0.001 / 3600, le=MAX_PIXEL_ARCSEC / 3600)
    nx: int = Field(ge=1, le=10**6)
    ny: int = Field(ge=1, le=10**6)
    orientat_projection_center: float = Field(0.0, ge=-360, le=360)
    mirrored: bool = True  # RA rises with x

    @model_validator(mode="before")
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        return {str(name).lower(): each for name, each in value.items()} if isinstance(value, dict) else value


class Config(BaseModel):
    """The settings of a mosaic. Make one with `mpimcom.load_config`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, title="mpimcom configuration")

    pointing_table: v.PathText = key(
        "OBSFILE", "Table of pointings (FITS, CSV or ECSV). Without it, the folder is indexed by its own WCS.", ""
    )
    exposures: Annotated[tuple[v.RequiredPath, v.FormatName], v.Commas] = key(
        "INDATA",
        "[folder or association, format] of the exposures: roman_l2, wfc3_ir, wfc3_uvis, nircam, irac, fits, or "
        "PyIMCOM's dc2_imsim, anlsim and L2_2506.",
    )
    dates: v.Dates = key("DATES", "[first, last] start of the exposures to use, as ISO dates or MJDs.", None)
    native_pixel: Annotated[float, Field(ge=0.002, le=MAX_PIXEL_ARCSEC), v.Number] | None = key(
        "NATIVEPIX", "The exposures' nominal pixel in arcsec, which is the unit of length. Left out, it is 0.11.", None
    )
    stated_unit: Annotated[str, Field(min_length=1, max_length=40)] | None = key(
        "FLUXUNIT", "The unit of exposures that have no calibration to nJy. `init` copies it from BUNIT.", None
    )
    filter: v.FilterCode = key("FILTER", "The band: a code from 0 to 10, or a name such as H158, F158 or F125W.")
    psf_source: PsfSource = key(
        "INPSF",
        "One file, `stars` or `roman`; or [folder, format, oversampling] with the format files, roman, galsim, epsf, "
        "stpsf, piff, dc2_imsim, anlsim or L2_2506.",
    )
    drawing_psf_source: PsfSource | None = key("INPSFDRAW", "Another INPSF, used only to draw injected sources.", None)
    permanent_mask: v.PathText = key("PMASK", "FITS cube 18 × 4088 × 4088; non-zero is good unless GOODVAL = 0.", "")
    cosmic_ray_rate: Real = key("CMASK", "Simulated cosmic-ray hits per pixel.", 0.0, ge=0, le=1)
    extra_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "EXTRAINPUT", "Layers coadded after the science layer.", (), max_length=255
    )
    optional_layers: Annotated[tuple[v.LayerName, ...], v.Layers] = key(
        "ALLOWMISSING", "Layers that are zero, with a warning, where their file is missing.", ()
    )
    lab_noise_threshold: Real = key(
        "LABNOISETHRESHOLD", "With CMASK and a labnoise layer, mask pixels whose lab noise reaches this.", 3.0, gt=0
    )
    rejected_flags: Annotated[tuple[Whole | str, ...], v.Listed, v.Words] = key(
        "DQREJECT", "The data-quality flags to mask, by name or as bit masks.", ("DO_NOT_USE",)
    )
    background: v.Background = key("BACKGROUND", "The sky to subtract: median, meta, none or a level.", "median")
    flux_scale: v.FluxScale = key(
        "FLUXSCALE",
        "roman_l2: convert to nJy with pixel areas from the wcs or the nominal one; none keeps DN/s.",
        "wcs",
    )

    cleaning: v.Steps = key(
        "CLEAN",
        "Any of weights, outliers, background, stripes and align. For calibrated exposures the default is all of them.",
        (),
    )
    shared_calibration: v.RequiredPath | None = key(
        "CALIBRATION", "The config of a wider mosaic, whose calibration is used so that neighbours agree.", None
    )
    interpixel_capacitance: bool = key(
        "PSFIPC", "Built-in PSF: add interpixel capacitance. For roman_l2 the default is true.", False
    )
    diffusion_arcsec: Real = key(
        "PSFDIFFUSION", "Built-in PSF: σ of charge diffusion; real files have 0.033.", 0.0, ge=0, le=0.2
    )
    jitter_arcsec: Real = key(
        "PSFJITTER", "Built-in PSF: σ of the pointing's jitter; real files have 0.008.", 0.0, ge=0, le=0.2
    )

    centre: Centre = key("CTR", "[ra, dec] of the mosaic's centre, in degrees or sexagesimal.")
    pole_longitude: Real = key("LONPOLE", "Native longitude of the pole, degrees.", 180.0, ge=-360, le=360)
    skycell: SkyCell | None = key(
        "SKYCELL",
        "Coadd on this skycell's TAN grid, which is centred on CTR. `init` copies it from an association.",
        None,
    )
    image_shape: Annotated[tuple[Pixels, Pixels], v.Words] | None = key(
        "SHAPE", "[width, height] in pixels of an oblong mosaic, round CTR. Blocks outside it are not made.", None
    )
    output_grid: v.RequiredPath | None = key(
        "OUTWCS", "A FITS image or header on whose grid `cutout` gives the mosaic. `init` covers it.", None
    )
    blocks_per_side: Whole = key("BLOCK", "Blocks on a side of the mosaic.", ge=1, le=256)
    output_size: Annotated[OutputSize, v.Words] = key(
        "OUTSIZE", "[stamps on a block's side (even), pixels on a stamp's side, pixel size in arcsec]."
    )
    fade: Whole = key("FADE", "Transition pixels on each side of a stamp.", 3, ge=0)
    pad: Whole = key("PAD", "Padding stamps on each side of a block.", 0, ge=0, le=64)
    pad_sides: v.PadSides = key(
        "PADSIDES", "Padding to compute: all, none, auto (the mosaic's outer sides) or letters of BTLR.", "auto"
    )
    stop: Whole = key("STOP", "Stop each block after this many stamps; 0 is all.", 0, ge=0)
    requested_maps: v.MapLetters = key(
        "OUTMAPS",
        "Maps: U leakage, S noise, K κ, T total weight, N effective coverage, E error, Q flags. Calibrated exposures' "
        "default has E and Q too.",
        "USKTN",
    )
    out: v.RequiredPath = key("OUT", "Stem of the output files.")
    scratch: v.PathText = key("TEMPFILE", "Stem or folder of the scratch store; otherwise $TMPDIR.", "")
    layer_cache: v.PathText = key("INLAYERCACHE", "Stem of a cache of each exposure's drawn layers.", "")

    target_count: Whole = key(
        "NOUT", "Target PSFs. Further ones are OUTPSF2 and EXTRASMOOTH2, and so on.", 1, ge=1, le=MAX_TARGETS
    )
    target_shape: v.Shape = key("OUTPSF", "Target PSF: a Gaussian, or an Airy disk smoothed by it.", "AIRYOBSC")
    target_sigma: Smoothing = key("EXTRASMOOTH", "σ of the target's Gaussian, native pixels.", 1.5 / 2.355)
    target_file: v.RequiredPath | None = key(
        "OUTPSFIMAGE", "A FITS image with PIXSCALE in arcsec, to be the first target PSF in OUTPSF's place.", None
    )
    further_targets: tuple[Target, ...] = Field((), exclude=True)
    psf_side: Whole = key(
        "NPIXPSF",
        "Side of a sampled PSF, native pixels. For Sky the default is enough for the whole PSF.",
        48,
        ge=8,
        le=256,
    )
    psf_split: tuple[Real, ...] = key(
        "PSFSPLIT", "[r1, r2, ε]: stamp kernels use the PSF's core, which fades out from r1 to r2 native pixels.", ()
    )
    psf_circular: bool = key("PSFCIRC", "Cut every PSF to a circle of diameter NPIXPSF.", False)
    psf_normalised: bool = key("PSFNORM", "Scale every PSF to unit sum.", False)
    amplitude_penalty: Annotated[tuple[Penalty, Penalty], v.Words] = key(
        "AMPPEN", "[a, w]: weight leakage on scales above w native pixels by 1 + a.", (0.0, 0.0)
    )
    flat_penalty: Real = key("FLATPEN", "Penalty on unequal weights between exposures.", 0.0, ge=0, le=1)
    interpolator: v.Interpolator = key("PSFINTERP", "Either value gets the exact 10-point interpolator.", "D5512")

    acceptance_arcsec: Real = key("INPAD", "Acceptance radius of input pixels, arcsec.", 1.055, ge=0, le=2000)
    kernel: v.Kernel = key("LAKERNEL", "The solver. Sky is the fastest; Cholesky gives PyIMCOM's pixels.", "Cholesky")
    iterative_tolerance: Real = key("ITERRTOL", "Iterative: relative residual at which to stop.", 1.5e-3, gt=0, lt=1)
    iterative_steps: Whole = key("ITERMAX", "Iterative: most steps for a pixel.", 30, ge=1, le=10000)
    skip_quality_control: bool = key("EMPIRNQC", "Empirical: read no PSF, and make no U or S map.", False)
    kappas: Annotated[tuple[Annotated[float, Field(ge=0, le=1000), v.Number], ...], v.Listed, v.Words] = key(
        "KAPPAC", "κ/C, which trades leakage for noise: one value, or rising nodes. Sky has a default for each band.",
        (1e-5, 1e-4, 1e-3),
        min_length=1, max_length=16,
    )  # fmt: skip
    leakage_target: Real = key("UCMIN", "The κ search lowers κ until U/C is this small.", 1e-6, ge=0)
    noise_ceiling: Real = key("SMAX", "The κ search keeps Σ below this.", 0.5, gt=0)
    precision: v.Precision = key("PRECISION", "mixed uses float32 where it is checked to be enough.", "mixed")
    tile_arcsec: Real = key(
        "SKYTILE",
        "Sky: greatest side of a tile, without margins, arcsec. Left out, a run fits it to its inputs.",
        16.0,
        gt=0,
    )
    margin_arcsec: Real = key(
        "SKYMARGIN",
        "Sky: data used beyond each side of a tile, arcsec. The default grows with a wide PSF.",
        3.5,
        gt=0,
    )
    tile_shift: Whole = key("SKYSHIFT", "Sky: move the tile grid by this many stamps, to test for seams.", 0, ge=0)
    sky_tolerance: Real = key(
        "SKYRTOL",
        "Sky: rms error at which to stop, over the noise. Left out, a run takes 1e-4, or 5e-3 with NATIVEPIX.",
        5e-6,  # what a config that is loaded but not run shows, as released
        ge=1e-8,
        le=0.1,
    )
    sky_steps: Whole = key(
        "SKYMAXITER",
        "Sky: most iterations; a tile that needs more is flagged in DQ, or else fails.",
        3000,
        ge=1,
        le=10**6,
    )

    tile_scheme: v.Label = key("TILESCHM", "A label, copied to the CONFIG header.", "Not_specified")
    rerun: v.Label = key("RERUN", "A label, copied to the CONFIG header.", "Not_specified")
    mosaic: Whole = key("MOSAIC", "A number, copied to the CONFIG header.", -1, ge=-(2**31), lt=2**31)

    # The keys that the user left out, and whose defaults depend on the inputs or have changed between releases.
    open_keys: frozenset[str] = Field(frozenset(), exclude=True)

    @field_validator("psf_split", mode="before")
    @classmethod
    def _check_split(cls, value: Any) -> Any:
        """Entries after the radii tune PyIMCOM's own way to subtract the wings, and have no effect here."""
        if not value:
            return ()
        value = v.words(value)
        try:
            inner, outer, epsilon = (float(part) for part in value[:3])
        except (TypeError, ValueError, KeyError):
            raise ValueError(f"expected [r1, r2, ε], such as [5.25, 8.75, 0.01], not {value!r}") from None
        if not (2 <= inner < outer <= 128 and isinstance(value, list | tuple)):
            raise ValueError(f"the radii must rise from at least 2 to at most 128 native pixels, not {value!r}")
        return inner, outer, epsilon

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        stamps, pixels, arcsec = self.output_size
        if 2 * self.fade > pixels:
            raise ValueError(f"FADE {self.fade} is more than half of a stamp's {pixels} pixels (OUTSIZE)")
        if (side := (stamps + 2 * self.pad) * pixels) > MAX_BLOCK_SIDE:
            raise ValueError(f"OUTSIZE and PAD give a block {side} pixels wide; the limit is {MAX_BLOCK_SIDE}")
        if (width := self.blocks_per_side * stamps * pixels * arcsec / 3600) > MAX_MOSAIC_DEG:
            raise ValueError(f"BLOCK and OUTSIZE give a mosaic {width:.0f}° wide; the limit is {MAX_MOSAIC_DEG}°")
        if cell := self.skycell:
            if abs(cell.pixel_scale * 3600 / arcsec - 1) > 1e-9 or self.pole_longitude != 180:
                raise ValueError(
                    f"SKYCELL needs pixels of {cell.pixel_scale * 3600:.12g} arcsec (OUTSIZE) and no LONPOLE"
                )
            if self.blocks_per_side * stamps * pixels < max(cell.nx, cell.ny):
                raise ValueError(f"BLOCK and OUTSIZE give a mosaic smaller than SKYCELL's {cell.nx} × {cell.ny} pixels")
        if self.image_shape and max(self.image_shape) > self.blocks_per_side * stamps * pixels:
            raise ValueError(f"BLOCK and OUTSIZE give a mosaic smaller than SHAPE's {max(self.image_shape)} pixels")
        if self.image_shape and self.skycell:
            raise ValueError("SHAPE cannot stand beside SKYCELL, which has a shape of its own")
        scale = self.native_arcsec / DEFAULT_NATIVE_ARCSEC
        lengths = {
            "OUTSIZE[2]": (arcsec, 0, 1),
            "INPAD": (self.acceptance_arcsec, 0, 60),
            "SKYTILE": (self.tile_arcsec, 1, 120),
            "SKYMARGIN": (self.margin_arcsec, 1, 20),
        }
        for name, (length, least, most) in lengths.items():
            if not least * scale <= length <= most * scale:
                raise ValueError(
                    f"{name} must be from {least * scale:.3g} to {most * scale:.3g} arcsec for pixels of "
                    f"{self.native_arcsec:g} (NATIVEPIX), not {length:g}"
                )
        if self.out.endswith("/"):
            raise ValueError(f"OUT is the stem of file names, not a folder; try {self.out}coadd")
        return self

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        if len(self.kappas) > 1 and self.kernel != "Empirical":
            if self.kappas[0] <= 0 or any(a >= b for a, b in zip(self.kappas, self.kappas[1:])):
                raise ValueError(f"KAPPAC nodes must be positive and rising, not {list(self.kappas)}")
            if self.kernel == "Sky":
                raise ValueError("KAPPAC must be one value, such as 6e-4: the Sky kernel solves a whole tile at one κ")
        if self.acceptance_arcsec == 0 and self.kernel in ("Iterative", "Empirical"):
            raise ValueError(f"INPAD must be above 0 for the {self.kernel} kernel")
        for number, target in enumerate(self.targets, 1):
            suffix = str(number) if number > 1 else ""
            if target.shape == "GAUSSIAN" and target.sigma < 0.1:
                raise ValueError(f"EXTRASMOOTH{suffix} must be at least 0.1 for a GAUSSIAN target")
            if target.shape != "GAUSSIAN" and self.filter_name == "DARK":
                raise ValueError(f"OUTPSF{suffix} {target.shape} needs a wavelength, and FILTER DARK has none")
        return self

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        for name in self.optional_layers:
            if not any(name in (layer, layer.split(",")[0]) for layer in self.extra_layers):
                raise ValueError(f"ALLOWMISSING names {name}, which is not in EXTRAINPUT")
        return self

    @property
    def filter_name(self) -> str:
        return FILTERS[self.filter] if isinstance(self.filter, int) else self.filter

    @property
    def native_arcsec(self) -> float:
        """The side of a native pixel: the unit of length of PSFs and solvers, and of the area that fluxes are per."""
        return self.native_pixel or DEFAULT_NATIVE_ARCSEC

    @property
    def flux_unit(self) -> str:
        """Of the science pixels."""
        input_format = self.exposures[1]
        if self.stated_unit:
            return self.stated_unit
        if input_format == "roman_l2":
            return "DN / s" if self.flux_scale == "none" else "nJy"
        if input_format == "L2_2506":
            return "DN / s"
        return "nJy" if isinstance(self.filter, str) else "ct"

    @property
    def layers(self) -> tuple[str, ...]:
        return ("SCI", *self.extra_layers)

    @property
    def targets(self) -> tuple[Target, ...]:
        return (Target(shape=self.target_shape, sigma=self.target_sigma), *self.further_targets)

    @property
    def needs_psf(self) -> bool:
        """False for Empirical without quality control."""
        if self.kernel != "Empirical":
            return True
        wants_quality = any(letter in self.requested_maps for letter in "USE")
        return wants_quality and not self.skip_quality_control

    @property
    def reads_psf(self) -> bool:
        return self.needs_psf or bool({"outliers", "align"} & {*self.cleaning})

    @property
    def splits_psf(self) -> bool:
        """Sky has no need to."""
        return bool(self.psf_split) and self.needs_psf and self.kernel != "Sky"

    @property
    def needs_calibration(self) -> bool:
        return bool(self.cleaning) or "E" in self.maps or any(name.startswith("realnoise") for name in self.layers)

    @property
    def solved_maps(self) -> str:
        """The maps that the kernel makes: those of OUTMAPS, and those from which E and Q are derived."""
        wanted = self.maps + "S" * ("E" in self.maps) + "U" * ("Q" in self.maps and self.needs_psf)
        return "".join(letter for letter in "USKTN" if letter in wanted)

    @property
    def solved_layers(self) -> int:
        """With E there is one more, of pure noise, which shows how the noise is correlated."""
        return len(self.layers) + ("E" in self.maps)

    @property
    def maps(self) -> str:
        """The requested maps, less those that the kernel leaves uniform or cannot make."""
        dropped = "K" if len(self.kappas) == 1 else ""
        if self.kernel == "Empirical":
            dropped = "KT" if self.needs_psf else "USKTE"
        return "".join(letter for letter in self.requested_maps if letter not in dropped)

    def to_dict(self) -> Settings:
        """Return every setting under PyIMCOM's keys and spellings, with defaults filled in."""
        settings = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        settings |= {"OUTMAPS": self.maps, "EMPIRNQC": not self.needs_psf}
        for number, target in enumerate(self.further_targets, 2):
            settings |= {f"OUTPSF{number}": target.shape, f"EXTRASMOOTH{number}": target.sigma}
        return settings

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=4)


KEYS = {field.alias: field for field in Config.model_fields.values() if field.alias}
