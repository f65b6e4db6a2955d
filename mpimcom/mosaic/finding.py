"""Which files are the blocks of a mosaic. Only blocks that were made with the same settings are put together."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from mpimcom.config.comparison import config_changes, form_differences, settings_digest
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.files import names_in
from mpimcom.logs import get_logger
from mpimcom.mosaic.on_demand import BlocksOnDemand
from mpimcom.products.block import Block
from mpimcom.products.label import read_label
from mpimcom.products.locations import BLOCK_ENDING, Location, Naming, Source, is_address, location_of, stamp_of
from mpimcom.run.life import Ledger, Listing
from mpimcom.spelling import listed

log = get_logger(__name__)

_FITS = r"(?i)[^.].*\.fits?(\.gz)?"
_USUAL_NAME = rf"(.*)_(\d\d+)_(\d\d+){BLOCK_ENDING}"


class _Identity(NamedTuple):
    config: Config
    number: int


class _Identifier:
    """Blocks with the same label have the same settings, so only the first of them is opened."""

    def __init__(self) -> None:
        self._configs: dict[tuple[str, str], Config] = {}

    def __call__(self, path: Path) -> _Identity:
        """A block's place comes from its content, because files get renamed."""
        label, usual_name = read_label(path), re.fullmatch(_USUAL_NAME, path.name)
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
    config: Config
    paths: Mapping[int, Location]
    problems: dict[int, str]
    superseded: frozenset[int]
    ledger: Ledger  # of the settings that the blocks were made with
    example: int | None  # a block that is known to be there
    is_listed: bool = True  # whether they lie in OUT's folder, where a run's other files are
    opened: Mapping[int, Block] = field(default_factory=dict)  # those that are in memory


def _fits_files(folder: Path) -> list[Path]:
    return [folder / name for name in names_in(folder) if re.fullmatch(_FITS, name)]


def holds_blocks(source: Source) -> bool:
    """As against being a config."""
    place = location_of(source)
    return not isinstance(place, Path) or place.is_dir() or re.fullmatch(_FITS, place.name) is not None


def _is_dear(path: Path) -> bool:
    """A gzipped block without a label must be unpacked to tell what it is, so that is left until it is needed."""
    return path.suffix == ".gz" and read_label(path) is None


def _commonest(configs: Sequence[Config]) -> Config:
    by_digest = {settings_digest(config): config for config in configs}
    return by_digest[Counter(map(settings_digest, configs)).most_common(1)[0][0]]


def config_of_blocks(source: Path) -> Config:
    """The config that the blocks of a folder, or one block, were made with."""
    if source.is_dir():
        identify, configs, stems = _Identifier(), [], set()
        for path in _fits_files(source):
            stem = match[1] if (match := re.fullmatch(_USUAL_NAME, path.name)) else path.name
            with suppress(InputError):
                if stem not in stems or not _is_dear(path):
                    configs.append(identify(path).config)
                    stems.add(stem)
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


class _Candidates(NamedTuple):
    found: dict[Path, _Identity]  # the blocks of this mosaic's form, renamed ones too
    problems: dict[int, str]  # why other files with its names are not
    unopened: dict[int, Path]


def _candidates(config: Config, listing: Listing) -> _Candidates:
    stem, identify = Path(config.out), _Identifier()
    differences = cache(partial(form_differences, config))
    found, problems, unopened = candidates = _Candidates({}, {}, {})
    for number, name in listing.finished.items():
        try:
            if found and _is_dear(stem.parent / name):
                unopened[number] = stem.parent / name
                continue
            identity = identify(stem.parent / name)
            if changed := differences(identity.config):
                raise InputError(f"{stem.parent / name}: was made with another {', '.join(changed)}")
            found[stem.parent / name] = identity
        except InputError as error:
            problems[number] = str(error)
    if len({identity.number for identity in found.values()} | unopened.keys()) < config.blocks_per_side**2:
        for path in _fits_files(stem.parent):
            match = re.fullmatch(_USUAL_NAME, path.name)
            with suppress(InputError):
                if not (match and (match[1] == stem.name or (found and _is_dear(path)))):
                    identity = identify(path)
                    if Path(identity.config.out).name == stem.name and not differences(identity.config):
                        found[path] = identity
    return candidates


def _in_unit_of(made_with: Config, config: Config) -> Config:
    """Return the config with its blocks' unit, which it may have left to the run."""
    return config.model_copy(update={"stated_unit": made_with.stated_unit})


def _find_in_folder(config: Config) -> FoundBlocks:
    """If no block has exactly the config's settings, which --set may have changed, the commonest settings count."""
    listing = Listing.take(config)
    found, problems, unopened = _candidates(config, listing)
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
    paths, problems = dict(sorted(paths.items())), {n: problems[n] for n in problems if n not in paths}
    ledger = Ledger(made_with, Listing({n: path.name for n, path in (unopened | paths).items()}, listing.begun))
    statuses = ledger.statuses(sorted(listing.begun & ledger.listing.finished.keys()), examine=False)
    superseded = frozenset(status.number for status in statuses if status.is_being_replaced)
    blocks = BlocksOnDemand(made_with, unopened, paths, problems) if unopened else paths
    return FoundBlocks(_in_unit_of(made_with, config), blocks, problems, superseded, ledger, next(iter(paths), None))


def _find_by_name(block: Block, naming: Naming | None) -> FoundBlocks:
    """There is no folder to list. What commands make of these blocks goes into the current one."""
    config, number = block.config.model_copy(update={"out": Path(block.config.out).name}), block.geometry.number
    problems: dict[int, str] = {}
    paths = BlocksOnDemand(config, naming or {}, {number: block.path}, problems)
    return FoundBlocks(config, paths, problems, frozenset(), Ledger(config, Listing({}, frozenset())), number, False)


def blocks_in_memory(blocks: Sequence[Block]) -> FoundBlocks:
    config = blocks[0].config
    opened = {block.geometry.number: block for block in blocks}
    paths = {number: block.path for number, block in opened.items()}
    ledger = Ledger(config, Listing({}, frozenset()))
    return FoundBlocks(config, paths, {}, frozenset(), ledger, min(opened), is_listed=False, opened=opened)


def _find_under_address(config: Config) -> FoundBlocks:
    naming = Naming.of_stem(config.out)
    for number in range(config.blocks_per_side**2):
        for place in filter(stamp_of, naming.locations(*divmod(number, config.blocks_per_side))):
            if changed := form_differences(config, (block := Block(place)).config):
                raise InputError(f"{place}: was made with another {', '.join(changed)}")
            return _find_by_name(block, naming)
    raise InputError(f"{config.out}: no block found at this address (OUT)")


def find_blocks(source: Config | Source) -> FoundBlocks:
    """`source` is a config, a folder or a block."""
    if isinstance(source, Config):
        return _find_under_address(source) if is_address(source.out) else _find_in_folder(source)
    place, naming = location_of(source), Naming.of_block(source)
    if naming or not isinstance(place, Path):
        return _find_by_name(Block(place), naming)
    if place.is_file() and (block := Block(place)).header.get("PARTIAL"):
        log.warning("%s: is a partial block, whose unfinished stamps are blank", place)
        found = _find_by_name(block, None)
        return replace(found, config=found.config.model_copy(update={"out": str(place.with_suffix(""))}))
    return _find_in_folder(config_of_blocks(place))
