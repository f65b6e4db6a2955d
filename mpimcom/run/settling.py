"""The settings that a user left open: from the work that a mosaic has already, or else from its inputs."""

from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import islice

from mpimcom.config.keys import Settings, Trait, keys_with
from mpimcom.config.model import FIELD_NAMES, Config
from mpimcom.config.validation import is_stated, stored_config
from mpimcom.errors import InputError
from mpimcom.exposures.footprints import Footprints
from mpimcom.logs import get_logger
from mpimcom.planning.choosing import with_choices
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.records import read_record
from mpimcom.run import notes
from mpimcom.run.life import Listing

log = get_logger(__name__)

_MOST_LOOKS = 50


def _stored_settings(config: Config, listing: Listing, discarded: Container[int]) -> Iterator[Settings | None]:
    """Unfinished blocks come first, since finished ones may be waiting for their replacements."""
    outputs = Outputs(config)
    for number in (number for number in sorted(listing.begun) if number not in discarded):
        with suppress(InputError):
            folder = outputs.block_state(number)
            record = read_record(folder / notes.REDO, notes.Redo) or notes.read_manifest(folder)
            if record:
                yield record.config
    for number in (number for number in listing.finished if number not in discarded):
        try:
            block = Block(outputs.state.parent / listing.finished[number])
        except InputError:
            yield None
        else:
            yield block.settings if "MPIMFMT" in block.header else None


def _kept_keys(config: Config, earlier: Config, stored: Settings) -> list[str]:
    """Return the keys in which a config that does not state them follows the mosaic that it goes on with."""
    keys = [*keys_with(Trait.CHOSEN), "FLUXUNIT"]
    if config.kernel.is_tiled and earlier.kernel.is_tiled:
        keys.append("KAPPAC")
    keys += [name for name in keys_with(Trait.BY_FORMAT) if name not in stored]  # its blocks are older than the key
    if "CLEAN" not in stored:  # and so have none of the maps that came with the cleaning
        keys.append("OUTMAPS")
    return [name for name in keys if not is_stated(config, name)]


def as_begun(config: Config, listing: Listing, discarded: Container[int] = ()) -> Config | None:
    """Return the config with its open keys as the mosaic was begun, or None if it has not been."""
    stored = next(filter(None, islice(_stored_settings(config, listing, discarded), _MOST_LOOKS)), None)
    if stored is None:
        return None
    try:
        earlier = stored_config(stored, config.out)
    except InputError:
        return None
    fields = (FIELD_NAMES[name] for name in _kept_keys(config, earlier, stored))
    begun = config.model_copy(update={field: getattr(earlier, field) for field in fields})
    if begun.cleaning != config.cleaning:
        log.warning("%s was begun by an earlier release, and goes on without CLEAN; --overwrite cleans it", config.out)
    return begun


def settle(config: Config, footprints: Footprints, discarded: Container[int] = ()) -> Config:
    """Return the config with every key set. `discarded` are the blocks that are about to be started again."""
    config = as_begun(config, Listing.take(config), discarded) or config
    return with_choices(config, recipe_of(config), footprints)
