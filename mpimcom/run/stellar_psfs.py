"""Seeing to it that a mosaic has the PSFs from its own stars, in its file of them."""

import hashlib
from contextlib import suppress
from dataclasses import replace

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.footprints import Footprint, Footprints
from mpimcom.files import file_stamp, write_bytes
from mpimcom.model.mosaic.stellar_psf import StarSearch, content_of, measured_psfs
from mpimcom.parallel.team import Team
from mpimcom.planning.recipes import measures_psf, recipe_of
from mpimcom.planning.survey import mosaic_exposures
from mpimcom.products.paths import state_folder, stellar_psf_path
from mpimcom.products.protection import is_foreign_image
from mpimcom.products.stellar_psfs import PsfFile, detector_key, packed_psfs, read_psfs


def star_search(config: Config) -> StarSearch:
    return StarSearch(config.centre, recipe_of(config).weighs_exposures, state_folder(config.out))


def _files_digest(footprint: Footprint) -> str:
    return hashlib.sha256(repr([file_stamp(path) for path in footprint.opened().files()]).encode()).hexdigest()[:16]


def _needs_psf(search: StarSearch, kept: PsfFile, footprint: Footprint) -> bool:
    """An exposure keeps its PSF for as long as its pixels stay, even if its file is touched or moved."""
    if own := kept.by_exposure.get(footprint.key):
        return own.files != _files_digest(footprint) and content_of(search, footprint) not in ("", own.content)
    with suppress(InputError), footprint.opened() as exposure:
        return detector_key(exposure) not in kept.by_detector
    return False


def ensure_stellar_psfs(config: Config, footprints: Footprints, world: Team, afresh: bool) -> None:
    """Collective. An exposure's PSF is kept once it is measured, since blocks rest on it, unless `afresh`."""
    recipe = recipe_of(config)
    if not (measures_psf(config) and recipe.reads_psf):
        return
    path = stellar_psf_path(config.out)
    search = star_search(config)

    def require_own_file() -> bool:
        if (exists := bool(file_stamp(path))) and is_foreign_image(path):
            raise ConfigError(f"{path} is not mpimcom's, and the measured PSFs would replace it; change OUT")
        return exists

    def save() -> None:
        content = packed_psfs(kept.by_exposure | fresh, kept.by_detector)
        if not file_stamp(path) or path.read_bytes() != content:  # a new time would make every block look at it again
            write_bytes(path, content)

    is_kept = world.by_leader(require_own_file) and not afresh
    kept = world.together(lambda: read_psfs(path)) if is_kept else PsfFile({}, {})
    indices = world.by_leader(lambda: mosaic_exposures(recipe, footprints))
    are_needed = world.map(lambda index: _needs_psf(search, kept, footprints[index]), indices.tolist())
    if needed := [footprints[index] for index in indices[are_needed]]:
        without = {key for key, psf in kept.by_exposure.items() if not psf.fitted}  # new exposures may give them one
        needed += [footprints[index] for index in indices if footprints[index].key in without]
        psfs = measured_psfs(search, footprints, indices, world)  # the others lend their stars
        fresh = {each.key: replace(psfs[each.key], files=_files_digest(each)) for each in needed if each.key in psfs}
        world.by_leader(save)
