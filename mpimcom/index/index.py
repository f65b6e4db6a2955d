"""Finding a mosaic's exposures and placing them. Places come from their own WCS, and are kept between runs."""

import base64
import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64, Integers, Rows
from mpimcom.config.dates import SLACK, iso_date
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, StorageError, UnusableExposure
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.pointings import read_pointings
from mpimcom.files import file_stamp, write_bytes
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from mpimcom.index.duplicates import duplicates
from mpimcom.index.footprints import BOW_SHARE, Footprints, measure_corners, side_arcsec
from mpimcom.instruments.formats import FocalPlane, exposure_class
from mpimcom.records import decode_record, encode_record, read_if_there
from mpimcom.retry import retrying

log = logging.getLogger(__name__)

INDEX_FORMAT = 2
_NOMINAL_ERROR_ARCSEC = 60.0  # how far a detector may be from where the flat focal plane puts it
_ENTRY = np.dtype([("stamp", "<i8", 2), ("corners", "<f8", (4, 3)), ("counted_seconds", "<f8"), ("mjd", "<f8")])
_SAME_TIME = 1e-4  # exposure times that differ by less than this share are equal


@dataclass(frozen=True)
class _IndexFile:
    format: int
    names: list[str]
    entries: str  # an array of _ENTRY, in base 64


@dataclass(frozen=True)
class _FirstEntry:
    stamp: tuple[int, int]
    corners: list[tuple[float, float, float]]


@dataclass(frozen=True)
class _FirstIndexFile:
    format: int
    files: dict[str, _FirstEntry]


@dataclass(frozen=True)
class Findings:
    """What a look at some files gave, for those that are new or have changed."""

    places: Integers
    entries: Rows
    errors: dict[int, str]
    left_out: dict[int, str]


def _read_index(path: Path | None) -> tuple[list[str], Rows]:
    """An index that is damaged, unreadable or from a newer release is empty, and so is made again."""
    with suppress(InputError, ValueError, OverflowError):
        if path and (raw := read_if_there(path)):
            if saved := decode_record(raw, _IndexFile, path, INDEX_FORMAT):
                return saved.names, np.frombuffer(base64.b64decode(saved.entries), _ENTRY).reshape(len(saved.names))
            if first := decode_record(raw, _FirstIndexFile, path):
                entries = np.array([([-1, -1], entry.corners, 0, 0) for entry in first.files.values()], _ENTRY)
                # It lacks the exposure times, so it only places the files that can no longer be read.
                # It has no checksum, but a changed digit leaves a vector that is not of unit length.
                lengths = np.linalg.norm(entries["corners"], axis=-1)
                if (np.abs(lengths - 1) < 1e-12).all() and (side_arcsec(entries["corners"]) < 600).all():
                    return list(first.files), entries
    return [], np.zeros(0, _ENTRY)


def _rows_in_table(config: Config, obsids: Integers, paths: list[str], radius_deg: float) -> tuple[Integers, Float64]:
    """Return the places of the exposures that OBSFILE lists and puts near the mosaic, and their pointings."""
    table = read_pointings(Path(config.pointing_table))
    is_listed = np.isin(obsids, np.flatnonzero(table.filter == config.filter))
    if not is_listed.all():  # the table may be a selection, or may have lost a row
        first = int(np.argmin(is_listed))
        problem = (
            f"{config.pointing_table}: has no {config.filter_name} pointing in row {obsids[first]}, counted from 0, "
            f"for {paths[first]}"
        )
        if not is_listed.any():
            raise InputError(problem)
        log.warning("%s; %d such file(s) are left out", problem, np.count_nonzero(~is_listed))
    listed = np.flatnonzero(is_listed)
    pointings = np.stack([table.ra, table.dec, table.pa], axis=1)[obsids[listed]]
    distances = separation_deg(unit_vectors(pointings[:, 0], pointings[:, 1]), unit_vectors(*config.centre))
    is_near = distances < radius_deg + 1.1 * FocalPlane.radius_deg
    return listed[is_near], pointings[is_near]


def _candidates(config: Config, radius_deg: float) -> Footprints:
    """List, without their corners, the exposures that may lie within a radius of the mosaic's centre."""
    folder, name = config.exposures
    found = retrying(lambda: exposure_class(name).find(config))
    if not found:
        raise InputError(f"{folder}: holds no {name} exposure in the band {config.filter_name} (INDATA, FILTER)")
    found = sorted(found, key=lambda exposure: (exposure.obsid, exposure.sca))
    obsids, scas = np.array([each.obsid for each in found]), np.array([each.sca for each in found])
    paths = [str(each.path) for each in found]
    del found
    if config.pointing_table:
        chosen, pointings = retrying(lambda: _rows_in_table(config, obsids, paths, radius_deg))
    else:
        chosen, pointings = np.arange(len(paths)), np.full((len(paths), 3), np.nan)
    corners, slack = np.full((len(chosen), 4, 3), np.nan), np.zeros(len(chosen))
    return Footprints(obsids[chosen], scas[chosen], [paths[k] for k in chosen], pointings, corners, slack)


def _entry_names(found: Footprints, config: Config) -> list[str]:
    """A file's name, unless that does not tell it from another chip or folder. An entry is for one size of pixel."""
    names = [os.path.basename(path) for path in found.paths]
    counts, scale = Counter(names), f" at {config.native_pixel}" if config.native_pixel else ""
    return [
        (name if counts[name] == 1 else f"{path}[{sca}]") + scale
        for name, path, sca in zip(names, found.paths, found.scas)
    ]


