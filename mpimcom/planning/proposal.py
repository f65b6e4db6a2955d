"""A first config for a folder of exposures, or for an association."""

import logging
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.config.model import DEFAULT_NATIVE_ARCSEC, PYIMCOM_FORMATS, Config, Settings
from mpimcom.config.presets import recommended_target
from mpimcom.config.validation import make_config
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.associations import read_association, require_members
from mpimcom.exposures.stellar_psfs import psf_key
from mpimcom.files import is_input_file
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.index.index import Index
from mpimcom.instruments.discovery import PLACEHOLDERS, ExposureSet, exposure_sets, files_beside, keeps_its_target
from mpimcom.instruments.formats import grid_of_cell
from mpimcom.instruments.psf_sources import load_psf
from mpimcom.parallel.team import Team
from mpimcom.planning.field import covered_field, exposures_at, usable_parts
from mpimcom.planning.sharpness import MOST_DITHERS, Dithers
from mpimcom.products.paths import Outputs
from mpimcom.psf.model import PsfModel
from mpimcom.remote import remote_of

log = logging.getLogger(__name__)

Size = tuple[float, float]  # width and height, arcsec
_GRID_KEYS = ("CTR", "LONPOLE", "SKYCELL", "SHAPE", "BLOCK", "OUTSIZE", "PAD", "PADSIDES", "FADE")
_READING_KEYS = ("OUT", "OBSFILE", "NATIVEPIX", "FLUXUNIT", "DQREJECT", "DATES", "BACKGROUND", "FLUXSCALE", "CTR")
_SURVEY_PIXEL_ARCSEC = 0.0390625
_STAMP, _BLOCK, _ACCEPTANCE = 1.25, 60.0, 1.24  # arcsec, for native pixels of 0.11
_PIXELS_PER_SIGMA = 2.39
_LEAST_SIGMAS = 0.7, 0.94  # native pixels, for a true PSF and for a model: a sharper target would show its errors
_OBLONG = 1.15  # the ratio of the sides above which a field is not made square


def _from_association(path: Path, size: Size | None) -> Settings:
    """Its product's name, and its skycell's grid."""
    association = read_association(path)
    require_members(path, association.members)
    name = re.sub(r"[^\w.+-]", "_", association.product).removesuffix("_coadd.asdf").lstrip(".")[:180]
    settings: Settings = {"OUT": f"out/{name or 'coadd'}"}
    if association.skycell and association.skycell.keys() != {"name"}:
        if size:
            raise ConfigError(f"{path}: its skycell sets the mosaic's size, so --size cannot")
        log.info("%d members, on the grid of skycell %s", len(association.members), association.skycell_name)
        return settings | grid_of_cell(association.skycell, path)
    if association.skycell_name:
        log.warning("%s: has no skycell_wcs_info for %s, so the grid is mpimcom's own", path, association.skycell_name)
    return settings


def _grid(size: Size, pixel_arcsec: float, native_arcsec: float) -> Settings:
    scale, side = native_arcsec / DEFAULT_NATIVE_ARCSEC, max(size)
    stamp_side = int(np.clip(2 * round(_STAMP * scale / pixel_arcsec / 2), 8, 32))
    blocks = min(math.ceil(side / (_BLOCK * scale)), 256)
    stamps = 2 * math.ceil(side / blocks / (stamp_side * pixel_arcsec) / 2)
    grid: Settings = {"BLOCK": blocks, "OUTSIZE": [stamps, stamp_side, pixel_arcsec]}
    return grid | ({"SHAPE": [math.ceil(each / pixel_arcsec) for each in size]} if size[0] != size[1] else {})


