"""The table of what becomes of each file in a folder or an association."""

import os
from collections import Counter
from collections.abc import Collection, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from mpimcom.config.model import Config
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.exposures.inventory import without_path
from mpimcom.exposures.listing import listed_files
from mpimcom.exposures.planes import Plane
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import mosaic_exposures

_MOST_ROWS = 60


class Use(IntEnum):
    """Where two configs disagree about a file, the greater counts."""

    UNKNOWN = 0
    NOT_WANTED = 1
    LOST = 2
    COMPANION = 3
    USED = 4


class Account(NamedTuple):
    """What becomes of one file."""

    use: Use
    text: str


Accounts = dict[Any, Account]  # by path


def _of_exposure(footprints: Footprints, index: int, reaching: Collection[int]) -> Account:
    exposure = footprints.exposures[index]
    if why := footprints.left_out.get(index) or footprints.errors.get(index):
        return Account(Use.LOST, without_path(why, exposure.path))
    if index not in reaching:
        return Account(Use.NOT_WANTED, "lies outside the mosaic, or outside DATES")
    scale = ", with its flux scale from the others' stars" if index in footprints.borrowers else ""
    return Account(Use.USED, f"{exposure.instrument.name}, {exposure.band}{scale}")


def _companions(exposure: Any) -> dict[Any, str]:
    if not isinstance(exposure, FitsExposure):
        return dict.fromkeys(exposure.files()[1:], f"goes with {exposure.name}")
    return {
        path: f"{'an unread map' if plane is Plane.UNUSED else 'the ' + plane.value} of {exposure.name}"
        for plane, path in exposure.sidecars
    }


def merged(*tables: Accounts) -> Accounts:
    accounts: Accounts = {}
    for table in tables:
        for path, account in table.items():
            if path not in accounts or account.use > accounts[path].use:
                accounts[path] = account
    return accounts


def accounts_of(config: Config, footprints: Footprints) -> Accounts:
    """Return what a mosaic does with each file."""
    reaching = set(mosaic_exposures(recipe_of(config), footprints).tolist())
    files = listed_files(config.source, r"[^.].*")
    files = [path for path in files if not (isinstance(path, Path) and os.path.isdir(path))]
    unknown = Account(Use.UNKNOWN, f"is not an exposure in {config.band} of the format {config.exposures[1]}")
    tables = [dict.fromkeys(files, unknown)]
    for path, (text, is_loss) in footprints.other_files.items():
        tables.append({path: Account(Use.LOST if is_loss else Use.NOT_WANTED, text)})
    for index, exposure in enumerate(footprints.exposures):
        account = _of_exposure(footprints, index, reaching)
        tables.append({exposure.path: account})
        use = Use.COMPANION if account.use is Use.USED else Use.NOT_WANTED
        tables.append({path: Account(use, text) for path, text in _companions(exposure.opened()).items()})
    return merged(*tables)


def _word(use: Use) -> str:
    return {Use.USED: "used", Use.COMPANION: "companion"}.get(use, "left out")


def format_accounts(accounts: Mapping[Any, Account], is_whole: bool = False) -> str:
    """Return a row for each file. Of a long table only the files that are left out are shown, unless `is_whole`."""
    names = Counter(path.name for path in accounts)
    rows = sorted((path.name if names[path.name] == 1 else str(path), account) for path, account in accounts.items())
    counts = Counter(_word(account.use) for _, account in rows)
    summary = f"{len(rows)} files: " + ", ".join(f"{counts[word]} {word}" for word in ("used", "companion", "left out"))
    if len(rows) > _MOST_ROWS and not is_whole:
        rows = sorted((row for row in rows if row[1].use is Use.LOST), key=lambda row: row[0])[:_MOST_ROWS]
        summary += "; `mpimcom check --files` lists them all"
    shown = [("".join(each if each.isprintable() else "?" for each in name), account) for name, account in rows]
    width = max((len(name) for name, _ in shown), default=0)
    return "\n".join([*(f"{name:{width}}  {_word(use):9}  {text}" for name, (use, text) in shown), summary])
