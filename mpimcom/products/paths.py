"""The names of a run's files."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpimcom.config.model import Config
from mpimcom.errors import writing
from mpimcom.files import names_in
from mpimcom.products.locations import BLOCK_ENDING

COMPRESSED_ENDING = ".cpr.fits.gz"


def stellar_psf_path(out: str) -> Path:
    return Path(out + "_psf.fits")


def state_folder(out: str) -> Path:
    return Path(out + ".state")


def exposure_index_path(out: str) -> Path:
    return state_folder(out) / "exposures.json"


@dataclass(frozen=True)
class Outputs:
    config: Config

    def named(self, ending: str) -> Path:
        return Path(self.config.out + ending)

    def block(self, number: int, ending: str = ".fits") -> Path:
        return self.named(f"_{self.config.geometry(number).name}{ending}")

    def diagnostics(self, number: int) -> Path:
        return self.block(number, ".h5")

    def compressed(self, number: int) -> Path:
        return self.block(number, COMPRESSED_ENDING)

    def partial(self, number: int) -> Path:
        return self.block(number, "_partial.fits")

    @cached_property
    def state(self) -> Path:
        return state_folder(self.config.out)

    @property
    def exposure_index(self) -> Path:
        return exposure_index_path(self.config.out)

    @property
    def checksums(self) -> Path:
        return self.state / "checksums"

    @property
    def calibration(self) -> Path:
        return self.named("_calibration.h5")

    @property
    def calibration_state(self) -> Path:
        """The folder of the lease and the finished steps of a calibration that is being made."""
        return self.state / "calibration"

    def block_state(self, number: int) -> Path:
        """The folder of an unfinished block's lease, checkpoint and failure note."""
        return self.state / self.config.geometry(number).name

    def _numbered(self, folder: Path, prefix: str, ending: str) -> dict[int, Path]:
        side, found = self.config.blocks_per_side, {}
        pattern = re.compile(rf"{re.escape(prefix)}(\d\d+)_(\d\d+){ending}")
        for name in sorted(names_in(folder), key=lambda name: (".cpr." in name, name), reverse=True):  # the last wins
            match = pattern.fullmatch(name)
            if match and max(int(match[1]), int(match[2])) < side:
                found[int(match[1]) * side + int(match[2])] = folder / name
        return dict(sorted(found.items()))

    def finished(self) -> dict[int, Path]:
        """The block files that exist, under their present name, else an older one, else compressed."""
        stem = Path(self.config.out)
        return self._numbered(stem.parent, stem.name + "_", BLOCK_ENDING)

    def begun(self) -> dict[int, Path]:
        return self._numbered(self.state, "", "")

    def prepare(self) -> None:
        """Make the folders, and prove that they can be written."""
        for folder in (self.state.parent, self.state):
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                probe = folder / f".probe-{os.urandom(6).hex()}"
                probe.touch()
                probe.unlink()