class Proposal:
    """One set of exposures, placed on the sky. `given` holds the keys that the user has set already."""

    def __init__(self, exposures: ExposureSet, given: Mapping[str, Any]) -> None:
        self._given, self.band = given, exposures.band
        reading = exposures.settings | {name: given[name] for name in _READING_KEYS if name in given}
        config = make_config(PLACEHOLDERS | {"OUTSIZE": [2, 32, 0.001]} | reading)
        index = Index(config, 180, Outputs(config).exposure_index)
        self._footprints = found = index.complete([index.look(range(len(index)))])
        if found.errors or len(found.left_out) == len(found):
            raise InputError(next(iter((found.errors or found.left_out).values())))
        self.settings = exposures.settings | files_beside(config, [each.exposure(config) for each in found])
        self.settings |= {"INPSF": given["INPSF"]} if "INPSF" in given else {}
        self._config = make_config(PLACEHOLDERS | {"OUTSIZE": [2, 32, 0.001]} | reading | self.settings)
        self.native_arcsec = self._config.native_arcsec
        self.kernel = make_config(PLACEHOLDERS | {"LAKERNEL": given.get("LAKERNEL", "Sky")}).kernel

    def field(self, size: Size | None) -> tuple[list[float], Size]:
        """Return the centre and the size of the mosaic, as far as they are not given."""
        config = self._config
        if size and "CTR" in self._given:
            return list(config.centre), size
        field = covered_field(usable_parts(config, self._footprints))
        log.info(
            "%d %s exposures in %s, up to %d deep, over about %.1f′ on a side",
            len(self._footprints), config.exposures[1], self.band, field.depth, field.side_arcsec / 60,
        )  # fmt: skip
        width, height = field.box_arcsec if config.native_pixel else (field.side_arcsec,) * 2
        if 1 / _OBLONG < width / height < _OBLONG:
            width = height = max(width, height)
        return list(config.centre if "CTR" in self._given else field.centre), size or (width, height)

    def depth(self, centre: Sequence[float], side_arcsec: float) -> int:
        """The number of exposures in the deeper parts of a square."""
        coverage = Coverage(self._footprints, Projection(centre[0], centre[1], pixel_arcsec=side_arcsec / 200))
        return round(np.quantile(coverage.survey(Window(-100, 100, -100, 100))[1], 0.9))

    def _dithers(self, config: Config, footprints: Footprints, places: Sequence[int]) -> tuple[Dithers, bool]:
        """Also return whether the PSFs are only a model of the aperture."""
        from mpimcom.calibration.stellar_psf import measured_psfs  # slow to import, and most surveys keep their target

        chosen = np.array(places)[np.linspace(0, len(places) - 1, min(len(places), MOST_DITHERS)).astype(int)]
        is_measured = config.psf_source[:2] == ("", "stars")
        measured = measured_psfs(config, footprints, np.array(places), Team()) if is_measured else {}
        with ExitStack() as stack:
            pairs = []
            for place in chosen.tolist():
                exposure = stack.enter_context(closing(footprints[place].exposure(config)))
                if is_measured:
                    psf = PsfModel(measured[psf_key(exposure)].planes, config.psf_source[2], exposure.bounds)
                else:
                    psf = load_psf(config.psf_source, exposure)
                pairs.append((exposure, psf))
            is_model = any(psf.is_model for psf in measured.values())
            return Dithers(pairs, Projection(*config.centre, config.native_arcsec), len(places)), is_model

    def target(self, centre: Sequence[float]) -> Settings:
        """Return the sharpest target PSF that the dithers at the centre support, and its κ."""
        config = self._config.model_copy(update={"centre": tuple(centre)})
        usual = recommended_target(config.filter, self.kernel)
        places = exposures_at(self._footprints, config.centre).tolist()
        if "EXTRASMOOTH" in self._given or not places or keeps_its_target(config, len(places)):
            return usual
        dithers, is_model = self._dithers(config, self._footprints, places)
        found = dithers.sharpest(usual["KAPPAC"][0], _LEAST_SIGMAS[is_model])
        log.info(
            "target PSF: a Gaussian %.3g″ wide; %d exposure(s) give it U/C under %.0e and %.2f of their mean's noise²",
            2.355 * found.sigma * self.native_arcsec, len(places), found.leakage, found.noise,
        )  # fmt: skip
        return usual | {"EXTRASMOOTH": found.sigma}


def _chosen(sets: list[ExposureSet], bands: Sequence[str], source: Path) -> list[ExposureSet]:
    if [str(band).lower() for band in bands] == ["all"]:
        return sets
    chosen = []
    for band in bands:
        if not (matching := [each for each in sets if each.has_band(band)]):
            known = ", ".join(each.band for each in sets)
            raise InputError(f"{source}: holds no exposure of a known format in that band, {band}; it has {known}")
        chosen += [each for each in matching[:1] if each not in chosen]
    chosen = chosen or sets[:1]
    if not bands and (others := [f"{each.band} ({each.count})" for each in sets[1:]]):
        log.info("also found %s; choose a band with --set FILTER=NAME, or take --bands all", ", ".join(others))
    return chosen


