"""A whole config: the keys of the grid, the targets and the kernel, after those of the inputs."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from mpimcom.addresses import without_secrets
from mpimcom.config import values as v
from mpimcom.config.inputs import InputConfig
from mpimcom.config.keys import Settings, Trait, key, keys_with
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.grid import Grid
from mpimcom.geometry.skycell import MAX_PIXEL_ARCSEC, SkyCell
from mpimcom.geometry.sphere import Projection
from mpimcom.recipe import kernels
from mpimcom.recipe.choices import Part
from mpimcom.recipe.maps import Map
from mpimcom.recipe.targets import Sampling, Targets, TargetShape
from mpimcom.recipe.thresholds import USUAL, Thresholds

MAX_BLOCK_SIDE = 16384
MAX_TARGETS = 16
MAX_EXPOSURES_PER_BLOCK = 2000
MAX_MOSAIC_DEG = 30
LEAST_PSF_SIDE = 48  # NPIXPSF, unless a run finds that the PSFs reach further
_LEAST_TILE_ARCSEC = 16.0  # the same for SKYTILE, at the default native pixel

Smoothing = Annotated[float, Field(ge=0, le=16), v.Number]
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
Length = Annotated[float, Field(gt=0), v.Number]


class Target(BaseModel):
    """A target PSF as a config gives it. `sigma` is in native pixels."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    shape: v.Shape = "AIRYOBSC"
    sigma: Smoothing = 1.5 / 2.355


def scaled_length(arcsec: float, scale: float) -> float:
    """Return a default in arcsec, for another size of native pixel."""
    return arcsec if scale == 1 else float(f"{arcsec * scale:.3g}")


