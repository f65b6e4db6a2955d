"""A team's scratch folder. Where it is local to each host, the ranks of one host still share theirs."""

import os
import re
import secrets
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from mpimcom.errors import MpimcomError, writing
from mpimcom.files import names_in
from mpimcom.logs import get_logger
from mpimcom.parallel.lease import STALE_SECONDS, Lease, live_holder
from mpimcom.parallel.team import Team

log = get_logger(__name__)

_MARK = "mpimcom-store-"


def scratch_place(stem: str) -> tuple[Path, str]:
    """Return the folder and the prefix of names for TEMPFILE, which may be empty, a folder or a stem."""
    if not stem or stem.endswith("/") or os.path.isdir(stem):
        return Path(stem or tempfile.gettempdir()), ""
    return Path(stem).parent, Path(stem).name + "."


def clear_abandoned(stem: str) -> None:
    """Remove the scratch folders whose owners have died."""
    with suppress(OSError):
        for folder in scratch_place(stem)[0].glob(f"*{_MARK}" + "[0-9a-f]" * 12):
            with suppress(OSError, MpimcomError):
                was_claimed = "claim" in names_in(folder)
                is_being_made = not was_claimed and time.time() - folder.stat().st_mtime < STALE_SECONDS
                if not is_being_made and not live_holder(folder):
                    shutil.rmtree(folder, ignore_errors=True)


class Scratch:
    """Making and closing one are collective. `sharers` are the ranks that see this rank's folder, if it has one."""

    def __init__(self, team: Team, stem: str) -> None:
        self.team, self.sharers = team, frozenset[int]()
        self._lease: Lease | None = None
        self.folder, self.free_bytes = Path(), 0
        if team.size == 1:
            return
        token, leads_host = team.broadcast(secrets.token_hex(6)), team.leads_host
        try:
            with writing(stem or "$TMPDIR"):
                parent, prefix = scratch_place(stem)
                self.folder = parent.absolute() / f"{prefix}{_MARK}{token}"
            self._lease = Lease.claim(self.folder) if leads_host else None
        except MpimcomError as error:
            log.warning("%s; without a scratch store, each rank computes what it needs", error)
        team.barrier()
        with suppress(OSError):
            if self.folder.name:
                self.rank_file(team.rank).touch()
        team.barrier()
        with suppress(OSError, MpimcomError):
            self.free_bytes = shutil.disk_usage(self.folder).free
            found = (re.fullmatch(r"rank(\d+)", name) for name in names_in(self.folder) if self.folder.name)
            self.sharers = frozenset(int(match[1]) for match in found if match)

    def rank_file(self, rank: int) -> Path:
        return self.folder / f"rank{rank}"

    @property
    def is_keeper(self) -> bool:
        """One rank for each folder."""
        return self._lease is not None

    def close(self) -> None:
        self.team.barrier()
        if self._lease:
            self._lease.release()
            shutil.rmtree(self.folder, ignore_errors=True)