def _pixel_arcsec(sigma_arcsec: float, proposal: Proposal) -> float:
    if "NATIVEPIX" not in proposal.settings and sigma_arcsec >= 2.3 * _SURVEY_PIXEL_ARCSEC:
        return _SURVEY_PIXEL_ARCSEC
    return float(f"{min(sigma_arcsec / _PIXELS_PER_SIGMA, proposal.native_arcsec):.2g}")


def settings_like(other: Config, native_arcsec: float) -> Settings:
    """Another mosaic's grid and target PSFs, for exposures that may have other pixels."""
    theirs = other.to_dict()
    kept = {name: theirs[name] for name in (*_GRID_KEYS, "NOUT", "OUTPSFIMAGE") if name in theirs}
    if other.native_arcsec != native_arcsec and any(target.shape != "GAUSSIAN" for target in other.targets):
        raise ConfigError("--like: that mosaic's target is an Airy disk, which another instrument cannot be given")
    for number, target in enumerate(other.targets, 1):
        suffix = str(number) if number > 1 else ""
        kept[f"OUTPSF{suffix}"] = target.shape
        kept[f"EXTRASMOOTH{suffix}"] = target.sigma * (other.native_arcsec / native_arcsec)
    return kept


def propose_bands(
    source: Path,
    given: Mapping[str, Any],
    size: Size | None = None,
    bands: Sequence[str] = (),
    like: Config | None = None,
    cover: Callable[[float], tuple[list[float], Size]] | None = None,
) -> dict[str, Settings]:
    """Return a config for each band of a folder or an association, all with one grid and one target PSF.

    `cover` gives the centre and the size of the field, for a size of native pixel.
    """
    if not (remote_of(source) or source.exists()):
        raise InputError(f"{source}: no such folder or association")
    if size and not all(0.1 <= side <= 1e5 for side in size):
        raise ConfigError(f"the mosaic's size must be from 0.1 to 100,000 arcsec, not {size[0]:g} × {size[1]:g}")
    listed = _from_association(source, size) if is_input_file(source) else {}
    given = {**listed, **({"CTR": list(like.centre)} if like else {}), **given}
    sets = _chosen(exposure_sets(source, given), bands or ([given["FILTER"]] if "FILTER" in given else []), source)
    proposals = [Proposal(each, given) for each in sets]
    if cell := listed.get("SKYCELL"):
        side_arcsec = 3600 * cell["pixel_scale"] * max(cell["nx"], cell["ny"])
        depth = max(each.depth(listed["CTR"], side_arcsec) for each in proposals)
        listed |= grid_of_cell(read_association(source).skycell or {}, source, depth)
    has_grid = like is not None or "SKYCELL" in listed
    centre, size = cover(proposals[0].native_arcsec) if cover else proposals[0].field((1, 1) if has_grid else size)
    targets = [each.target(centre) for each in proposals]
    sigma_arcsec = max(
        float({**target, **given}["EXTRASMOOTH"]) * each.native_arcsec for target, each in zip(targets, proposals)
    )
    grid = {"CTR": centre} | _grid(size, _pixel_arcsec(sigma_arcsec, proposals[0]), proposals[0].native_arcsec)
    if {"BLOCK", "OUTSIZE"} & given.keys():
        grid.pop("SHAPE", None)
    configs = {}
    for proposal, target in zip(proposals, targets):
        settings = proposal.settings | target | grid | listed
        if len(proposals) > 1:
            settings["EXTRASMOOTH"] = round(sigma_arcsec / proposal.native_arcsec, 7)
        if like:
            settings |= settings_like(like, proposal.native_arcsec)
            if settings["EXTRASMOOTH"] < 0.9 * target["EXTRASMOOTH"]:
                log.warning("--like: that PSF is sharper than these exposures support; expect leakage and noise")
        acceptance = float(f"{_ACCEPTANCE * proposal.native_arcsec / DEFAULT_NATIVE_ARCSEC:.3g}")
        settings |= {
            "LAKERNEL": "Sky",
            "INPAD": acceptance,
            "OUTMAPS": "USNEQ",
            "OUT": given.get("OUT", PLACEHOLDERS["OUT"]),
        }
        if "NATIVEPIX" not in settings and settings["INDATA"][1] in PYIMCOM_FORMATS:
            del settings["OUTMAPS"]
        configs[proposal.band] = settings
    return configs
