"""Resolving a config into the values that the work is done with."""

from functools import lru_cache
from pathlib import Path

from mpimcom.config.comparison import choices_of
from mpimcom.config.inputs import InputConfig
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.exposures.exposure import ReadOptions
from mpimcom.exposures.psf_sources import DetectorEffects, FileForEach, OneFile, Piff, PsfSource
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.instruments.formats import PSF_FORMATS
from mpimcom.layers.stack import ExtraLayers
from mpimcom.products.paths import stellar_psf_path
from mpimcom.products.stellar_psfs import StoredPsfs
from mpimcom.recipe.choices import Part
from mpimcom.recipe.recipe import Recipe
from mpimcom.spelling import suggestion

_ANY_INSTRUMENTS_PSFS: dict[str, type[PsfSource]] = {
    "file": OneFile,
    "files": FileForEach,
    "stars": StoredPsfs,
    "piff": Piff,
}
_SURROUNDINGS = 150  # native pixels round a mosaic, which hold the margins of its tiles


def measures_psf(config: InputConfig) -> bool:
    """Return whether the mosaic is to measure its PSFs from its own stars."""
    return config.psf_source[:2] == ("", "stars")


def psf_source(config: InputConfig, given: tuple[str, str, int], key: str = "INPSF") -> PsfSource:
    """Return the PSFs that INPSF or INPSFDRAW names."""
    path, name, oversampling = given
    formats = _ANY_INSTRUMENTS_PSFS | dict(config.instrument.psf_formats)
    if "galsim" in (name, path if name == "file" else ""):
        raise ConfigError(f"{key}: the model `galsim` had one wavelength and no wings; use `roman` in its place")
    if name in PSF_FORMATS and name not in formats:
        raise ConfigError(f"{key}: the format {name} is for another instrument; name one PSF file, or `stars`")
    if name not in formats:
        raise ConfigError(f"{key}: the format {name!r} is not one of {', '.join(formats)}{suggestion(name, formats)}")
    if name == "stars" and not path and isinstance(config, Config):
        path = str(stellar_psf_path(config.out))
    effects = DetectorEffects(config.interpixel_capacitance, config.diffusion_arcsec, config.jitter_arcsec)
    source = formats[name](name, path, oversampling, effects, is_corrected=given == config.psf_source)
    if source.lacks_package:
        install = f'pip install ".[{source.needs}]"'
        raise ConfigError(f"{key}: {name} files need the {source.needs} extra: run {install} in mpimcom's folder")
    return source


def around(centre: tuple[float, float], native_arcsec: float) -> tuple[Projection, Window]:
    """Return the part of the sky to read of a remote file, when only the mosaic's centre is known."""
    return Projection(*centre, native_arcsec), Window.around(0, 0, _SURROUNDINGS)


def _surroundings(first: BlockGeometry) -> tuple[Projection, Window]:
    side = first.pixels.x1 + first.grid.side - first.grid.block_side
    return first.projection, Window.square(side).grown(round(_SURROUNDINGS / first.native_per_pixel))


def read_options(config: InputConfig) -> ReadOptions:
    source = config.source
    folder = Path()
    if isinstance(source, Path):
        folder = source.parent if source.is_file() else source
    return ReadOptions(
        background=config.background,
        rejected_flags=config.rejected_flags,
        flux_scale=config.flux_scale,
        permanent_mask=Path(config.permanent_mask) if config.permanent_mask else None,
        cosmic_ray_rate=config.cosmic_ray_rate,
        conventions=config.conventions,
        unit=config.stated_unit,
        native_arcsec=config.native_arcsec,
        folder=folder,
        region=_surroundings(config.geometry(0)) if isinstance(config, Config) else None,
    )


@lru_cache(maxsize=64)
def recipe_of(config: Config) -> Recipe:
    """Return a config's recipe. A run first lets `planning.choosing` fill in the keys that follow from the inputs."""
    psf = psf_source(config, config.psf_source)
    drawing_psf = psf_source(config, config.drawing_psf_source, "INPSFDRAW") if config.drawing_psf_source else psf
    choices = choices_of(config)
    layers = ExtraLayers(
        names=config.extra_layers,
        psf=drawing_psf,
        optional=config.optional_layers,
        cache_stem=config.layer_cache,
        digest=choices.digest(Part.READING | Part.PSF | Part.LAYERS),
    )
    masks_by_lab_noise = config.cosmic_ray_rate > 0 and "labnoise" in config.extra_layers
    return Recipe(
        grid=config.grid,
        instrument=config.instrument,
        band=config.band,
        psf=psf,
        targets=config.target_psfs,
        kernel=config.kernel,
        sky=config.sky,
        cleaning=config.cleaning,
        thresholds=config.thresholds,
        layers=layers,
        maps=config.maps,
        psf_core=config.psf_core,
        normalises_psf=config.psf_normalised,
        lab_noise_threshold=config.lab_noise_threshold if masks_by_lab_noise else None,
        choices=choices,
    )
