"""Finding a mosaic's exposures and placing them. Positions come from their own WCS, and are kept between runs."""

import base64
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Rows
from mpimcom.config.inputs import InputConfig
from mpimcom.dates import SLACK, iso_date
from mpimcom.errors import ConfigError, InputError, StorageError, UnusableExposure
from mpimcom.exposures.exposure import Exposure, ReadOptions
from mpimcom.exposures.footprints import BOW_SHARE, Footprints, measure_corners, side_arcsec
from mpimcom.exposures.instrument import FocalPlane
from mpimcom.exposures.inventory import Reason, losses
from mpimcom.files import file_stamp, write_bytes
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from mpimcom.logs import get_logger
from mpimcom.planning.duplicates import duplicates
from mpimcom.planning.flux_scales import flux_scales
from mpimcom.records import decode_record, encode_record, read_if_there
from mpimcom.retry import retrying

log = get_logger(__name__)

INDEX_FORMAT = 3
_NOMINAL_ERROR_ARCSEC = 60.0  # how far a detector may be from where the flat focal plane puts it
_FIELD_SLACK = 1.1  # times the focal plane's radius, within which a detector must lie of its pointing
_ENTRY = np.dtype(
    [
        ("stamp", "<i8", 2),
        ("corners", "<f8", (4, 3)),
        ("mjd", "<f8"),
        ("unit", "S40"),
        ("counted_seconds", "<f8"),  # NaN unless its fluxes grow with the exposure time
        ("flux_per_rate", "<f8"),
    ]
)
_NO_STAMP = [-1, -1]


class Circle(NamedTuple):
    """A part of the sky."""

    centre: tuple[float, float]
    radius_deg: float


@dataclass(frozen=True)
class _IndexFile:
    format: int
    names: list[str]
    entries: str  # an array of _ENTRY, in base 64


@dataclass(frozen=True)
class Measured:
    """What a look at some files gave, for those that are new or have changed."""

    indices: Integers
    entries: Rows
    errors: dict[int, str]
    left_out: dict[int, str]


def _read_index(path: Path | None) -> tuple[list[str], Rows]:
    """An index that is damaged, unreadable or from another release is empty, and so is made again."""
    with suppress(InputError, ValueError, OverflowError):
        saved = decode_record(read_if_there(path), _IndexFile, path, INDEX_FORMAT) if path else None
        if saved and saved.format == INDEX_FORMAT:
            return saved.names, np.frombuffer(base64.b64decode(saved.entries), _ENTRY).reshape(len(saved.names))
    return [], np.zeros(0, _ENTRY)


def _in_table(
    config: InputConfig, focal_plane: FocalPlane, exposures: Sequence[Exposure], near: Circle | None
) -> tuple[list[Exposure], Float64]:
    """Return the exposures that OBSFILE lists and puts near the mosaic, and their pointings."""
    path = Path(config.pointing_table)
    table = focal_plane.read_pointings(path)
    numbered = config.exposure_format.numbered_by(table, exposures, path)
    numbered = sorted(numbered, key=lambda exposure: (exposure.obsid, exposure.sca))
    rows = {row for row, band in enumerate(table.bands) if band == config.band}
    listed = [exposure for exposure in numbered if exposure.obsid in rows]
    if not numbered:
        raise InputError(f"{path}: names none of the exposures in {config.source} (INDATA, OBSFILE)")
    if len(listed) < len(numbered):  # the table may be a selection, or may have lost a row
        first = next(exposure for exposure in numbered if exposure.obsid not in rows)
        problem = f"{path}: has no {config.band} pointing in row {first.obsid}, counted from 0, for {first.path}"
        if not listed:
            raise InputError(problem)
        log.warning("%s; %d such file(s) are left out", problem, len(numbered) - len(listed))
    pointings = np.stack([table.ra, table.dec, table.pa], axis=1)[[exposure.obsid for exposure in listed]]
    if near is None:
        return listed, pointings
    distances = separation_deg(unit_vectors(pointings[:, 0], pointings[:, 1]), unit_vectors(*near.centre))
    chosen = np.flatnonzero(distances < near.radius_deg + _FIELD_SLACK * focal_plane.radius_deg)
    return [listed[index] for index in chosen], pointings[chosen]


