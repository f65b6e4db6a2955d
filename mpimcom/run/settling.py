"""The settings that a user left open: from the work that a mosaic has already, or else from its inputs."""

import json
import logging
from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import islice

from mpimcom.config.model import Config, Settings
from mpimcom.config.validation import stored_config, with_settings
from mpimcom.errors import InputError
from mpimcom.index.footprints import Footprints
from mpimcom.planning.speed import settings_for_speed
from mpimcom.planning.wings import settings_for_wings, uses_sky_model
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.records import read_record
from mpimcom.run import notes
from mpimcom.run.life import Listing

log = logging.getLogger(__name__)

_FROM_INPUTS = {"NPIXPSF", "SKYMARGIN", "SKYTILE", "SKYRTOL"}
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


def as_begun(config: Config, listing: Listing, discarded: Container[int] = ()) -> Config | None:
    """The config with its open keys as the mosaic was begun, or None if it has not been."""
    stored = next(filter(None, islice(_stored_settings(config, listing, discarded), _MOST_LOOKS)), None)
    if stored is None:
        return None
    is_first_release = "CLEAN" not in stored
    with suppress(InputError):
        earlier = stored_config(stored, config.out)
        keys = config.open_keys if is_first_release else config.open_keys & _FROM_INPUTS
        was, now = earlier.to_dict(), config.to_dict()
        kept = {name: was[name] for name in sorted(keys) if was[name] != now[name]}
        if is_first_release and (
            news := [name for name in kept if name != "PSFIPC" or config.psf_source[1] == "galsim"]
        ):
            listed = ", ".join(f"{name} {json.dumps(kept[name])}" for name in news)
            log.warning("%s was begun by an earlier release, and goes on with its settings: %s", config.out, listed)
        return with_settings(config, kept)
    return None


def settle(config: Config, footprints: Footprints, discarded: Container[int] = ()) -> Config:
    """`discarded` are the blocks that are about to be started again."""
    if begun := as_begun(config, Listing.take(config), discarded):
        return begun
    if not (uses_sky_model(config) and config.open_keys & _FROM_INPUTS):
        return config
    found, now = settings_for_wings(config, footprints), config.to_dict()
    if wider := {name: value for name, value in found.items() if value != now[name]}:
        log.info("for the PSFs' wings: %s", ", ".join(f"{name} {value:g}" for name, value in wider.items()))
    return with_settings(config, wider | settings_for_speed(config, footprints, wider))
