"""A first config for some exposures: where they lie, and the sharpest target PSF that they support."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpimcom.config.keys import Settings, keys_of
from mpimcom.config.model import Config, target_suffix
from mpimcom.config.validation import checked_value, conventions_of, make_input_config
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.associations import Association
from mpimcom.exposures.coverage import Coverage
from mpimcom.exposures.footprints import Footprints
from mpimcom.exposures.inputs import Inputs
from mpimcom.exposures.inventory import Reason
from mpimcom.exposures.listing import as_association
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.geometry.window import Window
from mpimcom.instruments.discovery import ExposureSet, exposure_sets
from mpimcom.logs import get_logger
from mpimcom.parallel.team import Team
from mpimcom.planning.field import covered_field, exposures_at, usable_parts
from mpimcom.planning.index import Index, candidates
from mpimcom.planning.recipes import around, measures_psf, psf_source, read_options
from mpimcom.planning.sharpness import MOST_DITHERS, Dithers
from mpimcom.planning.skycells import skycell_settings
from mpimcom.products.paths import exposure_index_path, state_folder
from mpimcom.recipe.choices import Part
from mpimcom.spelling import listed

log = get_logger(__name__)

Size = tuple[float, float]  # width and height, arcsec
Cover = Callable[[float], tuple[list[float], Size]]  # from the native pixel to the centre and the size of a field

USUAL_OUT = "out/coadd"
_PIXELS_PER_SIGMA = 2.39
_LEAST_PIXELS_PER_SIGMA = 2.3  # at which a survey's own output pixel still serves
_LEAST_SIGMA = 0.7  # native pixels
_LEAST_SIGMA_FROM_STARS = 0.8  # stars tell least about the PSF beyond the pixels' Nyquist frequency
_LEAST_SIGMA_OF_MODEL = 0.94  # where the PSF is only a model of the aperture, a sharper target would show its errors
_TOWARDS_SIDES = 0.4 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # shares of the mosaic's size
_OBLONG = 1.15  # the ratio of the sides above which a field is not made square

# For the default native pixel:
_STAMP_ARCSEC = 1.25
_BLOCK_ARCSEC = 60.0
_ACCEPTANCE_ARCSEC = 1.24


class Proposed(NamedTuple):
    """The config for one band, and the exposures that it is for."""

    name: str  # the band's, with the format's if two cameras have that band
    settings: Settings
    footprints: Footprints


@dataclass(frozen=True)
class Wishes:
    """What the user has decided already."""

    settings: Mapping[str, Any]
    size: Size | None = None
    bands: Sequence[str] = ()
    like: Config | None = None  # a mosaic whose grid and target PSFs are to be taken
    cover: Cover | None = None
    psf: PsfSource | None = None  # one that is in memory, in place of INPSF
    keeps_index: bool = True  # under OUT, with any fit of the PSFs, to spare the run their work


def _from_association(association: Association, size: Size | None) -> Settings:
    """Return its product's name, and its skycell's grid."""
    association.require_members()
    name = re.sub(r"[^\w.+-]", "_", association.product).removesuffix("_coadd.asdf").lstrip(".")[:180]
    settings: Settings = {"OUT": f"out/{name or 'coadd'}"}
    cell_name = association.skycell_name
    if association.skycell and association.skycell.keys() != {"name"}:
        if size:
            raise ConfigError(f"{association}: its skycell sets the mosaic's size, so --size cannot")
        log.info("%d members, on the grid of skycell %s", len(association.members), cell_name)
        return settings | skycell_settings(association.skycell, association.path)
    if cell_name:
        log.warning("%s: has no skycell_wcs_info for %s, so the grid is mpimcom's own", association, cell_name)
    return settings


def _grid(size: Size, pixel_arcsec: float, length_scale: float) -> Settings:
    side = max(size)
    stamp_side = int(np.clip(2 * round(_STAMP_ARCSEC * length_scale / pixel_arcsec / 2), 8, 32))
    blocks = min(math.ceil(side / (_BLOCK_ARCSEC * length_scale)), 256)
    stamps = 2 * math.ceil(side / blocks / (stamp_side * pixel_arcsec) / 2)
    grid: Settings = {"BLOCK": blocks, "OUTSIZE": [stamps, stamp_side, pixel_arcsec]}
    if size[0] != size[1]:
        grid["SHAPE"] = [math.ceil(each / pixel_arcsec) for each in size]
    return grid


class _PsfTrust(NamedTuple):
    """How well the input PSFs are known."""

    least_sigma: float = _LEAST_SIGMA  # of a target
    error: float = 0.0  # by which the stars' cores depart from them, as a share

    @property
    def power(self) -> float:
        """The error's sum of squares, over the PSF's. It is also the κ/C that leaves the least error in a star."""
        return 2 * self.error**2


class _Band:
    """One set of exposures, placed on the sky."""

    def __init__(self, exposures: ExposureSet, wishes: Wishes, other_files: Mapping[Any, Reason]) -> None:
        given = wishes.settings
        self.exposures = exposures
        self._wishes = wishes
        self._given_centre = checked_value("CTR", given["CTR"]) if "CTR" in given else None

        self.settings = exposures.settings(conventions_of(given))
        own = {name: self.settings[name] for name in ("INDATA", "FILTER")}
        self.config = make_input_config(self.settings | {"INPSF": "stars", **given} | own)
        options = replace(read_options(self.config), permanent_mask=None, cosmic_ray_rate=0.0)
        if self._given_centre:
            options = replace(options, region=around(self._given_centre, self.config.native_arcsec))
        out = checked_value("OUT", given.get("OUT", USUAL_OUT))
        self._state = state_folder(out) if wishes.keeps_index else None
        found = candidates(self.config, options, exposures=exposures.exposures)
        index = Index(found, self.config.dates, exposure_index_path(out) if wishes.keeps_index else None, may_save=True)
        self.footprints = found = index.complete([index.look(range(len(index)))])
        found.other_files = {**other_files, **found.other_files}
        if len(unusable := found.errors | found.left_out) == len(found):
            raise InputError(next(iter(unusable.values())))
        if found.unit != self.config.exposure_format.usual_unit(self.config.flux_scale):
            self.settings["FLUXUNIT"] = found.unit
            log.info("the exposures in %s are not calibrated, and stay in %s", exposures.band, found.unit)

        if "INPSF" in given:
            self.settings["INPSF"] = given["INPSF"]
        beside = self.config.exposure_format.files_beside(found.exposures, options.folder)
        self.settings |= {name: value for name, value in beside.items() if name not in self.settings}
        self.config = make_input_config(self.settings | dict(given) | own)

    def field(self, size: Size | None) -> tuple[list[float], Size]:
        """Return the centre and the size of the mosaic, as far as they are not given."""
        if size and self._given_centre:
            return list(self._given_centre), size
        field = covered_field(usable_parts(self.footprints))
        log.info(
            "%d %s exposures in %s, up to %d deep, over about %.1f′ on a side",
            *(len(self.footprints), self.exposures.format, self.exposures.band, field.depth, field.side_arcsec / 60),
        )
        # The box round a whole focal plane would be mostly gaps and ragged edges.
        width, height = (field.side_arcsec,) * 2 if self.config.instrument.focal_plane else field.box_arcsec
        if 1 / _OBLONG < width / height < _OBLONG:
            width = height = max(width, height)
        return list(self._given_centre or field.centre), size or (width, height)

    def depth(self, centre: Sequence[float], side_arcsec: float) -> int:
        """Return the number of exposures in the deeper parts of a square."""
        coverage = Coverage(self.footprints, Projection(centre[0], centre[1], pixel_arcsec=side_arcsec / 200))
        return round(np.quantile(coverage.survey(Window(-100, 100, -100, 100))[1], 0.9))

    def _dithers(
        self, centre: tuple[float, float], subsets: Sequence[Sequence[int]]
    ) -> tuple[list[Dithers], _PsfTrust]:
        """Return those of each set of exposures, within the first, and how well their PSFs are known."""
        from mpimcom.model.mosaic import stellar_psf  # slow to import, and most surveys keep their target

        config = self.config
        options = replace(self.footprints.options, region=around(centre, config.native_arcsec))
        footprints = replace(self.footprints, options=options)
        psfs = self._wishes.psf or psf_source(config, config.psf_source)
        trust = _PsfTrust()
        indices = subsets[0]
        if measures_psf(config) and not self._wishes.psf:
            search = stellar_psf.StarSearch(centre, "weights" in config.cleaning, self._state, saves_fits=True)
            measured = stellar_psf.measured_psfs(search, footprints, np.array(indices), Team())
            psfs = stellar_psf.MeasuredPsfs("stars", "", psfs.oversampling, psfs=measured)
            if fitted := [psf for psf in measured.values() if psf.fitted]:
                least = _LEAST_SIGMA_OF_MODEL if any(psf.is_model for psf in fitted) else _LEAST_SIGMA_FROM_STARS
                trust = _PsfTrust(least, float(np.median([psf.error for psf in fitted])))
            indices = [each for each in indices if (psf := measured.get(footprints[each].key)) and psf.fitted]
        found: list[Dithers] = []
        for subset in dict.fromkeys(tuple(each for each in subset if each in indices) for subset in subsets):
            if not subset or (found and found[0].is_undersampled):  # where depth is low, no target could mend that
                continue
            chosen = np.array(subset)[np.linspace(0, len(subset) - 1, min(len(subset), MOST_DITHERS)).astype(int)]
            with ExitStack() as stack:
                exposures = [stack.enter_context(footprints[index].opened()) for index in chosen]
                pairs = [(exposure, psfs.load(exposure)) for exposure in exposures]
                found.append(Dithers(pairs, Projection(*centre, config.native_arcsec), len(subset)))
        return found, trust

    def target(self, centre: tuple[float, float], size: Size) -> Settings:
        """Return the sharpest target PSF that the exposures support, at the centre and towards each side, and its κ."""
        instrument, band = self.config.instrument, self.config.band
        kernel_name = checked_value("LAKERNEL", self._wishes.settings.get("LAKERNEL", "Sky"))
        usual = instrument.usual_target(band).settings(for_sky=kernel_name == "Sky")
        indices = exposures_at(self.footprints, centre).tolist()
        if "EXTRASMOOTH" in self._wishes.settings or not indices or instrument.keeps_usual_target(band, len(indices)):
            return usual
        sides = Projection(*centre, 1.0).to_sky(*(_TOWARDS_SIDES * size).T)
        subsets = [exposures_at(self.footprints, (ra, dec)).tolist() for ra, dec in zip(*sky_angles(sides))]
        dithers, trust = self._dithers(centre, [indices, *subsets])
        if "KAPPAC" not in self._wishes.settings and (kappa := float(f"{trust.power:.2g}")) > usual["KAPPAC"][0]:
            usual["KAPPAC"] = [kappa]
        found = max(
            (each.sharpest(usual["KAPPAC"][0], trust.least_sigma, trust.power) for each in dithers),
            key=lambda each: each.sigma,
        )
        log.info(
            "target PSF: a Gaussian %.3g″ wide; %d exposure(s) give it U/C under %.0e and %.2f of their mean's noise²",
            *(2.355 * found.sigma * self.config.native_arcsec, len(indices), found.leakage, found.noise),
        )
        return usual | {"EXTRASMOOTH": found.sigma}

    def output_pixel_arcsec(self, sigma_arcsec: float) -> float:
        usual = self.config.instrument.output_pixel_arcsec
        if sigma_arcsec >= _LEAST_PIXELS_PER_SIGMA * usual:
            return usual
        return float(f"{min(sigma_arcsec / _PIXELS_PER_SIGMA, self.config.native_arcsec):.2g}")

    def solver_settings(self) -> Settings:
        settings = {"LAKERNEL": "Sky", "INPAD": float(f"{_ACCEPTANCE_ARCSEC * self.config.length_scale:.3g}")}
        return settings | ({"OUTMAPS": "USNEQ"} if self.config.exposure_format.is_calibrated else {})


def _chosen_sets(sets: list[ExposureSet], wishes: Wishes) -> list[ExposureSet]:
    """`--bands` takes every camera's. Otherwise the camera with most files in the band has the mosaic."""
    inputs = sets[0].inputs
    given_band = wishes.settings.get("FILTER")
    if [band.lower() for band in wishes.bands] == ["all"]:
        return sets
    bands = wishes.bands or [sets[0].band if given_band is None else given_band]
    for band in bands:
        if not any(each.has_band(band) for each in sets):
            known = ", ".join(dict.fromkeys(each.band for each in sets))
            lack = f"holds no exposure of a known format in that band, {band}"
            raise InputError(f"{inputs.location}: {lack}; it has {known}")
    matching = {(each.format, each.band): each for band in bands for each in sets if each.has_band(band)}
    if wishes.bands:
        return list(matching.values())

    chosen = next(iter(matching.values()))
    if cameras := dict.fromkeys(each.camera for each in sets if each.camera != chosen.camera):
        log.warning(
            "%s: taking the exposures of %s, and not those of %s; a mosaic has one instrument, or take --bands all",
            *(inputs.location, chosen.camera, " or ".join(cameras)),
        )
    others = [f"{each.band} ({each.file_count})" for each in sets if each.camera == chosen.camera and each != chosen]
    if others and given_band is None and inputs.images:  # the caller named each, and so expects all to be used
        log.warning("only the images in %s are used, and not those in %s", chosen.band, listed(others, 9, ", "))
    elif others and given_band is None:
        log.info("also found %s; choose a band with --set FILTER=NAME, or take --bands all", ", ".join(others))
    return [chosen]