def candidates(
    config: InputConfig, options: ReadOptions, near: Circle | None = None, exposures: Sequence[Exposure] | None = None
) -> Footprints:
    """List, without their corners, the exposures that may lie in a circle: INDATA's, unless they are given."""
    other_files: dict[Any, Reason] = {}
    if exposures is None:
        inventory = retrying(lambda: config.exposure_format.inventory(config.source, config.band, options.conventions))
        exposures, other_files = inventory.exposures, inventory.left_out
    if not exposures:
        kind = f"{config.exposures[1]} exposure in the band {config.band}"
        why = losses(other_files) or [f"{path.name} {reason.text}" for path, reason in other_files.items()]
        raise InputError("; ".join([f"{config.source}: holds no {kind} (INDATA, FILTER)", *why[:1]]))
    if config.pointing_table and (focal_plane := config.instrument.focal_plane):
        found, pointings = retrying(partial(_in_table, config, focal_plane, exposures, near))
        unlisted = {each.path for each in exposures} - {each.path for each in found}
        other_files = dict.fromkeys(unlisted, Reason("has no row in OBSFILE near the mosaic", is_loss=False))
    else:
        found = sorted(exposures, key=lambda exposure: (exposure.obsid, exposure.sca))
        pointings = np.full((len(found), 3), np.nan)
    corners = np.full((len(found), 4, 3), np.nan)
    return Footprints(found, options, pointings, corners, np.zeros(len(found)), other_files=other_files)


