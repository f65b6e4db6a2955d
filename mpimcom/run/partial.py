"""A look at a block that is not finished."""

from mpimcom.coadding.phases import COADD
from mpimcom.coadding.workloads import add_up
from mpimcom.config.comparison import config_changes
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.parallel.checkpoint import Checkpoint
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.paths import Outputs
from mpimcom.products.record import reaching
from mpimcom.products.writer import block_hdus, write_fits
from mpimcom.run.notes import manifest_config, read_manifest
from mpimcom.run.restart import refuse_changes


def write_partial(config: Config, number: int) -> str | None:
    """Write what a block's checkpoint holds, and say so. This only reads the checkpoint, so a job may be running."""
    outputs, geometry = Outputs(config), config.geometry(number)
    folder = outputs.block_state(number)
    if not (manifest := read_manifest(folder)):
        return None
    refuse_changes(folder, config_changes(manifest_config(manifest, folder), config))
    exposures = reaching(manifest.inputs)
    coadd = add_up(recipe_of(config), geometry, len(exposures), Checkpoint(folder).results(COADD))
    after = read_manifest(folder)
    if after is None or (after.config, after.inputs) != (manifest.config, manifest.inputs):
        raise InputError(f"{folder}: another job finished the block, or began it again, while it was being read")
    write_fits(outputs.partial(number), block_hdus(config, geometry, coadd, exposures, partial=True))
    return f"{outputs.partial(number)}: {len(coadd.stamp_rows)} of {geometry.wanted.sum()} stamps"