def _bands(inputs: Inputs, wishes: Wishes) -> list[_Band]:
    """Place the chosen sets on the sky. Of several, one that has no usable exposure is passed over."""
    sets, other_files = exposure_sets(inputs, conventions_of(wishes.settings))
    chosen = _chosen_sets(sets, wishes)
    for each in sets:
        if each not in chosen:
            why = Reason(f"is of {each.exposures[0].instrument.name}, in the band {each.band}", is_loss=False)
            other_files |= {exposure.path: why for exposure in each.exposures}
    bands = []
    failures = []
    for each in chosen:
        try:
            bands.append(_Band(each, wishes, other_files))
        except InputError as error:
            failures.append((each.band, error))
    if not bands:
        raise failures[0][1]
    for band, failure in failures:
        log.warning("%s; the band %s is left out", failure, band)
    return bands


def settings_like(other: Config, native_arcsec: float) -> Settings:
    """Return another mosaic's grid and target PSFs, for exposures that may have other pixels."""
    theirs = other.to_dict()
    names = keys_of(Part.GRID | Part.EXTENT | Part.EDGES | Part.TARGETS)
    kept = {name: theirs[name] for name in names if name in theirs}
    if other.native_arcsec != native_arcsec and any(target.shape != "GAUSSIAN" for target in other.targets):
        raise ConfigError("--like: that mosaic's target is an Airy disk, which another instrument cannot be given")
    for number, target in enumerate(other.targets, 1):
        kept[f"OUTPSF{target_suffix(number)}"] = target.shape
        kept[f"EXTRASMOOTH{target_suffix(number)}"] = target.sigma * (other.native_arcsec / native_arcsec)
    return kept