class Index:
    """Fills in some candidates. Pass a `look` at all of them to `complete`; the caller may spread it over ranks."""

    def __init__(self, found: Footprints, dates: tuple[float, float] | None, path: Path | None, may_save: bool) -> None:
        self._found = found
        self._dates = dates
        self._path = path if may_save else None
        # An entry holds for one way of reading, and for the size of pixel against which the WCS was checked.
        options = found.options
        way = zlib.crc32(repr((options.native_arcsec, options.unit, options.flux_scale, options.conventions)).encode())
        self._names = [f"{each.name}[{each.sca}] {way:x}" for each in found.exposures]
        self._entries = np.zeros(len(found), _ENTRY)
        self._entries["stamp"] = _NO_STAMP
        self._entries["corners"] = np.nan
        names, entries = _read_index(path)
        rows = {name: row for row, name in enumerate(names)}
        known = np.array([rows.get(name, -1) for name in self._names], int)
        self._entries[known >= 0] = entries[known[known >= 0]]

    def __len__(self) -> int:
        return len(self._found)

    def _measure(self, index: int) -> tuple[Any, ...]:
        """Return an entry, without its stamp."""
        with self._found.exposures[index].opened(self._found.options) as exposure:
            corners = measure_corners(exposure)
            timing = exposure.timing()
            counted_seconds = timing.seconds if timing.is_counts else np.nan
            return corners, timing.start_mjd, exposure.unit.encode(), counted_seconds, exposure.flux_per_rate()

    def look(self, indices: Sequence[int], even_if_known: bool = False) -> Measured:
        entries = np.zeros(len(indices), _ENTRY)
        is_measured = np.zeros(len(indices), bool)
        errors = {}
        left_out = {}
        for row, index in enumerate(indices):
            try:
                files = self._found.exposures[index].files()
                stamp = file_stamp(files[0]) if files else []
                if even_if_known or stamp != self._entries["stamp"][index].tolist():
                    entries[row] = stamp or _NO_STAMP, *retrying(partial(self._measure, index))
                    is_measured[row] = True
            except UnusableExposure as error:
                left_out[index] = str(error)
            except InputError as error:
                errors[index] = str(error)
        return Measured(np.array(indices, int)[is_measured], entries[is_measured], errors, left_out)

    def _save(self, path: Path, indices: Integers, added: Rows) -> None:
        """Entries for exposures outside this mosaic are kept."""
        names, entries = _read_index(path)
        fresh = [self._names[index] for index in indices]
        replaced = set(fresh)
        kept = [row for row, name in enumerate(names) if name not in replaced]
        packed = base64.b64encode(np.concatenate([entries[kept], added]).tobytes()).decode()
        with suppress(StorageError):  # the next run measures them again
            saved = _IndexFile(INDEX_FORMAT, [names[row] for row in kept] + fresh, packed)
            write_bytes(path, encode_record(saved), durable=False)

    def _hold_to_pointings(self) -> None:
        """An exposure that is far from its pointing, or has no known corners, is put where the pointing says."""
        found = self._found
        boresights = unit_vectors(found.pointings[:, 0], found.pointings[:, 1])
        away_deg = separation_deg(found.corners[:, 0], boresights)
        for index in np.flatnonzero(np.isfinite(found.pointings[:, 0])).tolist():
            exposure = found.exposures[index]
            focal_plane = exposure.instrument.focal_plane
            assert focal_plane
            if index in found.left_out or away_deg[index] <= _FIELD_SLACK * focal_plane.radius_deg:
                continue
            where = f"{away_deg[index]:.2f}° from its pointing, row {exposure.obsid} of OBSFILE"
            found.errors.setdefault(index, f"{exposure.path}: its WCS lies {where}")
            found.corners[index] = focal_plane.corners(exposure.sca, *found.pointings[index])
            found.slack_arcsec[index] = _NOMINAL_ERROR_ARCSEC

    def complete(self, looks: Sequence[Measured]) -> Footprints:
        """A file that has become unreadable stays where the index last saw it, or else where its pointing puts it."""
        found = self._found
        indices = np.concatenate([look.indices for look in looks])
        entries = np.concatenate([look.entries for look in looks])
        self._entries[indices] = entries
        if self._path and len(indices):
            self._save(self._path, indices, entries)
        found.corners[:] = self._entries["corners"]
        found.slack_arcsec[:] = BOW_SHARE * np.nan_to_num(side_arcsec(found.corners))
        found.left_out = {index: why for look in looks for index, why in look.left_out.items()}
        found.errors = {index: why for look in looks for index, why in look.errors.items()}
        self._hold_to_pointings()
        found.left_out |= duplicates(found, self._entries["mjd"])
        found.corners[list(found.left_out)] = np.nan
        self._choose_unit()
        if self._dates:
            self._keep_dates(*self._dates)
        return found

    def _choose_unit(self) -> None:
        found = self._found
        is_placed = np.isfinite(found.corners[:, 0, 0])
        found.unit, found.stated_scales, found.borrowers = flux_scales(self._entries, is_placed, found.options.unit)
        if found.borrowers and len(found.borrowers) == np.count_nonzero(is_placed):
            first = min(found.borrowers)
            own = f"{found.exposures[first].path}: is in {self._entries['unit'][first].decode()}"
            raise InputError(f"{own}, and no exposure is in {found.unit}; leave FLUXUNIT out, or set INUNIT")
        if found.options.conventions.names_zero_point and found.unit not in ("nJy", "nVega", found.options.unit):
            raise ConfigError("ZEROPOINT, RATEZEROPOINT: no exposure has a zero point of 5 to 50 magnitudes there")

    def _keep_dates(self, first: float, last: float) -> None:
        """The other exposures lose their corners, and so reach no block."""
        found = self._found
        mjds = self._entries["mjd"]
        is_dated = mjds > 0
        is_placed = np.isfinite(found.corners[:, 0, 0])
        for index in np.flatnonzero(is_placed & ~is_dated).tolist():
            if index not in found.errors:
                found.left_out[index] = f"{found.exposures[index].path}: states no date to hold against DATES"
        found.corners[list(found.left_out)] = np.nan
        found.corners[is_dated & ((mjds < first - SLACK) | (mjds > last + SLACK))] = np.nan
        if is_placed.any() and not np.isfinite(found.corners).any():
            span = "none states its date"
            if is_dated.any():
                span = f"they run from {iso_date(mjds[is_dated].min())[:16]} to {iso_date(mjds[is_dated].max())[:16]}"
            raise ConfigError(f"DATES: no exposure began between those dates; {span}")