class Index:
    """Pass a `look` at all the places to `complete`. The caller may spread the looking over ranks."""

    def __init__(self, config: Config, radius_deg: float, path: Path | None, may_save: bool = True) -> None:
        self._config, self._path = config, path if may_save else None
        self._found = _candidates(config, radius_deg)
        self._entries = np.zeros(len(self), _ENTRY)
        self._entries["stamp"], self._entries["corners"] = -1, np.nan
        names, entries = _read_index(path)
        rows = {name: row for row, name in enumerate(names)}
        self._names = _entry_names(self._found, config)
        known = np.array([rows.get(name, -1) for name in self._names], int)
        self._entries[known >= 0] = entries[known[known >= 0]]

    def __len__(self) -> int:
        return len(self._found)

    def _exposure(self, place: int) -> Exposure:
        found = self._found
        identity = int(found.obsids[place]), int(found.scas[place]), Path(found.paths[place])
        return exposure_class(self._config.exposures[1])(self._config, *identity)

    def _measure(self, place: int) -> tuple[Float64, float, float]:
        with closing(self._exposure(place)) as exposure:
            corners, timing = measure_corners(exposure), exposure.timing()
        return corners, timing.seconds if timing.is_counts else np.nan, timing.start_mjd

    def look(self, places: Sequence[int], even_if_known: bool = False) -> Findings:
        entries, is_measured, errors = np.zeros(len(places), _ENTRY), np.zeros(len(places), bool), {}
        left_out = {}
        for row, place in enumerate(places):
            try:
                stamp = file_stamp(self._found.paths[place])
                if even_if_known or stamp != self._entries["stamp"][place].tolist():
                    entries[row] = stamp or [-1, -1], *retrying(partial(self._measure, place))
                    is_measured[row] = True
            except UnusableExposure as error:
                left_out[place] = str(error)
            except InputError as error:
                errors[place] = str(error)
        return Findings(np.array(places, int)[is_measured], entries[is_measured], errors, left_out)

    def _save(self, path: Path, places: Integers, added: Rows) -> None:
        """Entries for exposures outside this mosaic are kept."""
        names, entries = _read_index(path)
        fresh = [self._names[place] for place in places]
        replaced = set(fresh)
        kept = [row for row, name in enumerate(names) if name not in replaced]
        packed = base64.b64encode(np.concatenate([entries[kept], added]).tobytes()).decode()
        with suppress(StorageError):  # the next run measures them again
            saved = _IndexFile(INDEX_FORMAT, [names[row] for row in kept] + fresh, packed)
            write_bytes(path, encode_record(saved), durable=False)

    def _place_nominally(self, place: int) -> None:
        found = self._found
        found.corners[place] = FocalPlane.corners(int(found.scas[place]), *found.pointings[place])
        found.slack_arcsec[place] = _NOMINAL_ERROR_ARCSEC

    def complete(self, findings: Sequence[Findings]) -> Footprints:
        """A file that has become unreadable stays where the index last saw it, or else where its pointing puts it."""
        found = self._found
        places, entries = (
            np.concatenate([each.places for each in findings]),
            np.concatenate([each.entries for each in findings]),
        )
        self._entries[places] = entries
        found.corners[:] = self._entries["corners"]
        found.slack_arcsec[:] = BOW_SHARE * np.nan_to_num(side_arcsec(found.corners))
        found.left_out = {place: why for each in findings for place, why in each.left_out.items()}
        found.errors = {place: why for each in findings for place, why in each.errors.items()}
        if self._path and len(places):
            self._save(self._path, places, entries)
        if self._config.pointing_table:
            boresights = unit_vectors(found.pointings[:, 0], found.pointings[:, 1])
            away_deg = separation_deg(found.corners[:, 0], boresights)
            for place in np.flatnonzero(~(away_deg <= 1.1 * FocalPlane.radius_deg)).tolist():
                if place in found.left_out:
                    continue
                where = f"{away_deg[place]:.2f}° from its pointing, row {found.obsids[place]} of OBSFILE"
                found.errors.setdefault(place, f"{found.paths[place]}: its WCS lies {where}")
                self._place_nominally(place)
        found.left_out |= duplicates(self._config, found, self._entries["mjd"])
        found.corners[list(found.left_out)] = np.nan
        found.time_scales = self._time_scales()
        if self._config.dates:
            self._keep_dates(*self._config.dates)
        return found

    def _keep_dates(self, first: float, last: float) -> None:
        found, mjds = self._found, self._entries["mjd"]
        is_placed = np.isfinite(found.corners[:, 0, 0])
        for place in np.flatnonzero(is_placed & ~(mjds > 0)).tolist():
            if place not in found.errors:
                found.left_out[place] = f"{found.paths[place]}: states no date to hold against DATES"
        is_other = (mjds > 0) & ((mjds < first - SLACK) | (mjds > last + SLACK))
        found.other_dates = set(np.flatnonzero(is_other).tolist())
        found.corners[[*found.left_out, *found.other_dates]] = np.nan
        if is_placed.any() and not np.isfinite(found.corners).any():
            known = mjds[mjds > 0]
            span = f"they run from {iso_date(known.min())[:16]} to {iso_date(known.max())[:16]}" if known.size else ""
            raise ConfigError(f"DATES: no exposure began between those dates; {span or 'none states its date'}")

    def _time_scales(self) -> dict[int, float]:
        seconds = self._entries["counted_seconds"]
        if not (is_known := (seconds > 0) & np.isfinite(self._found.corners[:, 0, 0])).any():
            return {}
        values, counts = np.unique(seconds[is_known], return_counts=True)
        scales = values[counts.argmax()] / np.where(is_known, seconds, np.nan)
        return {place: float(scales[place]) for place in np.flatnonzero(np.abs(scales - 1) > _SAME_TIME).tolist()}
