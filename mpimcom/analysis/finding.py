"""Which files are the blocks of a mosaic. Only blocks that were made with the same settings are put together."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from mpimcom.config.comparison import config_changes, form_differences, listed, settings_digest
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.files import names_in
from mpimcom.products.block import Block
from mpimcom.products.label import read_label
from mpimcom.run.life import Ledger, Listing

_FITS = r"(?i)[^.].*\.fits?(\.gz)?"


class _Identity(NamedTuple):
    config: Config
    number: int


class _Identifier:
    """Blocks with the same label have the same settings, so only the first of them is opened."""

    def __init__(self) -> None:
        self._configs: dict[tuple[str, str], Config] = {}

    def __call__(self, path: Path) -> _Identity:
        """A block's place comes from its content, because files get renamed."""
        label, usual_name = read_label(path), re.fullmatch(r"(.*)_\d\d+_\d\d+\.fits", path.name)
        key = (label.settings, usual_name[1]) if label and usual_name else None
        if label and key in self._configs:
            return _Identity(self._configs[key], label.number)
        block = Block(path)
        block.verify(checksums=False)
        if block.header.get("PARTIAL"):
            raise InputError(f"{path}: is only a partial block")
        if key:
            self._configs[key] = block.config
        return _Identity(block.config, block.geometry.number)


@dataclass(frozen=True)
class FoundBlocks:
    paths: dict[int, Path]
    problems: dict[int, str]
    superseded: frozenset[int]
    ledger: Ledger  # of the settings that the blocks were made with


def _fits_files(folder: Path) -> list[Path]:
    return [folder / name for name in names_in(folder) if re.fullmatch(_FITS, name)]


def holds_blocks(source: Path) -> bool:
    """As against being a config."""
    return source.is_dir() or re.fullmatch(_FITS, source.name) is not None


def _commonest(configs: Sequence[Config]) -> Config:
    by_digest = {settings_digest(config): config for config in configs}
    return by_digest[Counter(map(settings_digest, configs)).most_common(1)[0][0]]


def config_of_blocks(source: Path) -> Config:
    """The config that the blocks of a folder, or one block, were made with."""
    if source.is_dir():
        identify, configs = _Identifier(), []
        for path in _fits_files(source):
            with suppress(InputError):
                configs.append(identify(path).config)
        if not configs:
            raise InputError(f"{source}: holds no IMCOM block")
        config, folder = _commonest(configs), source
        if any(
            form_differences(config, other) or Path(other.out).name != Path(config.out).name for other in set(configs)
        ):
            raise InputError(f"{source}: holds blocks of several runs; name a config, or one block, instead")
    else:
        config, folder = Block(source).config, source.parent
    return config.model_copy(update={"out": str(folder / Path(config.out).name)})


def _candidates(config: Config, listing: Listing) -> tuple[dict[Path, _Identity], dict[int, str]]:
    """Return the blocks of this mosaic's form, renamed ones too, and why other files with its names are not."""
    stem, identify = Path(config.out), _Identifier()
    differences = cache(partial(form_differences, config))
    found, problems = {}, {}
    for number, name in listing.finished.items():
        try:
            identity = identify(stem.parent / name)
            if changed := differences(identity.config):
                raise InputError(f"{stem.parent / name}: was made with another {', '.join(changed)}")
            found[stem.parent / name] = identity
        except InputError as error:
            problems[number] = str(error)
    if len({identity.number for identity in found.values()}) < config.blocks_per_side**2:
        named = set(listing.finished.values())
        for path in (path for path in _fits_files(stem.parent) if path.name not in named):
            with suppress(InputError):
                identity = identify(path)
                if Path(identity.config.out).name == stem.name and not differences(identity.config):
                    found[path] = identity
    return found, problems


def find_blocks(config: Config) -> FoundBlocks:
    """If no block has exactly the config's settings, which --set may have changed, the commonest settings count."""
    listing = Listing.take(config)
    found, problems = _candidates(config, listing)
    made_with = config
    if found and all(settings_digest(each.config) != settings_digest(config) for each in found.values()):
        made_with = _commonest([each.config for each in found.values()]).model_copy(update={"out": config.out})
    paths: dict[int, Path] = {}
    changes_from = cache(lambda other: config_changes(other, made_with))
    for path, identity in found.items():
        if changes := changes_from(identity.config):
            problems.setdefault(identity.number, f"{path}: was made with other settings: {listed(changes)}")
        else:
            paths.setdefault(identity.number, path)
    ledger = Ledger(made_with, Listing({number: path.name for number, path in paths.items()}, listing.begun))
    statuses = ledger.statuses(sorted(listing.begun & paths.keys()), examine=False)
    superseded = frozenset(status.number for status in statuses if status.is_being_replaced)
    return FoundBlocks(
        dict(sorted(paths.items())), {n: problems[n] for n in problems if n not in paths}, superseded, ledger
    )
