"""Seeing to it that a mosaic has the PSFs from its own stars, in its file of them."""

from mpimcom.calibration.stellar_psf import StarSearch, measured_psfs
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.exposures.footprints import Footprints
from mpimcom.files import file_stamp, write_bytes
from mpimcom.parallel.team import Team
from mpimcom.planning.recipes import measures_psf, recipe_of
from mpimcom.planning.survey import mosaic_exposures
from mpimcom.products.paths import stellar_psf_path
from mpimcom.products.protection import is_foreign_image
from mpimcom.products.stellar_psfs import packed_psfs, read_psfs
from mpimcom.psf.from_stars import MeasuredPsf


def star_search(config: Config) -> StarSearch:
    recipe = recipe_of(config)
    return StarSearch(config.centre, recipe.psf.oversampling, rejects_blank=recipe.weighs_exposures)


def ensure_stellar_psfs(config: Config, footprints: Footprints, world: Team, afresh: bool) -> None:
    """Collective. A detector's PSF is kept once it is measured, since blocks rest on it, unless `afresh`."""
    recipe = recipe_of(config)
    if not (measures_psf(config) and recipe.reads_psf):
        return
    path = stellar_psf_path(config.out)
    search = star_search(config)

    def earlier_psfs() -> dict[str, MeasuredPsf]:
        if not file_stamp(path):
            return {}
        if is_foreign_image(path):
            raise ConfigError(f"{path} is not mpimcom's, and the measured PSFs would replace it; change OUT")
        return {} if afresh else read_psfs(path, search.oversampling)

    def save() -> None:
        content = packed_psfs(psfs, search.oversampling)
        if not file_stamp(path) or path.read_bytes() != content:  # a new time would make every block look at it again
            write_bytes(path, content)

    kept = world.by_leader(earlier_psfs)
    indices = world.by_leader(lambda: mosaic_exposures(recipe, footprints))
    psfs = kept | measured_psfs(search, footprints, indices, world, list(kept))
    if len(psfs) > len(kept):
        world.by_leader(save)