class Config(InputConfig):
    """The checked settings of a mosaic, which cannot be changed. Make one with `mpimcom.load_config`.

    Attributes
    ----------
    centre : (ra, dec)
        The key CTR, in degrees.
    band : str
        The key FILTER.
    out : str
        The key OUT.
    """

    model_config = ConfigDict(title="mpimcom configuration")

    centre: Centre = key(
        "CTR", Part.GRID, "[ra, dec] of the mosaic's centre, in degrees or sexagesimal.", traits=Trait.FORM
    )
    pole_longitude: v.Real = key(
        "LONPOLE",
        Part.GRID,
        "The native longitude of the celestial pole, in degrees. It sets the grid's rotation.",
        180.0,
        Trait.FORM,
        ge=-360,
        le=360,
    )
    skycell: SkyCell | None = key(
        "SKYCELL",
        Part.GRID,
        "A skycell on whose TAN grid to coadd. CTR must be its middle. `init` copies it from an association.",
        None,
        Trait.FORM,
    )
    image_shape: Annotated[tuple[Pixels, Pixels], v.Words] | None = key(
        "SHAPE",
        Part.EXTENT,
        "[width, height] in pixels of an oblong mosaic, centred on CTR. Blocks outside it are not made.",
        None,
        Trait.FORM,
    )
    output_grid: v.RequiredPath | None = key(
        "OUTWCS",
        None,
        "A FITS image or header on whose grid `cutout` writes the mosaic. `init` sizes the mosaic to cover it.",
        None,
        Trait.PATH,
    )
    blocks_per_side: v.Whole = key(
        "BLOCK", Part.GRID, "The number of blocks on a side of the mosaic.", traits=Trait.FORM, ge=1, le=256
    )
    output_size: Annotated[OutputSize, v.Words] = key(
        "OUTSIZE",
        Part.GRID,
        "[stamps on a block's side (even), pixels on a stamp's side, pixel size in arcsec].",
        traits=Trait.FORM,
    )
    fade: v.Whole = key(
        "FADE",
        Part.EDGES,
        "The number of pixels on each side of a stamp over which it is blended with its neighbour.",
        3,
        Trait.FORM,
        ge=0,
    )
    pad: v.Whole = key(
        "PAD", Part.GRID, "The number of stamps of padding on each side of a block.", 0, Trait.FORM, ge=0, le=64
    )
    pad_sides: v.PadSides = key(
        "PADSIDES",
        Part.EDGES,
        "The sides whose padding is computed: all, none, auto for the mosaic's outer sides, or any of the letters B, "
        "T, L and R.",
        "auto",
    )
    stop: v.Whole = key("STOP", Part.KERNEL, "Stop each block after this many stamps. With 0, all are made.", 0, ge=0)
    requested_maps: v.MapLetters = key(
        "OUTMAPS",
        Part.KERNEL,
        "The maps to make, as letters: U leakage, S noise, K κ, T total weight, N effective coverage, E errors, Q "
        "flags, D detection, M masked fraction.",
        "USKTN",
        Trait.BY_FORMAT,
    )

    out: v.RequiredPath = key("OUT", None, "The stem of the output files' names, such as out/coadd.", traits=Trait.PATH)
    scratch: v.PathText = key(
        "TEMPFILE",
        None,
        "A folder, or a stem of file names, for the scratch store. Left out, it is `$TMPDIR`.",
        "",
        Trait.PATH,
    )
    layer_cache: v.PathText = key(
        "INLAYERCACHE",
        None,
        "The stem of a cache, which keeps the layers that are drawn for each exposure.",
        "",
        Trait.PATH,
    )

    target_count: v.Whole = key(
        "NOUT",
        Part.TARGETS,
        "The number of target PSFs. The second is set by OUTPSF2 and EXTRASMOOTH2, and so on.",
        1,
        Trait.FORM,
        ge=1,
        le=MAX_TARGETS,
    )
    target_shape: v.Shape = key(
        "OUTPSF",
        Part.TARGETS,
        "The target PSF: a Gaussian, or an obscured or unobscured Airy disk that is smoothed by a Gaussian.",
        "AIRYOBSC",
        Trait.FORM | Trait.BY_FORMAT,
    )
    target_sigma: Smoothing = key(
        "EXTRASMOOTH",
        Part.TARGETS,
        "The σ of the target PSF's Gaussian, in native pixels.",
        1.5 / 2.355,
        Trait.FORM | Trait.BY_FORMAT,
    )
    target_file: v.RequiredPath | None = key(
        "OUTPSFIMAGE",
        Part.TARGETS,
        "A FITS image to be the first target PSF, in place of OUTPSF. Its card PIXSCALE gives its pixel in arcsec.",
        None,
        Trait.PATH,
    )
    further_targets: tuple[Target, ...] = Field((), exclude=True)
    psf_side: Annotated[int, Field(ge=8, le=256), v.Number] | None = key(
        "NPIXPSF",
        Part.KERNEL,
        "The side of the square on which each PSF is sampled, in native pixels.",
        None,
        Trait.CHOSEN,
    )
    psf_split: tuple[v.Real, ...] = key(
        "PSFSPLIT",
        Part.KERNEL,
        "[r1, r2, ε]. The stamp kernels then use only the PSF's core, which fades out between r1 and r2 native pixels.",
        (),
    )
    psf_circular: bool = key("PSFCIRC", Part.KERNEL, "Whether to cut every PSF to a circle of diameter NPIXPSF.", False)
    psf_normalised: bool = key("PSFNORM", Part.KERNEL, "Whether to scale every PSF to unit sum.", False)
    amplitude_penalty: Annotated[tuple[Penalty, Penalty], v.Words] = key(
        "AMPPEN", Part.KERNEL, "[a, w]. Leakage on scales above w native pixels counts 1 + a times as much.", (0.0, 0.0)
    )
    flat_penalty: v.Real = key(
        "FLATPEN",
        Part.KERNEL,
        "A penalty on giving the exposures unequal weights. The Sky kernel ignores it.",
        0.0,
        ge=0,
        le=1,
    )
    interpolator: v.Interpolator = key(
        "PSFINTERP", None, "PyIMCOM's choice of interpolator. Either value gets the exact 10-point one.", "D5512"
    )

    acceptance_arcsec: v.Real = key(
        "INPAD",
        Part.KERNEL,
        "The acceptance radius, in arcsec. The stamp kernels use the input pixels that lie this near to a stamp.",
        1.055,
        Trait.BY_FORMAT,
        ge=0,
        le=2000,
    )
    kernel_name: v.KernelName = key(
        "LAKERNEL",
        Part.KERNEL,
        "The kernel, which is the method that finds the weights. Sky is the fastest, and Cholesky gives PyIMCOM's "
        "pixels.",
        "Cholesky",
        Trait.FORM,
    )
    iterative_tolerance: v.Real = key(
        "ITERRTOL", Part.KERNEL, "The relative residual at which the Iterative kernel stops.", 1.5e-3, gt=0, lt=1
    )
    iterative_steps: v.Whole = key(
        "ITERMAX",
        Part.KERNEL,
        "The greatest number of steps that the Iterative kernel takes for a pixel.",
        30,
        ge=1,
        le=10000,
    )
    skip_quality_control: bool = key(
        "EMPIRNQC",
        Part.KERNEL,
        "Whether the Empirical kernel skips its quality control. It then reads no PSF, and makes no U or S map.",
        False,
    )
    kappas: Annotated[tuple[Annotated[float, Field(ge=0, le=1000), v.Number], ...], v.Listed, v.Words] = key(
        "KAPPAC",
        Part.KERNEL,
        "κ/C, the weight of noise against leakage. A lower value gives a truer PSF and more noise. Give one value, or "
        "rising nodes for a search.",
        (1e-5, 1e-4, 1e-3),
        Trait.FORM | Trait.BY_FORMAT,
        min_length=1,
        max_length=16,
    )
    leakage_target: v.Real = key(
        "UCMIN", Part.KERNEL, "The search for κ lowers it until the leakage U/C is this small.", 1e-6, ge=0
    )
    noise_ceiling: v.Real = key("SMAX", Part.KERNEL, "The search for κ keeps the noise Σ below this.", 0.5, gt=0)
    precision: v.Precision = key(
        "PRECISION", Part.KERNEL, "With mixed, float32 is used wherever a check shows that it is enough.", "mixed"
    )

    tile_arcsec: Length | None = key(
        "SKYTILE",
        Part.KERNEL,
        "The greatest side of a Sky tile without its margins, in arcsec.",
        None,
        Trait.CHOSEN,
    )
    margin_arcsec: Length | None = key(
        "SKYMARGIN",
        Part.KERNEL,
        "How far beyond each side of a Sky tile the data are used, in arcsec.",
        None,
        Trait.CHOSEN,
    )
    tile_shift: v.Whole = key(
        "SKYSHIFT", Part.KERNEL, "Move Sky's grid of tiles by this many stamps, to test for seams.", 0, ge=0
    )
    sky_tolerance: Annotated[float, Field(ge=1e-8, le=0.1), v.Number] | None = key(
        "SKYRTOL",
        Part.KERNEL,
        "Sky stops when its estimated rms error is under this fraction of the noise.",
        None,
        Trait.CHOSEN,
    )
    sky_steps: v.Whole = key(
        "SKYMAXITER",
        None,
        "The greatest number of Sky's iterations. A tile that needs more is flagged in DQ; without DQ, it fails its "
        "block.",
        3000,
        ge=1,
        le=10**6,
    )

    tile_scheme: v.Label = key("TILESCHM", Part.LABELS, "A label, copied to the CONFIG header.", "Not_specified")
    rerun: v.Label = key("RERUN", Part.LABELS, "A label, copied to the CONFIG header.", "Not_specified")
    mosaic: v.Whole = key("MOSAIC", Part.LABELS, "A number, copied to the CONFIG header.", -1, ge=-(2**31), lt=2**31)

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
    def _check_grid(self) -> Self:
        stamps, stamp_side, pixel_arcsec = self.output_size
        mosaic_side = self.blocks_per_side * stamps * stamp_side
        if 2 * self.fade > stamp_side:
            raise ValueError(f"FADE {self.fade} is more than half of a stamp's {stamp_side} pixels (OUTSIZE)")
        if (side := (stamps + 2 * self.pad) * stamp_side) > MAX_BLOCK_SIDE:
            raise ValueError(f"OUTSIZE and PAD give a block {side} pixels wide; the limit is {MAX_BLOCK_SIDE}")
        if (width := mosaic_side * pixel_arcsec / 3600) > MAX_MOSAIC_DEG:
            raise ValueError(f"BLOCK and OUTSIZE give a mosaic {width:.0f}° wide; the limit is {MAX_MOSAIC_DEG}°")
        if cell := self.skycell:
            cell_arcsec = cell.pixel_scale * 3600
            if abs(cell_arcsec / pixel_arcsec - 1) > 1e-9 or self.pole_longitude != 180:
                raise ValueError(f"SKYCELL needs pixels of {cell_arcsec:.12g} arcsec (OUTSIZE) and no LONPOLE")
            if mosaic_side < max(cell.nx, cell.ny):
                raise ValueError(f"BLOCK and OUTSIZE give a mosaic smaller than SKYCELL's {cell.nx} × {cell.ny} pixels")
        if self.image_shape and max(self.image_shape) > mosaic_side:
            raise ValueError(f"BLOCK and OUTSIZE give a mosaic smaller than SHAPE's {max(self.image_shape)} pixels")
        if self.image_shape and self.skycell:
            raise ValueError("SHAPE cannot stand beside SKYCELL, which has a shape of its own")
        if self.out.endswith("/"):
            raise ValueError(f"OUT is the stem of file names, not a folder; try {self.out}coadd")
        return self

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        limits = {
            "OUTSIZE[2]": (self.output_size[2], 0, 1),
            "INPAD": (self.acceptance_arcsec, 0, 60),
            "SKYTILE": (self.tile_arcsec, 1, 120),
            "SKYMARGIN": (self.margin_arcsec, 1, 20),
        }
        scale = self.length_scale
        for name, (length, least, most) in limits.items():
            if length is not None and not least * scale <= length <= most * scale:
                raise ValueError(
                    f"{name} must be from {least * scale:.3g} to {most * scale:.3g} arcsec for pixels of "
                    f"{self.native_arcsec:g} (NATIVEPIX), not {length:g}"
                )
        return self

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        if why := self.kernel.refusal():
            raise ValueError(why)
        for number, target in enumerate(self.targets, 1):
            if target.shape == "GAUSSIAN" and target.sigma < 0.1:
                raise ValueError(f"EXTRASMOOTH{target_suffix(number)} must be at least 0.1 for a GAUSSIAN target")
        return self

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        for name in self.optional_layers:
            if not any(name in (layer, layer.split(",")[0]) for layer in self.extra_layers):
                raise ValueError(f"ALLOWMISSING names {name}, which is not in EXTRAINPUT")
        return self

    @property
    def grid(self) -> Grid:
        block_stamps, stamp_side, pixel_arcsec = self.output_size
        centre = Projection(*self.centre, pixel_arcsec, pole_longitude=self.pole_longitude)
        shape = (self.image_shape[1], self.image_shape[0]) if self.image_shape else None
        if self.skycell:
            centre = self.skycell.projection
            shape = self.skycell.ny, self.skycell.nx
        return Grid(
            centre=centre,
            pixel_arcsec=pixel_arcsec,
            native_arcsec=self.native_arcsec,
            blocks_per_side=self.blocks_per_side,
            block_stamps=block_stamps,
            stamp_side=stamp_side,
            pad=self.pad,
            pad_sides=self.pad_sides,
            fade=self.fade,
            stop=self.stop,
            shape=shape,
            is_skycell=self.skycell is not None,
            length_scale=self.length_scale,
        )

    def geometry(self, number: int) -> BlockGeometry:
        return BlockGeometry(self.grid, number)

    @property
    def sky(self) -> kernels.Sky:
        """The Sky kernel's settings. Those that a run has yet to choose have the values that it starts from."""
        usual = self.instrument.sky
        return kernels.Sky(
            self.kappas,
            is_mixed_precision=self.precision == "mixed",
            tile_arcsec=self.tile_arcsec or scaled_length(_LEAST_TILE_ARCSEC, self.length_scale),
            margin_arcsec=self.margin_arcsec or scaled_length(usual.margin_arcsec, self.length_scale),
            tile_shift=self.tile_shift,
            shares_tiles="outliers" in self.cleaning and self.grid.has_overlaps,
            tolerance=self.sky_tolerance or usual.tolerance,
            most_steps=self.sky_steps,
        )

    @property
    def kernel(self) -> kernels.Kernel:
        is_mixed = self.precision == "mixed"
        shared = (
            self.kappas,
            is_mixed,
            self.acceptance_arcsec,
            self.leakage_target,
            self.noise_ceiling,
            self.flat_penalty,
        )
        match self.kernel_name:
            case "Cholesky":
                return kernels.Cholesky(*shared)
            case "Eigen":
                return kernels.Eigen(*shared)
            case "Iterative":
                return kernels.Iterative(*shared, self.iterative_tolerance, self.iterative_steps)
            case "Empirical":
                wants_quality = {Map.LEAKAGE, Map.NOISE, Map.ERROR} & set(self.requested_maps)
                return kernels.Empirical(*shared, bool(wants_quality) and not self.skip_quality_control)
        return self.sky

    @property
    def maps(self) -> str:
        """The letters of OUTMAPS, without those of maps that the kernel leaves uniform or cannot make."""
        lacking = self.kernel.lacking_maps
        return "".join(letter for letter in self.requested_maps if letter not in lacking)

    @property
    def layers(self) -> tuple[str, ...]:
        return ("SCI", *self.extra_layers)

    @property
    def thresholds(self) -> Thresholds:
        stated = {"outlier": self.outlier_cut, "model_error": self.model_error, "least_change": self.least_change}
        return replace(USUAL, **{name: value for name, value in stated.items() if value is not None})  # type: ignore[arg-type]

    @property
    def psf_core(self) -> tuple[float, float] | None:
        """The radii of PSFSPLIT, for a kernel that has any use for them."""
        if self.psf_split and self.kernel.needs_psf and not self.kernel.is_tiled:
            return self.psf_split[0], self.psf_split[1]
        return None

    @property
    def targets(self) -> tuple[Target, ...]:
        return (Target(shape=self.target_shape, sigma=self.target_sigma), *self.further_targets)

    @property
    def target_psfs(self) -> Targets:
        lambda_over_d = self.instrument.lambda_over_d(self.band, self.native_arcsec)
        optics = {
            "GAUSSIAN": (0.0, 0.0),
            "AIRYUNOBSC": (lambda_over_d, 0.0),
            "AIRYOBSC": (lambda_over_d, self.instrument.obscuration),
        }
        sampling = Sampling(
            side=self.psf_side or LEAST_PSF_SIDE,
            oversampling=self.psf_source[2],
            is_circular=self.psf_circular,
            is_normalised=self.psf_normalised and not self.psf_core,  # a core must keep its share of the light
            amplitude_penalty=self.amplitude_penalty,
        )
        shapes = tuple(TargetShape(target.sigma, *optics[target.shape]) for target in self.targets)
        return Targets(self.grid, sampling, shapes, Path(self.target_file) if self.target_file else None)

    @property
    def input_paths(self) -> list[Path]:
        return super().input_paths + [Path(name) for name in (self.target_file, self.output_grid) if name]

    def to_dict(self) -> Settings:
        """Return the settings under PyIMCOM's keys and spellings.

        The defaults are filled in, except for those that a run has yet to choose.
        """
        settings = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        settings |= {"OUTMAPS": self.maps, "EMPIRNQC": not self.kernel.needs_psf}
        for number, target in enumerate(self.further_targets, 2):
            settings |= {f"OUTPSF{number}": target.shape, f"EXTRASMOOTH{number}": target.sigma}
        return settings

    def to_stored(self) -> Settings:
        """Return the settings as products keep them, with no password or token in any address."""
        return with_public_paths(self.to_dict())

    def to_json(self) -> str:
        return json.dumps(self.to_stored(), indent=4)


def target_suffix(number: int) -> str:
    """Return what follows OUTPSF and EXTRASMOOTH for a target, counted from 1."""
    return str(number) if number > 1 else ""


def with_public_paths(settings: Settings) -> Settings:
    """Return settings with no password or token in any address."""

    def public(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [public(part) for part in value]
        return without_secrets(value) if isinstance(value, str) else value

    return settings | {name: public(settings[name]) for name in keys_with(Trait.PATH) if name in settings}


KEYS = {field.alias: field for field in Config.model_fields.values() if field.alias}
FIELD_NAMES = {field.alias: name for name, field in Config.model_fields.items() if field.alias}