def propose(inputs: Inputs, wishes: Wishes) -> list[Proposed]:
    """Return a config for each wanted band, all with one grid and one target PSF. They lack the given settings."""
    size, like = wishes.size, wishes.like
    if isinstance(inputs.source, Path) and not inputs.source.exists():
        raise InputError(f"{inputs.location}: no such folder or association")
    if size and not all(0.1 <= side <= 1e5 for side in size):
        raise ConfigError(f"the mosaic's size must be from 0.1 to 100,000 arcsec, not {size[0]:g} × {size[1]:g}")
    association = as_association(inputs.source)
    from_association = _from_association(association, size) if association else {}
    given = {**from_association, **({"CTR": list(like.centre)} if like else {}), **wishes.settings}
    wishes = replace(wishes, settings=given)
    bands = _bands(inputs, wishes)
    first = bands[0]

    if association and association.skycell and (cell := from_association.get("SKYCELL")):
        side_arcsec = 3600 * cell["pixel_scale"] * max(cell["nx"], cell["ny"])
        depth = max(band.depth(from_association["CTR"], side_arcsec) for band in bands)
        from_association |= skycell_settings(association.skycell, association.path, depth)
    if wishes.cover:
        centre, size = wishes.cover(first.config.native_arcsec)
    else:
        has_grid = like is not None or "SKYCELL" in from_association
        centre, size = first.field((1, 1) if has_grid else size)

    targets = [band.target((centre[0], centre[1]), size) for band in bands]
    sigmas = (checked_value("EXTRASMOOTH", {**target, **given}["EXTRASMOOTH"]) for target in targets)
    sigma_arcsec = max(sigma * band.config.native_arcsec for sigma, band in zip(sigmas, bands))
    finest = min(bands, key=lambda band: band.config.native_arcsec)  # whose blocks and pixels the others can take too
    grid = {"CTR": centre} | _grid(size, first.output_pixel_arcsec(sigma_arcsec), finest.config.length_scale)
    if {"BLOCK", "OUTSIZE"} & given.keys():
        grid.pop("SHAPE", None)

    proposals = []
    for band, target in zip(bands, targets):
        settings = band.settings | target | grid | from_association
        if len(bands) > 1:
            settings["EXTRASMOOTH"] = round(sigma_arcsec / band.config.native_arcsec, 7)
        if like:
            settings |= settings_like(like, band.config.native_arcsec)
            if settings["EXTRASMOOTH"] < 0.9 * target["EXTRASMOOTH"]:
                log.warning("--like: that PSF is sharper than these exposures support; expect leakage and noise")
        settings |= band.solver_settings() | {"OUT": given.get("OUT", USUAL_OUT)}
        name = band.exposures.band
        if sum(other.exposures.band == name for other in bands) > 1:
            name += f"_{band.exposures.format}"
        proposals.append(Proposed(name, settings, band.footprints))
    return proposals
